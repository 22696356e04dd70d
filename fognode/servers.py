"""The private side of a solve, for one node or for a batch of them."""

import math
from collections.abc import Sequence

import numpy as np

from fognode.curve import Curve
from fognode.site import Site
from fognode.subproblems import lagrangian_flow, proximal_flow, within_cap
from protocol.arrays import Floats
from protocol.rounds import Answer, Columns, Objective, Query

# Offers stay this far under a cap, so that rounding in sums made elsewhere cannot pass it.
OFFERED_SHARE = 1 - 1e-9


class Servers:
    """`rtt_ms` has an entry for each link of `columns`; those of the cloud's links are not read."""

    def __init__(
        self,
        sites: Sequence[Site],
        columns: Columns,
        rtt_ms: Floats,
        objective: Objective,
        total_demand: float,
    ) -> None:
        self.columns = columns
        self.curve = Curve.of(sites, objective)
        self._curve_by_link = self.curve.take(columns.owner)
        self.delay = rtt_ms / 1000
        self.delay[columns.cloud] = cloud_cost(sites, objective)

    def answer(self, query: Query) -> Answer:
        columns = self.columns
        margin = query.price - self.delay
        flow = lagrangian_flow(columns, self._curve_by_link, margin)
        # With p·λ, the minima of the plain Lagrangians add up to a lower bound on the optimum.
        bound = self.curve.cost(columns.load(flow)) - columns.total(margin * flow)
        bound += query.price[columns.cloud] * columns.demand
        if query.pull is not None:
            flow = proximal_flow(columns, self.curve, margin, query.pull)
        return Answer(self.trim(flow), np.stack([self.cost(query.candidate), bound], axis=1))

    def trim(self, flow: Floats) -> Floats:
        """As much of `flow` as each server can carry."""
        return within_cap(self.columns, OFFERED_SHARE * self.curve.cap, flow)

    def cost(self, plan: Floats) -> Floats:
        """Each node's part of a plan's objective: infinite where the plan breaks that node's limits."""
        load = self.columns.load(plan)
        cost = self.curve.cost(np.minimum(load, self.curve.cap)) + self.columns.total(self.delay * plan)
        return np.where(load <= self.curve.cap, cost, math.inf)


def cloud_cost(sites: Sequence[Site], objective: Objective) -> Floats:
    """What a request sent to the cloud costs each site, in seconds."""
    return np.array([site.cloud_rtt_ms for site in sites]) / 1000


def stand_alone_load(sites: Sequence[Site], objective: Objective) -> Floats:
    """How much of its own demand each site best serves when it can forward only to the cloud."""
    demand = np.array([site.arrival_rate for site in sites])
    curve = Curve.of(sites, objective)
    return np.minimum(
        np.minimum(curve.load_at(cloud_cost(sites, objective)), OFFERED_SHARE * curve.cap), demand
    )


def price_hint(sites: Sequence[Site], objective: Objective) -> Floats:
    """Where to start looking for each site's price, in seconds.

    A price lies between the marginal cost of an idle server and the cloud's. The hint is their
    geometric mean, rounded up to a power of two so that it gives neither away.
    """
    curve, cloud = Curve.of(sites, objective), cloud_cost(sites, objective)
    idle, _ = curve.slopes(np.zeros(len(sites)))
    cloud = np.where(cloud > 0, cloud, idle)
    guess = np.where(curve.cap > 0, np.minimum(np.sqrt(idle * cloud), cloud), cloud)
    hint: Floats = np.exp2(np.ceil(np.log2(guess)))
    return hint
