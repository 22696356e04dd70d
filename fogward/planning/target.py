"""A plan for `target_mean_ms`: the solves that the search on the weight asks for, and their one result."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from msgspec import structs

from coordinator.solver.options import Options
from fognode.model.power import may_sleep
from fognode.model.site import Site
from fogward.planning.problem import Problem
from fogward.planning.result import Result, Target
from fogward.planning.weight_search import States, Trial, WeightSearch
from fogward.scenario.model import Scenario

Solve = Callable[[Problem, Options], Result]

# Rounds times sites, for all the solves that hold servers. A choice: with it, networks of up to 7 sites
# came within 0.7% of the best, and a large network's jumps are a small share of its energy.
BRANCHING_ROUNDS = 40_000


def solve_for_target(problem: Problem, options: Options, solve: Solve, final: Solve | None = None) -> Result:
    """Search with `solve`. If `final` is given, it repeats the chosen solve, and its plan is the result."""
    target_ms, started = options.target_mean_ms, time.perf_counter()
    assert target_ms is not None
    solves = _Solves(problem, options, solve)
    search = WeightSearch(target_ms, solves.trial, solves.may_branch)
    fastest, is_cut_short = search.best, False
    try:
        if fastest.ms <= target_ms:
            search.run()
    except TimeoutError:
        is_cut_short = True
    # A repeat may differ by its rounding or its time limit, and so fall on the wrong side of the target.
    for best in search.ranked():
        result = solves.results[best] if final is None else final(*solves.posed(best.weight, best.held))
        if result.mean_response_ms <= target_ms:
            break
    if best.held:
        # The certificate is of the plans that keep those holds, so it does not prove this one the best.
        result.status = "feasible" if result.status == "optimal" else result.status
        alone = problem.without_forwarding(solves.posed(best.weight, {})[1].objective)
        result.without_forwarding_ms = problem.mean_response_ms(alone)
    if is_cut_short:
        result.status = "time_limit"
    always_on = Problem(_holding(problem.scenario, dict.fromkeys(fastest.states, False)))
    always_on_w = float(np.sum(always_on.watts(problem.per_link(solves.results[fastest].flows))))
    result.solve_seconds = time.perf_counter() - started
    result.target = Target(
        mean_ms=target_ms,
        met=result.mean_response_ms <= target_ms,
        energy_weight=best.weight,
        held=len(best.held),
        always_on_w=always_on_w if problem.draws_power else None,
        solves=len(search.trials),
    )
    return result


class _Solves:
    """The solves of one search, which share its time limit."""

    def __init__(self, problem: Problem, options: Options, solve: Solve) -> None:
        self._problem, self._options, self._solve = problem, options, solve
        self._deadline = time.perf_counter() + (options.time_limit or math.inf)
        self.results: dict[Trial, Result] = {}

    def posed(self, weight: float, held: States) -> tuple[Problem, Options]:
        problem = Problem(_holding(self._problem.scenario, held)) if held else self._problem
        return problem, structs.replace(self._options, target_mean_ms=None, energy_weight=weight)

    def trial(self, weight: float, held: States) -> Trial:
        """Raises TimeoutError once the time is up, though never for the first."""
        problem, options = self.posed(weight, held)
        if self.results and options.time_limit:
            if (left := self._deadline - time.perf_counter()) <= 0:
                raise TimeoutError
            options = structs.replace(options, time_limit=left)
        result = self._solve(problem, options)
        asleep = problem.asleep(problem.per_link(result.flows))
        states = {
            (service, place): bool(asleep[service][place])
            for service, network in enumerate(self._problem.networks)
            for place, site in enumerate(network.sites)
            if may_sleep(site) and site.service_rate > 0
        }
        trial = Trial(weight, held, result.mean_response_ms, result.joules_per_request or 0.0, states)
        self.results[trial] = result
        return trial

    def may_branch(self) -> bool:
        rounds = sum(result.rounds for trial, result in self.results.items() if trial.held)
        return rounds * len(self._problem.names) < BRANCHING_ROUNDS


def _holding(scenario: Scenario, held: States) -> Scenario:
    """The scenario in which these servers have no choice: one may take no work, and another may not sleep."""

    def bound(site: Site, asleep: bool | None) -> Site:
        if asleep is None:
            return site
        return structs.replace(site, max_load=0.0) if asleep else structs.replace(site, can_sleep=False)

    services = tuple(
        replace(own, sites=tuple(bound(site, held.get((at, place))) for place, site in enumerate(own.sites)))
        for at, own in enumerate(scenario.each_service())
    )
    return (
        replace(scenario, services=services)
        if scenario.services
        else replace(scenario, sites=services[0].sites)
    )
