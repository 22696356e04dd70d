"""Evidence from the messages of the sealed level.

A box that the observer has a key for is opened. Any other is read as though it were not enciphered,
and masked figures as though their masks were zero, so that a fault in the sealing would show.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from fognode.solver.sealed.channel import Channel, shared_secret
from fognode.solver.sealed.trust import occasion_of
from fogward.experiments.audit.evidence import Evidence, implied_marginal, unseen
from fogward.experiments.audit.recording import Dialogue, Recording
from protocol.boxes import (
    SEED_FIELDS,
    TAG_BYTES,
    CoupledRequest,
    Offer,
    Request,
    box_bytes,
    cut,
    offer_fields,
    request_fields,
)
from protocol.codec import UNFIT, Refused
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.masking import WORD_BYTES, sum_of_words, unmasked_sum, without_mask
from protocol.messages import Peer, Post, Relay, SealedSetup
from protocol.solver import blind
from protocol.solver.admm import SEALED_COUPLED
from protocol.solver.arrays import Flags, Floats
from protocol.solver.rounds import Totals


@dataclass(frozen=True, eq=False)
class _Link:
    """What went each way over one link, for one class. Each field has an entry for each round."""

    asked: Request
    offered: Offer
    coupled: Floats | None  # all that was asked, with the coupled metric

    @classmethod
    def of(cls, asked: Floats, offered: Floats) -> Self:
        if len(asked) == len(Request._fields):
            return cls(Request(*asked), Offer(*offered), None)
        request, hidden = CoupledRequest(*asked[:-SEED_FIELDS]), unseen(asked.shape[1])
        return cls(
            Request(request.demand, request.price, hidden, hidden, request.candidate),
            Offer(*offered[:2]),
            asked,
        )


class SealedView:
    """An observer of a sealed solve, who has some nodes' `keys`, and with `relays` all other messages."""

    def __init__(self, recording: Recording, keys: Mapping[str, KeyPair], relays: bool) -> None:
        self._dialogues, self._keys, self._relays = recording.dialogues, keys, relays
        self._rounds = (min(dialogue.steps for dialogue in self._dialogues.values()) - 1) // 2
        self._unknowns = _setup(next(iter(self._dialogues.values()))).unknowns
        self._channels = {name: _channels(name, self._dialogues[name], pair) for name, pair in keys.items()}
        self._into: dict[str, dict[tuple[str, int], _Link]] = defaultdict(dict)
        self._out_of: dict[str, dict[tuple[str, int], _Link]] = defaultdict(dict)

    def evidence(self, about: Collection[str]) -> list[Evidence]:
        if not self._rounds:
            return []
        for name in about if self._relays else ():
            self._read_links(name, {})
        for name, channels in self._channels.items():
            self._read_links(name, channels)
        return [self._about(node) for node in about]

    def _read_links(self, node: str, channels: Mapping[str, Channel]) -> None:
        dialogue, steps = self._dialogues[node], range(0, 2 * self._rounds, 2)
        setup = _setup(dialogue)

        def links(
            names: tuple[str, ...],
            counts: tuple[int, ...],
            requests: list[bytes],
            offers: list[bytes],
            as_source: bool,
        ) -> dict[tuple[str, int], _Link]:
            ways = [channels.get(name) for name in names]
            asked = _read(requests, request_fields(self._unknowns > 0), counts, steps, ways, sent=as_source)
            offered = _read(
                offers,
                offer_fields(self._unknowns > 0),
                counts,
                range(1, steps.stop, 2),
                ways,
                sent=not as_source,
            )
            keys = [(name, kind) for name, count in zip(names, counts, strict=True) for kind in range(count)]
            return {key: _Link.of(a, o) for key, a, o in zip(keys, asked, offered, strict=True)}

        relayed = [_boxes(dialogue.questions[step + 1]) for step in range(steps.stop)]
        posted = [_boxes(dialogue.answers[step]) for step in range(steps.stop)]
        theirs, own = (
            setup.source_classes or (1,) * len(setup.sources),
            (setup.classes or 1,) * len(setup.targets),
        )
        for (name, kind), link in links(
            setup.sources, theirs, relayed[::2], posted[1::2], as_source=False
        ).items():
            self._into[node][name, kind] = self._out_of[name][node, kind] = link
        for (name, kind), link in links(
            setup.targets, own, posted[::2], relayed[1::2], as_source=True
        ).items():
            self._out_of[node][name, kind] = self._into[name][node, kind] = link

    def _about(self, node: str) -> Evidence:
        """A node's own link and its cloud's are in no box. Its row tells their sum, taken here as its own."""
        rounds, into = self._rounds, self._into[node]
        classes = _setup(self._dialogues[node]).classes or 1
        rows = [self._row(node, kind, classes) for kind in range(classes)]
        demand, own_price, own_flow, own, short = (np.array(each).T for each in zip(*rows, strict=True))
        own_demand = np.nan_to_num(demand)
        asked = Request(
            *(self._table(link.asked[k] for link in into.values()) for k in range(len(Request._fields)))
        )
        flow, accepted = (self._table(link.offered[k] for link in into.values()) for k in range(2))
        to_cloud = np.zeros((rounds, classes))
        to_cloud[0], own[0] = own[0], 0.0  # the first candidate is empty

        figures = np.array([self._figures(node, 2 * r + 2, len(Totals._fields)) for r in range(rounds)])
        # What a server turned away went to the cloud, along with an unknown part of the node's own work.
        figures[(accepted < asked.candidate).any(axis=1) | short.any(axis=1)] = np.nan
        marginal = implied_marginal(flow, asked.demand, asked.price, (flow - asked.anchor) / asked.weight)
        return Evidence(
            node=node,
            arrival_rate=float(demand.sum()),
            own_price=own_price[:, 0],
            sources=(*(name for name, _ in into), *[node] * classes),
            link_demand=np.append(np.nan_to_num(asked.demand[0]), own_demand),
            price=np.column_stack([asked.price, own_price]),
            marginal=np.column_stack([marginal, unseen(rounds, classes)]),
            share=np.column_stack([flow / asked.demand, own_flow / own_demand]),
            load=np.nansum(flow, axis=1) + own_flow.sum(axis=1),
            candidate=np.column_stack([np.nan_to_num(accepted), own]),
            to_cloud=to_cloud[:, 0],
            figures=figures,
            other_classes=to_cloud[:, 1:] if classes > 1 else None,
            offered=self._offers.get(node),
        )

    @cached_property
    def _offers(self) -> dict[str, Floats]:
        """The secret rows Z that are known give Z E⁻¹ Zᵀ, which is that block of the price system's inverse.

        Inverted again, it turns their price steps into their shortfalls, and so into all that they were
        offered. That is exact if every source is known, or if those that are not share no server with them.
        """
        known = {
            name: link.coupled
            for name, links in self._out_of.items()
            for (_, kind), link in links.items()
            if not kind and link.coupled is not None and (link.coupled[0] > 0).all()
        }
        if not (known and self._relays):
            return {}
        offers, rounds = [], np.array(list(known.values())).transpose(2, 1, 0)
        for number, (asked, following) in enumerate(pairwise(rounds)):
            request, later = CoupledRequest(*asked[:-SEED_FIELDS]), CoupledRequest(*following[:-SEED_FIELDS])
            rows = blind.secret_rows(asked[-SEED_FIELDS:].T, request.scale, request.demand, self._unknowns)
            block = rows @ np.linalg.pinv(self._matrix(2 * number + 1), hermitian=True) @ rows.T
            step = (later.price - request.price) / SEALED_COUPLED.relaxation
            offers.append(
                (request.demand - np.linalg.pinv(block, hermitian=True) @ step, request.price + step)
            )
        return dict(zip(known, np.array(offers).reshape(-1, 2, len(known)).T, strict=True))

    def _matrix(self, step: int) -> Floats:
        """E, which the coordinator has."""
        posts = [dialogue.answers[step] for dialogue in self._dialogues.values()]
        size, parts = (
            blind.system_size(self._unknowns),
            [own.masked for own in posts if isinstance(own, Post)],
        )
        if any(len(part) != WORD_BYTES * size for part in parts):
            raise Refused("malformed", "a part of the system has the wrong length")
        return blind.system_of(sum_of_words(parts, size, blind.ONE), self._unknowns)[0]

    def _row(self, node: str, kind: int, classes: int) -> tuple[float, Floats, Floats, Floats, Flags]:
        """A class's demand; and by round its price, its own flow and plan, and whether it fell short."""
        out = [link for (_, each), link in self._out_of[node].items() if each == kind]
        if classes > 1:  # it asks for nothing on a link that it may not cross
            out = [link for link in out if link.asked.demand.any()]
        told = [link.asked.demand[0] for link in out if (link.asked.demand == link.asked.demand[0]).all()]
        demand = float(told[0] if told else self._figures(node, 0, 1)[0] if classes == 1 else np.nan)
        price = np.fmax.reduce(self._table(link.asked.price for link in out), axis=1, initial=np.nan)
        sent = self._table(link.offered.flow for link in out)
        proposed = self._table(link.asked.candidate for link in out)
        placed = self._table(link.offered.accepted for link in out)

        # The next candidate is the row scaled to the demand, so one flow of it gives the row's sum.
        row_sum, known = unseen(self._rounds), np.nan_to_num(demand)
        row_sum[:-1] = known * np.nansum(sent, axis=1)[:-1] / np.nansum(proposed, axis=1)[1:]
        kept = row_sum - np.nansum(sent, axis=1) if known else np.zeros(self._rounds)
        return (
            demand,
            price,
            kept,
            known - np.nansum(placed, axis=1),
            np.asarray((placed < proposed).any(axis=1)),
        )

    def _table(self, links: Iterable[Floats]) -> Floats:
        return np.array(list(links)).reshape(-1, self._rounds).T

    def _figures(self, node: str, step: int, count: int) -> Floats:
        """The node's masked figures, less the masks that it shares with the nodes whose keys are known."""
        post = self._dialogues[node].answers[step]
        if not self._relays or not isinstance(post, Post):
            return unseen(count)
        shared = (channels[node] for channels in self._channels.values() if node in channels)
        mask = -sum(channel.mask(step, len(post.masked)) for channel in shared)
        try:
            figures = unmasked_sum([without_mask(post.masked, mask)], count)
        except Refused:
            return unseen(count)
        return np.where(np.isfinite(figures), figures, np.nan)


def _setup(dialogue: Dialogue) -> SealedSetup:
    setup = dialogue.questions[0].setup
    assert isinstance(setup, SealedSetup)
    return setup


def _boxes(message: object) -> bytes:
    assert isinstance(message, Relay | Post)
    return message.boxes


def _channels(node: str, dialogue: Dialogue, keys: KeyPair) -> dict[str, Channel]:
    first, setup = dialogue.questions[0], _setup(dialogue)
    assert isinstance(first, Relay)
    return channels_of(node, keys, first.session, setup.peers, occasion_of(first, setup))


def channels_of(
    node: str, keys: KeyPair, session: int, peers: Sequence[Peer], occasion: tuple[object, ...]
) -> dict[str, Channel]:
    me, secrets = Peer(node, session, keys.public), (shared_secret(keys.secret, peer.key) for peer in peers)
    each = zip(peers, secrets, strict=True)
    return {peer.name: Channel(secret, me, peer, occasion) for peer, secret in each if secret}


def _read(
    messages: list[bytes],
    fields: int,
    counts: tuple[int, ...],
    steps: range,
    channels: list[Channel | None],
    sent: bool,
) -> list[Floats]:
    """For each class of each link, its numbers by field and round: all NaN if no solve can give one."""
    sizes = [box_bytes(fields, count) for count in counts]
    if any(len(boxes) != sum(sizes) for boxes in messages):
        raise Refused("malformed", "a message has the wrong number of boxes")
    found: list[Floats] = []
    for channel, count, *boxes in zip(
        channels, counts, *(cut(each, sizes) for each in messages), strict=True
    ):
        opening = channel.reversed() if channel and sent else channel
        plain = [
            opening.open(step, box) if opening else box[TAG_BYTES:]
            for step, box in zip(steps, boxes, strict=True)
        ]
        if None in plain:
            raise InputError("the key does not open this node's boxes; give the keys of the same run")
        numbers = np.frombuffer(b"".join(filter(None, plain)), "<f8").reshape(-1, count, fields)
        sound = ((np.abs(numbers) <= UNFIT) & (numbers[:, :, :1] >= 0)).all()
        found.extend(np.where(sound, numbers, np.nan).transpose(1, 2, 0))
    return found
