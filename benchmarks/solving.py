"""The solve in one process: beside a central solver, and as the network grows."""

import time
import tracemalloc

import fogward
from benchmarks.central import central_solve
from benchmarks.sampling import COMPARISON, compared, in_fresh_process, interleaved, print_table
from fogward.scenario.generate import random_network

SMALL, LARGE = 2_000, 20_000
PEER_TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6)


def timed(function, *arguments):
    started = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started, result


def central(networks, repeats):
    """From a loaded scenario to a plan. Clarabel has the loosest tolerance that gives 0.1%."""
    print_table(COMPARISON, (row for scenario in networks for row in beside_clarabel(scenario, repeats)))


def beside_clarabel(scenario, repeats):
    optimum_ms = central_solve(scenario).mean_response_ms
    tolerance = next(
        tolerance
        for tolerance in PEER_TOLERANCES
        if abs(central_solve(scenario, tolerance).mean_response_ms / optimum_ms - 1) <= 0.001
    )
    ours, theirs = interleaved(
        repeats, lambda: timed(fogward.solve, scenario)[0], lambda: timed(central_solve, scenario, tolerance)
    )
    peers = {
        f"CVXPY with Clarabel, tolerance {tolerance:g}": [seconds for seconds, _ in theirs],
        "Clarabel's own share of that": [found.solver_seconds for _, found in theirs],
    }
    return [compared(scenario.name, ours, *peer, "s") for peer in peers.items()]


def cost_of(sites):
    """Milliseconds a round, and the peak of the megabytes that the solve allocates."""
    scenario = random_network(sites, seed=1)
    result = fogward.solve(scenario)
    assert result.status == "optimal"
    tracemalloc.start()
    fogward.solve(scenario)
    return 1000 * result.solve_seconds / result.rounds, tracemalloc.get_traced_memory()[1] / 1e6


def scaling(repeats):
    """Ten times the nodes, each solve in a fresh process."""
    large, small = (
        list(zip(*samples, strict=True))
        for samples in interleaved(
            repeats, lambda: in_fresh_process(cost_of, LARGE), lambda: in_fresh_process(cost_of, SMALL)
        )
    )
    rows = [
        compared(f"{what}, {LARGE:,} nodes", large[k], f"{SMALL:,} nodes", small[k], unit)
        for k, (what, unit) in enumerate((("A round", "ms"), ("Peak memory of the solve", "MB")))
    ]
    print_table(COMPARISON, rows)
