"""The private side of a solve, for one node or for a batch of them."""

import math
from collections.abc import Sequence

import numpy as np

from fognode.curve import OFFERED_SHARE, Curve
from fognode.duty import Duty
from fognode.power import Power
from fognode.site import Site
from fognode.subproblems import lagrangian_flow, proximal_flow, within_cap
from protocol.arrays import Flags, Floats, ratio
from protocol.rounds import Answer, Columns, Move, Objective, Query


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
        self.curve = Curve.of(sites, objective).within_reach(columns.reach)
        self._curve_by_link = self.curve.take(columns.owner)
        self._round_trip = rtt_ms / 1000
        self._round_trip[columns.cloud] = [site.cloud_rtt_ms / 1000 for site in sites]
        self.delay = self._round_trip.copy()
        self.delay[columns.cloud] = cloud_cost(sites, objective, total_demand)
        self._duty = Duty(columns, self.curve) if self.curve.has_choice.any() else None

    def answer(self, query: Query) -> Answer:
        """One round. What the moves of earlier rounds decided stays in force."""
        columns, curve, duty, plan = self.columns, self.curve, self._duty, query.candidate
        margin = query.price - self.delay
        flow = lagrangian_flow(columns, self._curve_by_link, margin)
        # With p·λ, the minima of the plain Lagrangians add up to a lower bound on the optimum.
        earned = margin * flow
        gain = columns.load(earned) - curve.opening - curve.cost(columns.load(flow))
        out_of_use = curve.unused + (query.price * columns.link_demand - earned)[columns.cloud]
        bound = out_of_use - np.maximum(gain, 0.0)
        cost, allowed, response = self._appraise(plan)
        if duty is None:
            nobody = np.zeros(columns.nodes)
            search: list[Floats | Flags] = [bound, cost, nobody, nobody]
            if query.pull is not None:
                flow = proximal_flow(columns, curve, margin, query.pull)
        else:
            duty.obey(query.move)
            duty.observe(plan, gain)
            relaxed = duty.relaxed_cost() + curve.unused + columns.total(self.delay * plan)
            undecided = duty.undecided() & (query.move != Move.QUIET)
            search = [out_of_use - gain * duty.in_use(), relaxed, undecided, duty.starved()]
            flow = columns.only(duty.in_use(), flow) if query.pull is None else duty.offer(margin, query.pull)
        figures = [np.where(allowed, cost, math.inf), bound, response, *search]
        return Answer(within_cap(columns, OFFERED_SHARE * curve.cap, flow), np.array(figures, float).T)

    def trim(self, flow: Floats) -> Floats:
        """As much of `flow` as each server can carry, which is none of it under a floor."""
        flow = within_cap(self.columns, OFFERED_SHARE * self.curve.cap, flow)
        return self.columns.only(~self.curve.under_floor(self.columns.load(flow)), flow)

    def judge(self, plan: Floats) -> tuple[Floats, Floats]:
        """Each node's part of a plan's objective, infinite if it breaks a limit, and of its response time."""
        cost, allowed, response = self._appraise(plan)
        return np.where(allowed, cost, math.inf), response

    def _appraise(self, plan: Floats) -> tuple[Floats, Flags, Floats]:
        """For each node: the cost with no regard to its limits, whether they hold, and the response time."""
        columns, curve = self.columns, self.curve
        asked = columns.load(plan)
        load, allowed = np.minimum(asked, curve.cap), asked <= curve.cap
        backlog = curve.queues.backlog(load)
        cost = curve.unused + backlog + curve.per_request * load + columns.total(self.delay * plan)
        if self._duty is not None:
            cost += curve.opening * (load > 0)
            allowed &= (asked == 0) | ~curve.under_floor(asked)
        return cost, allowed, backlog + columns.total(self._round_trip * plan)


def cloud_cost(sites: Sequence[Site], objective: Objective, total_demand: float | None = None) -> Floats:
    """What a request sent to the cloud costs each site, in seconds.

    The paper's model multiplies the round trip by Σλ / λ, which is 1 for a site that knows no `total_demand`.
    """
    cost: Floats = np.array([site.cloud_rtt_ms for site in sites]) / 1000
    if objective.model == "paper" and total_demand is not None:
        demand = np.array([site.arrival_rate for site in sites], dtype=float)
        cost *= ratio(np.full(len(sites), total_demand), demand, 1.0)
    return cost + objective.energy_weight / 1000 * Power.of(sites).cloud_j


def stand_alone_load(
    sites: Sequence[Site], objective: Objective, total_demand: float | None = None
) -> Floats:
    """How much of its own demand each site best serves when it can forward only to the cloud."""
    demand = np.array([site.arrival_rate for site in sites], dtype=float)
    curve, cloud = Curve.of(sites, objective).within_reach(demand), cloud_cost(sites, objective, total_demand)
    load = np.minimum(np.minimum(curve.load_at(cloud), OFFERED_SHARE * curve.cap), demand)
    return np.where(curve.opening + curve.cost(load) <= cloud * load, load, 0.0)


def price_hint(sites: Sequence[Site], objective: Objective) -> Floats:
    """Where to start looking for each site's price, in seconds.

    A price lies between the marginal cost of an idle server and the cloud's. The hint is their
    geometric mean, rounded up to a power of two so that it gives neither away.
    """
    curve, cloud = Curve.of(sites, objective), cloud_cost(sites, objective)
    idle = curve.slopes(np.zeros(len(sites)))[0] + curve.opening_share()
    cloud = np.where(cloud > 0, cloud, idle)
    guess = np.where(curve.cap > 0, np.minimum(np.sqrt(idle * cloud), cloud), cloud)
    hint: Floats = np.exp2(np.ceil(np.log2(guess)))
    return hint
