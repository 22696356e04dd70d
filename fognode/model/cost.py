"""A server's private cost of carrying a load. No other part of the system knows its form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fognode.model.limits import Limits
from fognode.model.power import Switch
from fognode.model.queueing import Queues
from fognode.model.site import Site
from protocol.solver.arrays import Flags, Floats, Indices, ratio
from protocol.solver.rounds import Objective

# Offers stay this far under a cap, so that rounding in sums made elsewhere cannot pass it.
OFFERED_SHARE = 1 - 1e-9
# A floor that equals the cap must still be met by such an offer.
FLOOR_SHARE = OFFERED_SHARE**2


def money_cost(price: Sequence[float] | Floats, objective: Objective) -> Floats:
    """What a request costs in seconds, at each `price` for a million."""
    cost: Floats = (objective.cost_weight or 0.0) / 1000 * np.array(price, dtype=float)
    return cost


@dataclass(frozen=True, eq=False)
class CostCurve:
    """The cost of a batch of servers, in seconds of delay for each second, with energy and money weighed in.

    A server that carries nothing costs `unused`. One in use costs `unused` + `opening` + f(x), where
    f(x) = q(x) + `per_request` · x is convex on `floor` ≤ x ≤ `cap`.
    """

    queues: Queues
    floor: Floats
    cap: Floats
    per_request: Floats
    opening: Floats
    unused: Floats

    @classmethod
    def of(cls, sites: Sequence[Site], objective: Objective) -> Self:
        limits = Limits(sites, objective)
        power, weight = limits.power, objective.energy_weight / 1000
        return cls(
            limits.queues,
            limits.floor,
            limits.cap,
            per_request=weight * power.request_j
            + money_cost([site.serve_price for site in sites], objective),
            opening=weight * (power.idle_w - power.unused_w),
            unused=weight * power.unused_w,
        )

    def charged(self, switches: Sequence[Switch | None], objective: Objective) -> Self:
        """With the cost of a switch added to whichever state each server is not in."""
        weight = objective.energy_weight / 1000
        cost = np.array([max(weight * own.watts, own.least_cost) if own else 0.0 for own in switches])
        is_awake = np.array([own is not None and own.is_awake for own in switches])
        to_sleep = np.minimum(cost, self.opening) * is_awake
        to_wake = cost * ~is_awake * (self.opening > 0)
        return replace(self, opening=self.opening + to_wake - to_sleep, unused=self.unused + to_sleep)

    def take(self, index: Indices) -> Self:
        figures = (self.floor, self.cap, self.per_request, self.opening, self.unused)
        return type(self)(self.queues.take(index), *(figure[index] for figure in figures))

    def within_reach(self, demand: Floats) -> Self:
        """The same servers, but shut where the `demand` that can reach one is none, or under its floor."""
        usable = (self.floor <= demand) & (demand > 0) & (self.cap > 0)
        return replace(self, floor=self.floor * usable, cap=self.cap * usable, opening=self.opening * usable)

    @property
    def has_choice(self) -> Flags:
        """Where being in use or not is a decision of its own, so that the cost is not convex."""
        return (self.opening > 0) | (self.floor > 0)

    def under_floor(self, load: Floats) -> Flags:
        return load < FLOOR_SHARE * self.floor

    def cost(self, load: Floats) -> Floats:
        """f(x): the requests present at this load, plus their weighted energy and price."""
        return self.queues.backlog(load) + self.per_request * load

    def slopes(self, load: Floats) -> tuple[Floats, Floats]:
        """The marginal cost f′(x), and the curvature f″(x)."""
        marginal, curvature = self.queues.slopes(load)
        return marginal + self.per_request, curvature

    def load_at(self, margin: Floats) -> Floats:
        """The load of a server in use that minimises f(x) − margin · x."""
        return np.minimum(np.maximum(self.queues.load_at(margin - self.per_request), self.floor), self.cap)

    def opening_share(self) -> Floats:
        """What `opening` adds to each request when the server is full."""
        return ratio(self.opening, self.cap)
