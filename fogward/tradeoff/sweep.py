"""Tracing the tradeoff by solving at one energy weight after another."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from coordinator.options import MAX_ENERGY_WEIGHT, Options
from fognode.curve import Curve
from fognode.power import draws_power
from fognode.site import MAX_POWER, MAX_TIME_MS
from fogward.inprocess import solve_in_process
from fogward.network import Network
from fogward.scenario.model import Scenario
from fogward.tradeoff.result import TRADEOFF_FORMAT, Count, Frontier, Point, Tradeoff
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.rounds import Objective
from protocol.validation import validated

STRIDE = 4.0  # from one weight to the next, on the way out
STRIDES = 9  # and more for as long as each saves energy
CLOSING_SOLVES = 6  # spent on the point where the curve meets the tolerable response time
SAME = 1e-4  # figures closer than this share are one point
TOLERANCE = 1e-4  # of the response time, not of the objective, most of which may be energy
LEAST_TOLERANCE = 1e-6
SEARCH_TOLERANCE = 2e-3  # where servers sleep, a tighter one mostly buys a longer search
ROUNDS = 300  # for each solve


class Settings(Struct, frozen=True):
    tolerable_ms: Annotated[float, Meta(gt=0, le=MAX_TIME_MS, description="milliseconds, such as 500")]
    points: Annotated[int, Meta(ge=2, le=200, description="a number of points from 2 to 200")]
    count: Count


def tradeoff(
    scenario: Scenario,
    *,
    tolerable_ms: float = 500.0,
    points: int = 12,
    count: Count = "total",
    on_point: Callable[[Point], None] | None = None,
) -> Tradeoff:
    """Response time against energy, with and without forwarding, in about `points` plans each.

    `count` is "total" for the joules of servers and cloud over all requests, or "fog" for the paper's
    η: the servers' joules over the requests that they serve. `on_point` is called after each solve.
    Raises InputError for a bad setting, or a scenario with no power figures or no demand.
    """
    settings = validated({"tolerable_ms": float(tolerable_ms), "points": points, "count": count}, Settings)
    if not any(map(draws_power, scenario.sites)):
        raise InputError(
            "a tradeoff needs power figures, and this scenario has none; "
            "add static_w, dynamic_j or cloud_j to nodes.csv"
        )
    if not any(site.arrival_rate > 0 for site in scenario.sites):
        raise InputError("a tradeoff needs requests, and every arrival_rate in this scenario is 0")
    alone = _Sweep(scenario, settings, False, on_point).frontier()
    together = _Sweep(scenario, settings, True, on_point).frontier() if len(scenario.links) else alone
    return Tradeoff(
        format=TRADEOFF_FORMAT,
        count=count,
        tolerable_ms=settings.tolerable_ms,
        with_forwarding=together,
        without_forwarding=alone,
    )


@dataclass(frozen=True, eq=False)
class _Plan:
    point: Point
    flow: Floats
    ms: float
    joules: float

    def is_like(self, other: "_Plan") -> bool:
        close = partial(math.isclose, rel_tol=SAME)
        return close(self.ms, other.ms) and close(self.joules, other.joules)


class _Sweep:
    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        forwarding: bool,
        on_point: Callable[[Point], None] | None,
    ) -> None:
        self._scenario, self._settings, self._forwarding = scenario, settings, forwarding
        self._on_point = on_point
        self._network = Network(scenario)
        self._plans: dict[float, _Plan] = {}  # by weight

    def frontier(self) -> Frontier:
        fastest = self._plans[0.0] = self._solve(0.0, self._network, TOLERANCE)
        plans = [fastest]
        if 0 < fastest.joules < math.inf:
            self._go_out((fastest.ms or self._settings.tolerable_ms) / fastest.joules / STRIDE)
            self._close_in()
            self._fill_in()
            plans = self._curve()
        points = [plan.point for plan in plans]
        tolerable = [point for point in points if point.mean_response_ms <= self._settings.tolerable_ms]
        return Frontier(points, points[0], tolerable[-1] if tolerable else None)

    def _go_out(self, weight: float) -> None:
        joules = math.inf
        for stride in range(2 * STRIDES):
            plan = self._add(min(weight * STRIDE**stride, MAX_ENERGY_WEIGHT))
            spent = stride + 1 >= STRIDES and plan.joules >= joules * (1 - SAME)
            if spent or plan.ms > self._settings.tolerable_ms:
                return
            joules = min(joules, plan.joules)

    def _close_in(self) -> None:
        limit = self._settings.tolerable_ms
        for _ in range(CLOSING_SOLVES):
            over = min((weight for weight, plan in self._plans.items() if plan.ms > limit), default=0.0)
            if over == 0:
                return
            self._add(_between(max(weight for weight in self._plans if weight < over), over))

    def _fill_in(self) -> None:
        """Split the longest stretch of the curve, as it would be drawn, until there are points enough."""
        for _ in range(2 * self._settings.points):
            curve = self._curve()
            if not 1 < len(curve) < self._settings.points:
                return
            span_ms, span_j = curve[-1].ms - curve[0].ms, curve[0].joules - curve[-1].joules
            stretches = [
                (math.hypot((a.ms - b.ms) / span_ms, (a.joules - b.joules) / span_j), _between(low, high))
                for (low, a), (high, b) in pairwise(sorted(self._plans.items()))
                # Across a jump, as when a server falls asleep, the weights close in and the plans do not.
                if high > 1.1 * low and a.ms <= curve[-1].ms and SAME * a.joules < a.joules - b.joules
            ]
            if not stretches:
                return
            self._add(max(stretches)[1])

    def _curve(self) -> list[_Plan]:
        """The plans that no other beats on both figures, up to the tolerable response time."""
        curve: list[_Plan] = []
        limit = self._settings.tolerable_ms
        distinct: list[_Plan] = []  # each under the least weight that gave it
        for _, plan in sorted(self._plans.items()):
            if not any(map(plan.is_like, distinct)):
                distinct.append(plan)
        for plan in sorted(distinct, key=lambda plan: (plan.ms, plan.joules)):
            if curve and plan.joules >= curve[-1].joules * (1 - SAME):
                continue
            if curve and curve[-1].ms <= limit < plan.ms:
                blend = self._blend(curve[-1], plan)
                return [*curve, blend] if blend and blend.joules < curve[-1].joules else curve
            curve.append(plan)
        return curve

    def _blend(self, within: _Plan, over: _Plan) -> _Plan | None:
        """The mixture of two plans that just meets the tolerable response time, if it keeps every limit."""
        from scipy.optimize import brentq

        def mixed(share: float) -> Floats:
            return within.flow + share * (over.flow - within.flow)

        network, limit = self._network, self._settings.tolerable_ms
        share = brentq(lambda share: network.mean_response_ms(mixed(share)) - limit, 0, 1, xtol=1e-13)
        flow = mixed(max(share - 1e-9, 0))
        return self._measure(flow, None, None) if network.allows(flow) else None

    def _add(self, weight: float) -> _Plan:
        near = self._plans[max(known for known in self._plans if known <= weight)]
        tolerance = max(TOLERANCE * near.ms / (near.ms + weight * near.joules), LEAST_TOLERANCE)
        if self._settings.count == "total":
            plan = self._solve(weight, self._network, tolerance)
        else:
            plan = self._solve_for_fog(weight, near.joules, tolerance)
        self._plans[weight] = plan
        return plan

    def _solve_for_fog(self, weight: float, joules: float, tolerance: float) -> _Plan:
        """Dinkelbach's device for the ratio η = watts / load: charge η for each request left to the cloud.

        A plan whose own η equals that charge is the fastest of all that are as efficient. A greater
        charge gives a lower η, so each try brackets the charge that is sought.
        """
        low, high, charge = 0.0, min(self._plans[0.0].joules, MAX_POWER), joules
        tried = []
        for _ in range(4 if self._forwarding else 40):
            sites = tuple(msgspec.structs.replace(site, cloud_j=charge) for site in self._scenario.sites)
            plan = self._solve(weight, Network(replace(self._scenario, sites=sites)), tolerance)
            tried.append((abs(plan.joules - charge), plan))
            if tried[-1][0] <= (0.01 if self._forwarding else 1e-6) * charge:
                break
            low, high = max(low, min(charge, plan.joules)), min(high, max(charge, plan.joules))
            charge = (low + high) / 2
        return min(tried, key=lambda miss: miss[0])[1]

    def _solve(self, weight: float, network: Network, tolerance: float) -> _Plan:
        if self._forwarding:
            if Curve.of(network.sites, Objective(energy_weight=weight)).has_choice.any():
                tolerance = SEARCH_TOLERANCE
            options = Options(energy_weight=weight, tolerance=tolerance, max_rounds=ROUNDS)
            planner, outcome = solve_in_process(network, options)
            plan = self._measure(planner.best, weight, outcome.history[-1].gap)
        else:
            plan = self._measure(network.without_forwarding(Objective(energy_weight=weight)), weight, 0.0)
        if self._on_point is not None:
            self._on_point(plan.point)
        return plan

    def _measure(self, flow: Floats, weight: float | None, gap: float | None) -> _Plan:
        network = self._network
        load = network.layout.load(flow)
        server_w, cloud_w = (float(watts.sum()) for watts in network.watts(flow))
        point = Point(
            energy_weight=weight,
            mean_response_ms=network.mean_response_ms(flow),
            joules_per_request=network.per_request(server_w + cloud_w),
            fog_joules_per_request=server_w / float(load.sum()) if load.any() else None,
            total_w=server_w + cloud_w,
            cloud_share=network.per_request(float(flow[network.layout.cloud].sum())),
            asleep=int((network.power.sleeps & (load == 0)).sum()),
            gap=gap,
        )
        return _Plan(point, flow, point.mean_response_ms, point.joules(self._settings.count))


def _between(low: float, high: float) -> float:
    return math.sqrt(low * high) if low > 0 else high / STRIDE
