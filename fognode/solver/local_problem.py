"""A node's local problem: the private side of a solve, for one node or for a batch of them."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from fognode.model.cost import OFFERED_SHARE, CostCurve, money_cost
from fognode.model.deadlines import charged_nodes
from fognode.model.demand import Demand
from fognode.model.power import Switch
from fognode.model.profile import Profile
from fognode.model.site import Site
from fognode.model.standalone import cloud_cost
from fognode.solver.commitment import Commitment
from fognode.solver.subproblems import lagrangian_flow, proximal_flow, within_cap
from protocol.solver.arrays import Flags, Floats
from protocol.solver.rounds import Answer, Columns, Move, Objective, Query


class LocalProblem:
    """The costs and limits of some nodes, from which it answers each round's query.

    `rtt_ms` and `link_price` have an entry for each link of `columns`; the cloud's are not read.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        columns: Columns,
        rtt_ms: Floats,
        objective: Objective,
        total_demand: float,
        link_price: Floats | None = None,
        switches: Sequence[Switch | None] = (),
    ) -> None:
        self.columns, switches = columns, [*switches, *[None] * (len(sites) - len(switches))]
        self.curve = CostCurve.of(sites, objective).charged(switches, objective).within_reach(columns.reach)
        self._curve_by_link = self.curve.take(columns.owner)
        self._round_trip = rtt_ms / 1000
        self._round_trip[columns.cloud] = [site.cloud_rtt_ms / 1000 for site in sites]
        self.delay = self._round_trip.copy()
        if link_price is not None:
            self.delay += money_cost(link_price, objective)
        self.delay[columns.cloud] = cloud_cost(sites, objective, total_demand)
        self._commitment = Commitment(columns, self.curve, switches) if self.curve.has_choice.any() else None

    @classmethod
    def of_site(
        cls,
        profile: Profile,
        demands: Sequence[Demand],
        sources: Sequence[str],
        link_demand: Floats,
        objective: Objective,
        total_demand: float,
    ) -> Self:
        """One site's: a link to its server from each of `sources`, then each class's to the cloud."""
        nodes = charged_nodes(profile.site, demands, profile.must_serve)
        sizes, clouds = np.ones(len(nodes), np.intp), [0.0] * len(nodes)
        sizes[0] += len(sources)
        rtt_ms = np.array([*map(profile.rtt_ms, sources), *clouds])
        price = np.array([*(profile.link_prices.get(source, 0.0) for source in sources), *clouds])
        columns = Columns(sizes, link_demand)
        return cls(nodes, columns, rtt_ms, objective, total_demand, price, [profile.switch])

    def answer(self, query: Query) -> Answer:
        """One round. What the moves of earlier rounds decided stays in force."""
        columns, curve, commitment, plan = self.columns, self.curve, self._commitment, query.candidate
        margin = query.price - self.delay
        flow = lagrangian_flow(columns, self._curve_by_link, margin)
        # With p·λ, the minima of the plain Lagrangians add up to a lower bound on the optimum.
        earned = margin * flow
        gain = columns.load(earned) - curve.opening - curve.cost(columns.load(flow))
        out_of_use = curve.unused + (query.price * columns.link_demand - earned)[columns.cloud]
        bound = out_of_use - np.maximum(gain, 0.0)
        cost, allowed, response = self._appraise(plan)
        if commitment is None:
            narrowed, relaxed = bound, cost
            undecided = starved = np.zeros(columns.nodes, bool)
            if query.pull is not None:
                flow = proximal_flow(columns, curve, margin, query.pull)
        else:
            commitment.obey(query.move)
            commitment.observe(plan, gain)
            relaxed = commitment.relaxed_cost() + curve.unused + columns.total(self.delay * plan)
            undecided = commitment.undecided() & (query.move != Move.QUIET)
            narrowed, starved = out_of_use - gain * commitment.in_use(), commitment.starved()
            flow = (
                columns.only(commitment.in_use(), flow)
                if query.pull is None
                else commitment.offer(margin, query.pull)
            )
        # In the order of `Totals`.
        figures = [np.where(allowed, cost, math.inf), bound, response, narrowed, relaxed, undecided, starved]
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
        if self._commitment is not None:
            cost += curve.opening * (load > 0)
            allowed &= (asked == 0) | ~curve.under_floor(asked)
        return cost, allowed, backlog + columns.total(self._round_trip * plan)
