"""A node's part in one sealed solve. It is a source in even steps and a server in odd ones.

As a source it does for its own rows what the coordinator does for all rows at the standard level. It has a
row for each class, which is [targets, itself, cloud]. Its column is [each class of each source, each of its
own classes, and each one's cloud]. A class asks for nothing on a link that it may not cross.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import structs

from fognode.model.demand import Demand
from fognode.model.profile import Profile
from fognode.model.standalone import price_hint
from fognode.solver.local_problem import LocalProblem
from fognode.solver.sealed.blur import Blur
from fognode.solver.sealed.metrics import Coupled, Diagonal
from fognode.solver.sealed.trust import Distrust, trusted_channels
from protocol.boxes import Request, box_bytes, cut, offer_fields, request_fields
from protocol.codec import UNFIT, Refused, pack
from protocol.keys import KeyPair
from protocol.masking import FIGURE_BYTES, masked, masked_words
from protocol.messages import ClassShare, Post, Relay, SealedSetup, Share
from protocol.solver import blind
from protocol.solver.arrays import Flags, Floats, ratio, sum_by
from protocol.solver.rounds import (
    ASKED_SHARE,
    Move,
    Query,
    Totals,
    changes_problem,
    is_by_lot,
    left_for_cloud,
)

OWN, CLOUD = -2, -1
DEMAND, PRICE, WEIGHT, CANDIDATE = map(Request._fields.index, ("demand", "price", "weight", "candidate"))


class SealedRole:
    """The node's local problem and its own row of ADMM for one solve, asked and answered in sealed boxes."""

    _problem: LocalProblem
    _asked: Floats  # a request for each class and each link of its row
    _column: Floats  # the candidate, as far as this server accepts it
    _flow: Floats
    _offers: Floats  # for each link of its column
    _figures: Floats

    def __init__(
        self, profile: Profile, keys: KeyPair, first: Relay, setup: SealedSetup, earlier: "SealedRole | None"
    ) -> None:
        self._profile, self._setup = profile, setup
        self._channels = trusted_channels(profile, keys, first, setup)
        self._blur = blur = Blur.of(keys) if profile.is_discreet else Blur()
        self._objective = structs.replace(
            setup.objective, energy_weight=blur.power * setup.objective.energy_weight
        )
        self._lots = np.random.default_rng(list(keys.derived(f"lots of {first.epoch}, {first.solve}")))
        self._source_classes = setup.source_classes or (1,) * len(setup.sources)
        if len(self._source_classes) != len(setup.sources):
            raise Refused("malformed", "the set-up does not give the number of classes of each source")
        spare = (Demand(name="", arrival_rate=0.0),) * setup.classes  # for any that were removed just now
        self._demands = (*profile.demands, *spare)[: setup.classes]
        rows = self._demands or (Demand(arrival_rate=profile.site.arrival_rate),)
        self._demand = np.array([row.arrival_rate for row in rows])
        self._allowed = np.array(
            [[*(profile.allows(row, to) for to in setup.targets), True, True] for row in rows]
        )
        self._metric = self._chosen_metric([row.name for row in rows])
        if earlier is not None:
            self._metric.resume(earlier._metric)
        self._offer_fields = offer_fields(setup.unknowns > 0)
        self._candidate = np.zeros(self._allowed.shape)
        self._latest: dict[int, tuple[Floats, Floats, Floats]] = {}  # round -> (rows, column, prices)
        self._best = self._latest

    def answer(self, relay: Relay) -> Post:
        if relay.step % 2:
            boxes = self._seal(relay.step, self._setup.sources, self._source_classes, self._serve(relay))
            figures = self._masked_part(relay.step, self._metric.offered(self._flow))
        else:
            own = self._settle(relay) if relay.step else self._blur.demand * self._demand.sum(keepdims=True)
            figures = self._masked(relay.step, own)
            self._asked = self._requests()
            boxes = self._seal(relay.step, self._setup.targets, self._own_classes, self._asked[:OWN])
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
        rows, column, prices = kept
        targets, demand = self._setup.targets, float(self._demand.sum())
        sender = np.repeat(np.arange(len(self._setup.sources)), np.array(self._source_classes, np.intp))
        inflow = sum_by(sender, column[: len(sender)], len(self._setup.sources))
        classes = {
            own.name: ClassShare(own.arrival_rate, float(row[OWN]), _by_name(targets, row))
            for own, row in zip(self._demands, rows, strict=False)
        }
        whole, price = rows.sum(axis=0), np.average(prices, weights=self._demand if demand else None)
        return Share(
            demand,
            float(whole[OWN]),
            _by_name(targets, whole),
            _by_name(self._setup.sources, inflow),
            max(float(price), 0.0),
            classes,
        )

    @property
    def _own_classes(self) -> list[int]:
        """How many go in the box of each target."""
        return [len(self._demand)] * len(self._setup.targets)

    def _chosen_metric(self, classes: list[str]) -> Diagonal | Coupled:
        setup, row = self._setup, np.nonzero(self._allowed)[0]
        hint = price_hint([self._profile.site], self._objective).repeat(len(classes))
        if setup.unknowns:
            counts = zip(setup.sources, self._source_classes, strict=True)
            column: list[tuple[object, object]] = [
                (name, at) for name, count in counts for at in range(count)
            ]
            column += [(end, name) for end in (OWN, CLOUD) for name in classes]
            return Coupled(row, self._demand, hint, classes, column, setup.unknowns)
        ends = [*setup.targets, OWN, CLOUD]
        links = [(classes[own], ends[end]) for own, end in np.argwhere(self._allowed).tolist()]
        return Diagonal(row, self._demand, hint, classes, links)

    def _requests(self) -> Floats:
        """By link, class and field."""
        asked = self._metric.requests(self._candidate[self._allowed])
        requests = np.zeros((*self._allowed.shape, asked.shape[1]))
        requests[self._allowed] = asked
        return requests.swapaxes(0, 1)

    def _serve(self, relay: Relay) -> Floats:
        """Solve the subproblem for what the sources ask, and accept what fits of their candidate."""
        if relay.keep:
            self._best = self._latest
        sources, counts, own = self._setup.sources, self._source_classes, len(self._demand)
        received = self._open(relay, sources, counts, request_fields(self._setup.unknowns > 0))
        _require(sources, counts, (received[:, [DEMAND, WEIGHT, CANDIDATE]] >= 0).all(axis=1))
        asked = np.concatenate([received, *self._asked[OWN:]])
        demand, price, candidate = asked.T[[DEMAND, PRICE, CANDIDATE]]
        if relay.step == 1:
            ends = [*_each(sources, counts), *[self._profile.site.id] * own]
            self._problem = LocalProblem.of_site(
                self._profile, self._demands, ends, demand, self._objective, relay.total_demand
            )
        self._column = self._problem.trim(candidate)
        is_passed_over = self._setup.even and is_by_lot(relay.move[0]) and self._lots.random() >= ASKED_SHARE
        move = np.full(own, Move.STAY if is_passed_over else relay.move[0])
        pull = self._metric.pull(self._problem.columns, asked, bool(changes_problem(move).any()))
        # The search must see by how much a floor is missed, so the query has the candidate as it came.
        answer = self._problem.answer(Query(price, pull, candidate, move))
        self._flow, self._figures = answer.flow, answer.figures.sum(axis=0)
        readiness = np.exp2(np.round(np.log2(1 - pull.coupling[0] * self._problem.columns.queued)))
        self._offers = np.column_stack([self._flow, self._column, readiness])[:, : self._offer_fields]
        return self._offers

    def _settle(self, relay: Relay) -> Floats:
        """Finish the round: send what no server accepted to the cloud, cost that plan, and move prices."""
        targets, counts, own = self._setup.targets, self._own_classes, len(self._demand)
        offers = self._open(relay, targets, counts, self._offer_fields)
        most = self._asked[:OWN, :, [DEMAND, CANDIDATE]].reshape(-1, 2)
        _require(targets, counts, (offers >= 0).all(axis=1) & (offers[:, :2] <= most).all(axis=1))
        row = np.concatenate([offers, self._offers[-2 * own :]])
        flow, rows, *readiness = (field.reshape(-1, own).T.copy() for field in row.T)
        self._column[-own:] = left_for_cloud(self._demand, rows[:, :CLOUD].sum(axis=1))
        cost, delay = self._problem.judge(self._column)
        figures = Totals(*self._figures)._replace(cost=cost.sum(), delay=delay.sum())
        self._latest = {relay.step // 2: (rows, self._column, self._metric.prices.price)}
        self._metric.update(flow[self._allowed], relay.solution or b"")
        if readiness:  # what a row lacks is asked of the servers that are least full
            give = flow * readiness[0]
            flow = np.maximum(
                flow + give * ratio(self._demand - flow.sum(axis=1), give.sum(axis=1))[:, None], 0
            )
        self._candidate = flow * ratio(self._demand, flow.sum(axis=1))[:, None]
        return np.array(self._blur.lessened(figures, float(self._problem.curve.unused.sum())))

    def _masked(self, step: int, figures: Floats) -> bytes:
        size = FIGURE_BYTES * len(figures)
        return masked(figures, sum(channel.mask(step, size) for channel in self._channels.values()))

    def _masked_part(self, step: int, part: Floats | None) -> bytes:
        if part is None:
            return b""
        masks = (channel.word_mask(step, len(part)) for channel in self._channels.values())
        return masked_words(part, blind.ONE, masks)

    def _seal(self, step: int, names: Sequence[str], counts: Sequence[int], rows: Floats) -> bytes:
        """A box for each of `names`, with as many of the rows as `counts` says."""
        plain = cut(pack(rows), [8 * rows.shape[-1] * count for count in counts])
        return b"".join(
            self._channels[name].seal(step, part) for name, part in zip(names, plain, strict=True)
        )

    def _open(self, relay: Relay, names: Sequence[str], counts: Sequence[int], fields: int) -> Floats:
        sizes = [box_bytes(fields, count) for count in counts]
        if len(relay.boxes) != sum(sizes):
            raise Refused("bad_box", "the coordinator relayed the wrong number of boxes")
        boxes = zip(names, cut(relay.boxes, sizes), strict=True)
        opened = [self._channels[name].open(relay.step - 1, box) for name, box in boxes]
        if None in opened:
            shut = [name for name, plain in zip(names, opened, strict=True) if plain is None]
            raise Distrust("bad_box", shut, "a box was altered, replayed or sealed with another key")
        rows = np.frombuffer(b"".join(filter(None, opened)), "<f8").reshape(-1, fields)
        _require(names, counts, (np.abs(rows) <= UNFIT).all(axis=1))
        return rows


def _require(names: Sequence[str], counts: Sequence[int], sound: Flags | np.bool_) -> None:
    if not sound.all():
        senders = _each(names, counts)
        unsound = list(dict.fromkeys(senders[place] for place in np.flatnonzero(~sound).tolist()))
        raise Distrust("bad_box", unsound, "a box holds numbers that no solve can give")


def _each(names: Sequence[str], counts: Sequence[int]) -> list[str]:
    """The sender of each row."""
    return [name for name, count in zip(names, counts, strict=True) for _ in range(count)]


def _by_name(names: Sequence[str], rates: Floats) -> dict[str, float]:
    return {name: rate for name, rate in zip(names, rates.tolist(), strict=False) if rate > 0}
