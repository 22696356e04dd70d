"""A node's part in one sealed solve. It is a source in even steps and a server in odd ones.

As a source it does for its own row what the coordinator does for all rows at the standard level.
Its row is [targets, itself, cloud] and its column is [sources, itself, cloud].
"""

from collections.abc import Sequence

import numpy as np

from fognode.profile import Profile
from fognode.servers import Servers, price_hint
from fognode.trust import Distrust, trusted_channels
from protocol.admm import DIAGONAL, Admm
from protocol.arrays import Flags, Floats, ratio
from protocol.boxes import TAG_BYTES, Offer, Request
from protocol.codec import UNFIT, Refused, pack
from protocol.keys import KeyPair
from protocol.masking import FIGURE_BYTES, masked
from protocol.messages import Post, Relay, SealedSetup, Share
from protocol.rounds import Columns, Move, Pull, Query, Totals, left_for_cloud

OWN, CLOUD = -2, -1


class SealedRole:
    _servers: Servers
    _asked: Floats  # a request for each link of the row
    _column: Floats  # the candidate, as far as this server accepts it
    _flow: Floats
    _figures: Floats

    def __init__(
        self, profile: Profile, keys: KeyPair, first: Relay, setup: SealedSetup, earlier: "SealedRole | None"
    ) -> None:
        self._profile, self._setup = profile, setup
        self._channels = trusted_channels(profile, keys, first, setup)
        self._demand = np.array([profile.site.arrival_rate])
        links = len(setup.targets) + 2
        hint = price_hint([profile.site], setup.objective)
        self._admm = Admm(np.zeros(links, np.intp), self._demand, hint, DIAGONAL)
        if earlier is not None:
            was = {name: place for place, name in enumerate(earlier._setup.targets)}
            link_was = [was.get(name, -1) for name in setup.targets] + [len(was), len(was) + 1]
            self._admm.resume(earlier._admm, np.zeros(1, np.intp), np.array(link_was))
        self._candidate = np.zeros(links)
        self._latest: dict[int, tuple[Floats, Floats, float]] = {}
        self._best = self._latest

    def answer(self, relay: Relay) -> Post:
        figures = b""
        if relay.step % 2:
            boxes = self._seal(relay.step, self._setup.sources, self._serve(relay))
        else:
            figures = self._masked(relay.step, self._settle(relay) if relay.step else self._demand)
            self._asked = self._requests()
            boxes = self._seal(relay.step, self._setup.targets, self._asked)
        return Post(
            session=relay.session,
            epoch=relay.epoch,
            solve=relay.solve,
            step=relay.step,
            boxes=boxes,
            masked=figures,
        )

    def share(self, round_number: int) -> Share | None:
        """This node's part of the plan that was costed in that round, if that was the best or the last."""
        kept = self._latest.get(round_number) or self._best.get(round_number)
        if kept is None:
            return None
        row, column, price = kept
        forward, inflow = _by_name(self._setup.targets, row), _by_name(self._setup.sources, column)
        return Share(float(self._demand[0]), float(row[OWN]), forward, inflow, max(price, 0.0))

    def _requests(self) -> Floats:
        admm, links = self._admm, len(self._candidate)
        demand, price = self._demand.repeat(links), admm.price.repeat(links)
        return np.array(Request(demand, price, admm.anchor, admm.weight, self._candidate)).T

    def _serve(self, relay: Relay) -> Floats:
        """Solve the subproblem for what the sources ask, and accept what fits of their candidate."""
        if relay.keep:
            self._best = self._latest
        sources = self._setup.sources
        received = self._open(relay, sources, len(Request._fields))
        _require(sources, (received[:, [0, 3, 4]] >= 0).all(axis=1))
        demand, price, anchor, weight, candidate = np.concatenate([received, self._asked[OWN:]]).T.copy()
        if relay.step == 1:
            columns = Columns(np.array([len(demand)]), demand)
            rtt_ms = np.array([*map(self._profile.rtt_ms, sources), 0.0, 0.0])
            self._servers = Servers(
                [self._profile.site], columns, rtt_ms, self._setup.objective, relay.total_demand
            )
        self._column = self._servers.trim(candidate)
        move = relay.move[0]
        if move >= Move.STAY:
            self._admm.restart()
        # The search must see by how much a floor is missed, so the query has the candidate as it came.
        query = Query(price, Pull(anchor, weight, np.zeros(1)), candidate, np.array([move]))
        answer = self._servers.answer(query)
        self._flow, self._figures = answer.flow, answer.figures[0]
        return np.stack([self._flow, self._column], axis=1)

    def _settle(self, relay: Relay) -> Floats:
        """Finish the round: send what no server accepted to the cloud, cost that plan, and move the price."""
        offers = self._open(relay, self._setup.targets, len(Offer._fields))
        sound = (
            (offers >= 0).all(axis=1)
            & (offers[:, 0] <= self._demand)
            & (offers[:, 1] <= self._candidate[:OWN])
        )
        _require(self._setup.targets, sound)
        flow = np.concatenate([offers[:, 0], self._flow[OWN:]])
        row = np.concatenate([offers[:, 1], self._column[OWN:]])
        self._column[CLOUD:] = left_for_cloud(self._demand, row[:CLOUD].sum(keepdims=True))
        (cost,), (delay,) = self._servers.judge(self._column)
        figures = Totals(*self._figures)._replace(cost=cost, delay=delay)
        self._latest = {relay.step // 2: (row, self._column, float(self._admm.price[0]))}
        self._admm.update(flow)
        self._candidate = flow * ratio(self._demand, flow.sum(keepdims=True))
        return np.array(figures)

    def _masked(self, step: int, figures: Floats) -> bytes:
        size = FIGURE_BYTES * len(figures)
        return masked(figures, sum(channel.mask(step, size) for channel in self._channels.values()))

    def _seal(self, step: int, names: Sequence[str], rows: Floats) -> bytes:
        plain, size = pack(rows), 8 * rows.shape[1]
        return b"".join(
            self._channels[name].seal(step, plain[place * size : (place + 1) * size])
            for place, name in enumerate(names)
        )

    def _open(self, relay: Relay, names: Sequence[str], fields: int) -> Floats:
        size = TAG_BYTES + 8 * fields
        if len(relay.boxes) != size * len(names):
            raise Refused("bad_box", "the coordinator relayed the wrong number of boxes")
        opened = [
            self._channels[name].open(relay.step - 1, relay.boxes[place * size : (place + 1) * size])
            for place, name in enumerate(names)
        ]
        if None in opened:
            shut = [name for name, plain in zip(names, opened, strict=True) if plain is None]
            raise Distrust("bad_box", shut, "a box was altered, replayed or sealed with another key")
        rows = np.frombuffer(b"".join(filter(None, opened)), "<f8").reshape(-1, fields)
        _require(names, (np.abs(rows) <= UNFIT).all(axis=1))
        return rows


def _require(names: Sequence[str], sound: Flags | np.bool_) -> None:
    if not sound.all():
        unsound = [names[place] for place in np.flatnonzero(~sound).tolist()]
        raise Distrust("bad_box", unsound, "a box holds numbers that no solve can give")


def _by_name(names: Sequence[str], rates: Floats) -> dict[str, float]:
    return {name: rate for name, rate in zip(names, rates.tolist(), strict=False) if rate > 0}
