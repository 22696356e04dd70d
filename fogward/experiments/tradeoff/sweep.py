"""Tracing the tradeoff by solving at one weight after another."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from coordinator.solver.options import MAX_WEIGHT, Options, TargetMean
from fognode.model.cost import CostCurve
from fognode.model.site import MAX_POWER, MAX_TIME_MS, Site
from fogward.api import solve
from fogward.experiments.tradeoff.result import TRADEOFF_FORMAT, Count, Frontier, Point, Tradeoff
from fogward.planning.in_process import solve_services
from fogward.planning.problem import Plans, Problem
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.runtime.validation import validated

STRIDE = 4.0  # from one weight to the next, on the way out
STRIDES = 9  # and more for as long as each saves something
CLOSING_SOLVES = 6  # spent on the point where the curve meets the tolerable response time
SAME = 1e-4  # figures closer than this share are one point
TOLERANCE = 1e-4  # of the response time, not of the objective, most of which may be energy
LEAST_TOLERANCE = 1e-6
SEARCH_TOLERANCE = 2e-3  # where servers sleep, a tighter one mostly buys a longer search
ROUNDS = 300  # for each solve


class Settings(Struct, frozen=True):
    """The settings of a tradeoff, with their ranges."""

    tolerable_ms: Annotated[float, Meta(gt=0, le=MAX_TIME_MS, description="milliseconds, such as 500")]
    points: Annotated[int, Meta(ge=2, le=200, description="a number of points from 2 to 200")]
    count: Count
    target_mean_ms: TargetMean | None


def tradeoff(
    scenario: Scenario,
    *,
    tolerable_ms: float = 500.0,
    points: int = 12,
    count: Count | None = None,
    target_mean_ms: float | None = None,
    on_point: Callable[[Point], None] | None = None,
) -> Tradeoff:
    """Response time against energy or price, with and without forwarding, in about `points` plans each.

    `count` is "total" for the joules of servers and cloud over all requests, "fog" for the paper's η (the
    servers' joules over the requests that they serve), or "price". By default it is "total", unless the
    scenario states prices and no power. With `target_mean_ms`, the plan of least energy within it is given
    too. `on_point` is called after each solve.
    Raises InputError for a bad setting, or a scenario with no demand or with nothing to trade.
    """
    problem = Problem(scenario)
    only_prices = problem.has_prices and not problem.draws_power and target_mean_ms is None
    count = count or ("price" if only_prices else "total")
    given = {"tolerable_ms": float(tolerable_ms), "points": points, "target_mean_ms": target_mean_ms}
    settings = validated(given | {"count": count}, Settings)
    if target_mean_ms is not None and count != "total":
        raise InputError(
            f"a target saves the energy of servers and cloud together; leave out --count {count}"
        )
    prices = "cloud_price or serve_price to nodes.csv, or price to links.csv"
    if count == "price" and not problem.has_prices:
        raise InputError(f"a tradeoff against price needs prices, and this scenario has none; add {prices}")
    if count != "price" and not problem.draws_power:
        raise InputError(
            "a tradeoff needs power figures, and this scenario has none; "
            f"add static_w, dynamic_j or cloud_j to nodes.csv. For one against price, add {prices}"
        )
    if not any(site.arrival_rate > 0 for site in scenario.sites):
        raise InputError("a tradeoff needs requests, and every arrival_rate in this scenario is 0")
    alone = _Sweep(scenario, settings, False, on_point).frontier()
    forwarding = _Sweep(scenario, settings, True, on_point)
    return Tradeoff(
        format=TRADEOFF_FORMAT,
        count=count,
        tolerable_ms=settings.tolerable_ms,
        with_forwarding=forwarding.frontier() if len(scenario.links) else alone,
        without_forwarding=alone,
        target_mean_ms=settings.target_mean_ms,
        at_target=None if target_mean_ms is None else forwarding.at_target(),
    )


@dataclass(frozen=True, eq=False)
class _Plan:
    """A point of the curve with its flows, and the two figures that are traded."""

    point: Point
    flows: Plans
    ms: float
    spent: float  # energy or money

    def is_like(self, other: "_Plan") -> bool:
        close = partial(math.isclose, rel_tol=SAME)
        return close(self.ms, other.ms) and close(self.spent, other.spent)


class _Sweep:
    """The search for one frontier, which chooses each next weight from the plans found so far."""

    def __init__(
        self,
        scenario: Scenario,
        settings: Settings,
        forwarding: bool,
        on_point: Callable[[Point], None] | None,
    ) -> None:
        self._scenario, self._settings, self._forwarding = scenario, settings, forwarding
        self._on_point = on_point
        self._problem = Problem(scenario)
        self._plans: dict[float, _Plan] = {}  # by weight

    def frontier(self) -> Frontier:
        fastest = self._plans[0.0] = self._solve(0.0, self._problem, TOLERANCE)
        plans = [fastest]
        if 0 < fastest.spent < math.inf:
            self._go_out((fastest.ms or self._settings.tolerable_ms) / fastest.spent / STRIDE)
            self._close_in()
            self._fill_in()
            plans = self._curve()
        points = [plan.point for plan in plans]
        tolerable = [point for point in points if point.mean_response_ms <= self._settings.tolerable_ms]
        return Frontier(points, points[0], tolerable[-1] if tolerable else None)

    def at_target(self) -> Point | None:
        """The plan that `run` gives for the target, or the same plan where the curve has it already."""
        result = solve(self._scenario, target_mean_ms=self._settings.target_mean_ms)
        if result.target is None or not result.target.met:
            return None
        limit, options = result.target.mean_ms, Options(energy_weight=result.target.energy_weight)
        plan = self._measure(self._problem.per_link(result.flows), options, result.gap)
        known = self._curve() if self._plans else []
        return next((each for each in known if each.is_like(plan) and each.ms <= limit), plan).point

    def _go_out(self, weight: float) -> None:
        least = math.inf
        for stride in range(2 * STRIDES):
            plan = self._add(min(weight * STRIDE**stride, MAX_WEIGHT))
            exhausted = stride + 1 >= STRIDES and plan.spent >= least * (1 - SAME)
            if exhausted or plan.ms > self._settings.tolerable_ms:
                return
            least = min(least, plan.spent)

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
            span_ms, span_spent = curve[-1].ms - curve[0].ms, curve[0].spent - curve[-1].spent
            stretches = [
                (math.hypot((a.ms - b.ms) / span_ms, (a.spent - b.spent) / span_spent), _between(low, high))
                for (low, a), (high, b) in pairwise(sorted(self._plans.items()))
                # Across a jump, as when a server falls asleep, the weights close in and the plans do not.
                if high > 1.1 * low and a.ms <= curve[-1].ms and SAME * a.spent < a.spent - b.spent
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
        for plan in sorted(distinct, key=lambda plan: (plan.ms, plan.spent)):
            if curve and plan.spent >= curve[-1].spent * (1 - SAME):
                continue
            if curve and curve[-1].ms <= limit < plan.ms:
                blend = self._blend(curve[-1], plan)
                return [*curve, blend] if blend and blend.spent < curve[-1].spent else curve
            curve.append(plan)
        return curve

    def _blend(self, within: _Plan, over: _Plan) -> _Plan | None:
        """The mixture of two plans that just meets the tolerable response time, if it keeps every limit."""
        from scipy.optimize import brentq

        def mixed(share: float) -> Plans:
            return [a + share * (b - a) for a, b in zip(within.flows, over.flows, strict=True)]

        problem, limit = self._problem, self._settings.tolerable_ms
        share = brentq(lambda share: problem.mean_response_ms(mixed(share)) - limit, 0, 1, xtol=1e-13)
        flows = mixed(max(share - 1e-9, 0))
        return self._measure(flows, None, None) if problem.allows(flows) else None

    def _add(self, weight: float) -> _Plan:
        near = self._plans[max(known for known in self._plans if known <= weight)]
        tolerance = max(TOLERANCE * near.ms / (near.ms + weight * near.spent), LEAST_TOLERANCE)
        if self._settings.count != "fog":
            plan = self._solve(weight, self._problem, tolerance)
        else:
            plan = self._solve_for_fog(weight, near.spent, tolerance)
        self._plans[weight] = plan
        return plan

    def _solve_for_fog(self, weight: float, joules: float, tolerance: float) -> _Plan:
        """Dinkelbach's device for the ratio η = watts / load: charge η for each request left to the cloud.

        A plan whose own η equals that charge is the fastest of all that are as efficient. A greater
        charge gives a lower η, so each try brackets the charge that is sought.
        """
        low, high, charge = 0.0, min(self._plans[0.0].spent, MAX_POWER), joules
        tried = []
        for _ in range(4 if self._forwarding else 40):
            plan = self._solve(weight, Problem(_with_cloud_energy(self._scenario, charge)), tolerance)
            tried.append((abs(plan.spent - charge), plan))
            if tried[-1][0] <= (0.01 if self._forwarding else 1e-6) * charge:
                break
            low, high = max(low, min(charge, plan.spent)), min(high, max(charge, plan.spent))
            charge = (low + high) / 2
        return min(tried, key=lambda miss: miss[0])[1]

    def _solve(self, weight: float, problem: Problem, tolerance: float) -> _Plan:
        priced = self._settings.count == "price"
        options = Options(cost_weight=weight) if priced else Options(energy_weight=weight)
        objective = options.objective
        if self._forwarding:
            if any(CostCurve.of(each.sites, objective).has_choice.any() for each in problem.networks):
                tolerance = SEARCH_TOLERANCE
            options = msgspec.structs.replace(options, tolerance=tolerance, max_rounds=ROUNDS)
            flows, outcome = solve_services(problem, options)
            plan = self._measure(flows, options, outcome.history[-1].gap)
        else:
            plan = self._measure(problem.without_forwarding(objective), options, 0.0)
        if self._on_point is not None:
            self._on_point(plan.point)
        return plan

    def _measure(self, flows: Plans, options: Options | None, gap: float | None) -> _Plan:
        problem = self._problem
        layouts = [(network.layout, flow) for network, flow in problem.each(flows)]
        served = sum(float(layout.load(flow).sum()) for layout, flow in layouts)
        in_cloud = sum(float(flow[layout.cloud] @ ~layout.classes.refusable) for layout, flow in layouts)
        server_w, cloud_w = (float(watts.sum()) for watts in problem.watts(flows))
        point = Point(
            energy_weight=None if options is None else options.objective.energy_weight,
            cost_weight=None if options is None else options.cost_weight,
            mean_response_ms=problem.mean_response_ms(flows),
            price_per_million=problem.price_per_million(flows),
            joules_per_request=problem.per_request(server_w + cloud_w),
            fog_joules_per_request=server_w / served if served else None,
            total_w=server_w + cloud_w,
            cloud_share=problem.per_request(in_cloud),
            asleep=sum(int(servers.sum()) for servers in problem.asleep(flows)),
            gap=gap,
        )
        return _Plan(point, flows, point.mean_response_ms, point.spent(self._settings.count))


def _with_cloud_energy(scenario: Scenario, joules: float) -> Scenario:
    def charged(sites: tuple[Site, ...]) -> tuple[Site, ...]:
        return tuple(msgspec.structs.replace(site, cloud_j=joules) for site in sites)

    services = tuple(replace(service, sites=charged(service.sites)) for service in scenario.services)
    return replace(scenario, sites=charged(scenario.sites), services=services)


def _between(low: float, high: float) -> float:
    return math.sqrt(low * high) if low > 0 else high / STRIDE
