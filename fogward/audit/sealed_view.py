"""Evidence from the messages of the sealed level.

A box that the observer has a key for is opened. Any other is read as though it were not enciphered,
and masked figures as though their masks were zero, so that a fault in the sealing would show.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from fognode.channel import Channel, shared_secret
from fogward.audit.evidence import Evidence, implied_marginal, unseen
from fogward.audit.recording import Dialogue, Recording
from protocol.arrays import Floats
from protocol.boxes import OFFER_BYTES, REQUEST_BYTES, TAG_BYTES, Offer, Request
from protocol.codec import UNFIT, Refused
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.masking import unmasked_sum, without_mask
from protocol.messages import Peer, Post, Relay, SealedSetup
from protocol.rounds import Totals


@dataclass(frozen=True, eq=False)
class _Link:
    """What went each way over one link. Each field has an entry for each round."""

    asked: Request
    offered: Offer


class SealedView:
    """What `keys` open, by the names of their nodes. With `relays`, all the other messages too."""

    def __init__(self, recording: Recording, keys: Mapping[str, KeyPair], relays: bool) -> None:
        self._dialogues, self._keys, self._relays = recording.dialogues, keys, relays
        self._rounds = (min(dialogue.steps for dialogue in self._dialogues.values()) - 1) // 2
        self._channels = {name: _channels(name, self._dialogues[name], pair) for name, pair in keys.items()}
        self._into: dict[str, dict[str, _Link]] = defaultdict(dict)
        self._out_of: dict[str, dict[str, _Link]] = defaultdict(dict)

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
            names: tuple[str, ...], requests: list[bytes], offers: list[bytes], mine: int
        ) -> list[_Link]:
            ways = [channels.get(name) for name in names]
            asked = _read(requests, REQUEST_BYTES, steps, ways, sent=mine == 0)
            offered = _read(offers, OFFER_BYTES, range(1, steps.stop, 2), ways, sent=mine == 1)
            return [_Link(Request(*a), Offer(*o)) for a, o in zip(asked, offered, strict=True)]

        relayed = [_boxes(dialogue.questions[step + 1]) for step in range(steps.stop)]
        posted = [_boxes(dialogue.answers[step]) for step in range(steps.stop)]
        for name, link in zip(
            setup.sources, links(setup.sources, relayed[::2], posted[1::2], 1), strict=True
        ):
            self._into[node][name] = self._out_of[name][node] = link
        for name, link in zip(
            setup.targets, links(setup.targets, posted[::2], relayed[1::2], 0), strict=True
        ):
            self._out_of[node][name] = self._into[name][node] = link

    def _about(self, node: str) -> Evidence:
        """A node's own link and its cloud's are in no box. Its row tells their sum, taken here as its own."""
        rounds, into, out = self._rounds, self._into[node], list(self._out_of[node].values())

        def table(values: list[Floats]) -> Floats:
            return np.array(values).reshape(-1, rounds).T

        told = [link.asked.demand[0] for link in out if (link.asked.demand == link.asked.demand[0]).all()]
        demand = float(told[0] if told else self._figures(node, 0, 1)[0])
        own_price = np.fmax.reduce(table([link.asked.price for link in out]), axis=1, initial=np.nan)
        asked = Request(
            *(table([link.asked[k] for link in into.values()]) for k in range(len(Request._fields)))
        )
        flow, accepted = (table([link.offered[k] for link in into.values()]) for k in range(2))
        sent = table([link.offered.flow for link in out])
        proposed = table([link.asked.candidate for link in out])
        placed = table([link.offered.accepted for link in out])

        # The next candidate is the row scaled to the demand, so one flow of it gives the row's sum.
        row_sum, own_demand = unseen(rounds), np.nan_to_num(demand)
        row_sum[:-1] = own_demand * np.nansum(sent, axis=1)[:-1] / np.nansum(proposed, axis=1)[1:]
        own_flow = row_sum - np.nansum(sent, axis=1) if own_demand else np.zeros(rounds)
        own = own_demand - np.nansum(placed, axis=1)
        to_cloud = np.zeros(rounds)
        to_cloud[0], own[0] = own[0], 0.0  # the first candidate is empty

        figures = np.array([self._figures(node, 2 * r + 2, len(Totals._fields)) for r in range(rounds)])
        # What a server turned away went to the cloud, along with an unknown part of the node's own work.
        figures[(accepted < asked.candidate).any(axis=1) | (placed < proposed).any(axis=1)] = np.nan
        marginal = implied_marginal(flow, asked.demand, asked.price, (flow - asked.anchor) / asked.weight)
        return Evidence(
            node=node,
            arrival_rate=demand,
            own_price=own_price,
            sources=(*into, node),
            link_demand=np.append(np.nan_to_num(asked.demand[0]), own_demand),
            price=np.column_stack([asked.price, own_price]),
            marginal=np.column_stack([marginal, unseen(rounds)]),
            share=np.column_stack([flow / asked.demand, own_flow / own_demand]),
            load=np.nansum(flow, axis=1) + own_flow,
            candidate=np.column_stack([np.nan_to_num(accepted), own]),
            to_cloud=to_cloud,
            figures=figures,
        )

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
    first = dialogue.questions[0]
    me = Peer(node, first.session, keys.public)
    secrets = ((peer, shared_secret(keys.secret, peer.key)) for peer in _setup(dialogue).peers)
    return {
        peer.name: Channel(secret, me, peer, first.epoch, first.solve) for peer, secret in secrets if secret
    }


def _read(
    messages: list[bytes], size: int, steps: range, channels: list[Channel | None], sent: bool
) -> Floats:
    """The numbers in boxes, by link, field and round. A link with one that no solve can give is all NaN."""
    if any(len(boxes) != size * len(channels) for boxes in messages):
        raise Refused("malformed", "a message has the wrong number of boxes")
    raw = np.frombuffer(b"".join(messages), np.uint8).reshape(len(messages), len(channels), size)
    plain = raw[:, :, TAG_BYTES:].copy()
    for link, channel in enumerate(channels):
        if channel is not None:
            opening = channel.reversed() if sent else channel
            for row, step in enumerate(steps):
                opened = opening.open(step, raw[row, link].tobytes())
                if opened is None:
                    raise InputError("the key does not open this node's boxes; give the keys of the same run")
                plain[row, link] = np.frombuffer(opened, np.uint8)
    numbers = plain.view("<f8")
    sound = ((np.abs(numbers) <= UNFIT) & (numbers[:, :, :1] >= 0)).all(axis=(0, 2), keepdims=True)
    return np.where(sound, numbers, np.nan).transpose(1, 2, 0)
