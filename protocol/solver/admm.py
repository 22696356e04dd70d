"""The ψ and dual steps of ADMM-VS, and the metric that stands in for its penalty ρ.

The coordinator runs this on every row at once. In sealed mode each source runs it on its own row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from protocol.solver.adaptive_penalty import AdaptivePenalty
from protocol.solver.arrays import Floats, Indices, ratio, sum_by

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
DIAGONAL = Metric(gain=1.7, floor=0.35, relaxation=1.75, adaptation=0.35)


class Admm:
    """The state of ADMM: a price for each source, and an anchor (ψ) and a weight for each link.

    Link l leaves `source[l]`.
    """

    def __init__(self, source: Indices, demand: Floats, opening_price: Floats, metric: Metric) -> None:
        self.metric = metric
        self._source, self._demand = source, demand
        self._link_demand: Floats = demand[source]
        self._even: Floats = 1 / np.bincount(source)[source]
        self._opening = opening_price
        self._least_scale = LEAST_SCALE * opening_price
        self._rounds = 0
        self._scale = opening_price.copy()
        self._share = self._even.copy()
        self._penalty = AdaptivePenalty(len(source), metric.most_factor)
        self.price = opening_price.copy()
        self.anchor: Floats = self._even * self._link_demand
        self.weight = self._weigh()

    def resume(self, earlier: Self, source_was: Indices, link_was: Indices) -> None:
        """Start from where `earlier` stopped. The maps give positions there, or -1 for what is new."""
        known = (source_was >= 0) & (earlier._demand[source_was] > 0)
        self.price = np.where(known, earlier.price[source_was], self.price)
        self._scale = np.where(known, earlier._scale[source_was], self._scale)
        kept = (link_was >= 0) & known[self._source]
        part = ratio(np.maximum(earlier.anchor, 0), earlier._link_demand)
        self.anchor = self._as_shares(np.where(kept, part[link_was], 0)) * self._link_demand
        self._share = self._as_shares(np.where(kept, earlier._share[link_was], self._even))
        self.weight = self._weigh()

    def restart(self) -> None:
        """Let the weights follow the iterates afresh, because the problem has changed."""
        self._rounds = 0
        self._least_scale = LEAST_SCALE_IN_SEARCH * self._opening

    def update(self, flow: Floats, coupled_step: CoupledStep | None = None) -> None:
        """Take the service vectors of one round: project them onto the demand, and move the prices."""
        before = self.anchor
        relaxed = before + self.metric.relaxation * (flow - before)
        shortfall = self._demand - self._row_sums(relaxed)
        if coupled_step is None:
            step, given_back = ratio(shortfall, self._row_sums(self.weight)), np.zeros(1)
        else:
            step, given_back = coupled_step(self.weight, shortfall)
        link_step = step[self._source]
        self.anchor = relaxed + self.weight * (link_step - given_back)
        self.price = self.price + step
        self._rounds += 1
        if self.metric.rho is None:
            share = ratio(flow, self._link_demand)
            self._penalty.follow(share, self.anchor - before, flow - self.anchor, link_step, self.freedom)
            self._adapt(share)

    @property
    def freedom(self) -> float:
        """How much the metric may still change in a round: 1 at first, and then ever less."""
        return (ADAPTIVE_ROUNDS / max(self._rounds, ADAPTIVE_ROUNDS)) ** 2

    def _adapt(self, share: Floats) -> None:
        pace = self.metric.adaptation * self.freedom
        aim = np.maximum(np.maximum(np.abs(self.price), self._scale / 4), self._least_scale)
        self._scale = self._scale ** (1 - pace) * aim**pace
        self._share = self._share + pace * (share - self._share)
        self.weight = self._weigh()

    def _weigh(self) -> Floats:
        metric = self.metric
        if metric.rho is not None:
            return np.where(self._link_demand > 0, 1 / metric.rho, 0.0)
        per_share = metric.gain * self._demand / self._scale
        weight: Floats = per_share[self._source] * (self._share + metric.floor * self._even)
        return weight * self._penalty.factor

    def _row_sums(self, values: Floats) -> Floats:
        return sum_by(self._source, values, len(self._demand))

    def _as_shares(self, values: Floats) -> Floats:
        whole = self._row_sums(values)[self._source]
        return np.where(whole > 0, ratio(values, whole), self._even)
