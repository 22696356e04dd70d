"""A solve with no messages: every node's subproblem in one batch, through the functions that nodes use."""

import time
from collections.abc import Callable, Sequence

import numpy as np

from coordinator.solver.combined import combined_round, combined_status
from coordinator.solver.options import Options
from coordinator.solver.planner import Planner
from coordinator.solver.termination import Progress, Termination
from fognode.model.standalone import price_hint
from fogward.planning.network import Network
from fogward.planning.problem import Plans, Problem
from fogward.planning.result import Outcome

OnRound = Callable[[Progress], None]


class _Solve:
    """The solve of one service. With `earlier`, a planner of the same nodes, the start is warm."""

    def __init__(self, network: Network, options: Options, earlier: Planner | None = None) -> None:
        self._problem = network.local_problem(options.objective)
        self.planner = Planner(network.layout, price_hint(network.sites, options.objective), options)
        if earlier is not None:
            self.planner.resume(earlier, np.arange(network.layout.nodes))
        self.termination = Termination(len(network.sites), network.total_demand, options)

    def run_round(self, started: float) -> None:
        totals = self.planner.absorb(self._problem.answer(self.planner.query()))
        self.planner.follow(self.termination.review(totals, time.perf_counter() - started))


def solve_in_process(
    network: Network, options: Options, on_round: OnRound | None = None, earlier: Planner | None = None
) -> tuple[Planner, Outcome]:
    """Plan one service. The plan is the planner's `best`."""
    solve = _Solve(network, options, earlier)
    return solve.planner, _run([solve], [network.total_demand], on_round)


def solve_services(
    problem: Problem, options: Options, on_round: OnRound | None = None
) -> tuple[Plans, Outcome]:
    """Plan every service. They take turns, so that each round has a certificate for the whole."""
    solves = [_Solve(network, options) for network in problem.networks]
    outcome = _run(solves, [network.total_demand for network in problem.networks], on_round)
    return [solve.planner.best for solve in solves], outcome


def _run(solves: Sequence[_Solve], demands: Sequence[float], on_round: OnRound | None) -> Outcome:
    histories = [solve.termination.history for solve in solves]
    history: list[Progress] = []
    started = time.perf_counter()
    while running := [solve for solve in solves if solve.termination.status is None]:
        for solve in running:
            solve.run_round(started)
        history.append(combined_round(len(history) + 1, histories, demands))
        if on_round is not None:
            on_round(history[-1])
    status = combined_status(filter(None, (solve.termination.status for solve in solves)))
    return Outcome(status, history, time.perf_counter() - started)
