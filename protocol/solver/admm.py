"""The ψ and dual steps of ADMM-VS, and the metric that stands in for its penalty ρ.

The coordinator runs `Admm` on every row at once. In sealed mode each source runs it on its own row; or with
the coupled metric, sources keep the `Prices` and servers the `Links`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.solver.adaptive_penalty import AdaptivePenalty
from protocol.solver.arrays import Flags, Floats, Indices, ratio, sum_by

# (weight, shortfall of each row) -> (each source's price step, the part of it that each link gives back)
CoupledStep = Callable[[Floats, Floats], tuple[Floats, Floats]]

# The weights follow the iterates for this many rounds. Their changes are summable after that,
# which is what the convergence proof for a varying metric asks.
ADAPTIVE_ROUNDS = 100
LEAST_SCALE_IN_SEARCH = 0.1  # a floor on a load can drive a price through zero, where it must not stick
LEAST_SCALE = 1e-7  # of the opening price; a price that tends to zero must not make a weight infinite


@dataclass(frozen=True)
class Metric:
    """The constants from which each link's weight w, the inverse of its ADMM penalty, is made.

    w = gain · factor · λ · (share + floor / links of the source) / price scale, where the factor is that
    of `AdaptivePenalty`. With `rho` given, w = 1 / `rho` on every link, as in the paper.
    """

    gain: float = 0.0  # k
    floor: float = 0.0
    most_factor: float = 1.0
    relaxation: float = 1.0  # α
    adaptation: float = 0.0  # β
    rho: float | None = None


COUPLED = Metric(gain=9.0, floor=0.01, most_factor=30.0, relaxation=1.6, adaptation=0.55)
SEALED_COUPLED = Metric(gain=15.0, floor=0.015, most_factor=12.0, relaxation=1.4, adaptation=0.65)
DIAGONAL = Metric(gain=1.7, floor=0.35, relaxation=1.75, adaptation=0.35)


class _Adapting:
    def __init__(self, metric: Metric) -> None:
        self.metric, self._rounds = metric, 0

    @property
    def freedom(self) -> float:
        """How much the metric may still change in a round: 1 at first, and then ever less."""
        return (ADAPTIVE_ROUNDS / max(self._rounds, ADAPTIVE_ROUNDS)) ** 2

    def restart(self) -> None:
        """Let the weights follow the iterates afresh, because the problem has changed."""
        self._rounds = 0


class Prices(_Adapting):
    """The `price` of each source, and the `scale` that its links' weights are measured against."""

    def __init__(self, demand: Floats, opening: Floats, metric: Metric) -> None:
        super().__init__(metric)
        self.demand, self._opening = demand, opening
        self._least_scale = LEAST_SCALE * opening
        self.price, self.scale = opening.copy(), opening.copy()

    def resume(self, earlier: "Prices", was: Indices) -> Flags:
        """`was` gives positions in `earlier`, or -1 for what is new. Returns which sources go on from it."""
        known: Flags = (was >= 0) & (earlier.demand[was] > 0)
        self.price = np.where(known, earlier.price[was], self.price)
        self.scale = np.where(known, earlier.scale[was], self.scale)
        return known

    def restart(self) -> None:
        super().restart()
        self._least_scale = LEAST_SCALE_IN_SEARCH * self._opening

    def move(self, step: Floats) -> None:
        self.price, self._rounds = self.price + step, self._rounds + 1
        pace = self.metric.adaptation * self.freedom
        aim = np.maximum(np.maximum(np.abs(self.price), self.scale / 4), self._least_scale)
        self.scale = self.scale ** (1 - pace) * aim**pace


class Links(_Adapting):
    """The `anchor` (ψ) of each link, and what its weight is made of. `even` is 1 / links of its source."""

    def __init__(self, demand: Floats, even: Floats, metric: Metric) -> None:
        super().__init__(metric)
        self.demand, self.even = demand, even
        self._penalty = AdaptivePenalty(len(demand), metric.most_factor)
        self.share = even.copy()  # of its source's demand, lately
        self.anchor: Floats = even * demand

    @property
    def anchored_share(self) -> Floats:
        return ratio(np.maximum(self.anchor, 0), self.demand)

    def weights(self, scale: Floats) -> Floats:
        """`scale` is that of each link's source."""
        metric = self.metric
        if metric.rho is not None:
            return np.where(self.demand > 0, 1 / metric.rho, 0.0)
        weight = ratio(metric.gain * self.demand, scale) * (self.share + metric.floor * self.even)
        return weight * self._penalty.factor

    def relaxed(self, flow: Floats) -> Floats:
        return self.anchor + self.metric.relaxation * (flow - self.anchor)

    def move(self, flow: Floats, weight: Floats, step: Floats, given_back: Floats) -> None:
        """Take the flows of one round, and the step that each link's source then made in its price."""
        before, self._rounds = self.anchor, self._rounds + 1
        self.anchor = self.relaxed(flow) + weight * (step - given_back)
        if self.metric.rho is None:
            share = ratio(flow, self.demand)
            self._penalty.follow(share, self.anchor - before, flow - self.anchor, step, self.freedom)
            self.share = self.share + self.metric.adaptation * self.freedom * (share - self.share)


class Admm:
    """The state of ADMM for whole rows: their `prices`, their `links`, and each link's `weight`.

    Link l leaves `source[l]`.
    """

    def __init__(self, source: Indices, demand: Floats, opening_price: Floats, metric: Metric) -> None:
        self._source = source
        self.prices = Prices(demand, opening_price, metric)
        self.links = Links(demand[source], 1 / np.bincount(source)[source], metric)
        self._weigh()

    def resume(self, earlier: Self, source_was: Indices, link_was: Indices) -> None:
        """Start from where `earlier` stopped. The maps give positions there, or -1 for what is new."""
        links, was = self.links, earlier.links
        kept = (link_was >= 0) & self.prices.resume(earlier.prices, source_was)[self._source]
        links.anchor = self._as_shares(np.where(kept, was.anchored_share[link_was], 0)) * links.demand
        links.share = self._as_shares(np.where(kept, was.share[link_was], links.even))
        self._weigh()

    def restart(self) -> None:
        self.prices.restart()
        self.links.restart()

    def update(self, flow: Floats, coupled_step: CoupledStep | None = None) -> None:
        """Take the service vectors of one round: project them onto the demand, and move the prices."""
        shortfall = self.prices.demand - self._row_sums(self.links.relaxed(flow))
        if coupled_step is None:
            step, given_back = ratio(shortfall, self._row_sums(self.weight)), np.zeros(1)
        else:
            step, given_back = coupled_step(self.weight, shortfall)
        self.prices.move(step)
        self.links.move(flow, self.weight, step[self._source], given_back)
        self._weigh()

    def _weigh(self) -> None:
        self.weight = self.links.weights(self.prices.scale[self._source])

    def _row_sums(self, values: Floats) -> Floats:
        return sum_by(self._source, values, len(self.prices.demand))

    def _as_shares(self, values: Floats) -> Floats:
        whole = self._row_sums(values)[self._source]
        return np.where(whole > 0, ratio(values, whole), self.links.even)
