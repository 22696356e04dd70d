"""Rounds to a certified gap. They do not depend on the machine."""

from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

import fogward
from benchmarks.central import central_solve
from benchmarks.sampling import print_table, spread
from coordinator.solver.options import Options
from fogward.planning.in_process import solve_in_process
from fogward.planning.network import Network
from fogward.scenario.generate import generated_city, random_network

PATIENCE = 2000
RHO_STEPS = [step * 10.0**power for power in range(-2, 2) for step in (1, 2, 5)]

# No default was chosen with these seeds.
UNSEEN_SEEDS = range(70_000, 70_020)
UNSEEN = {
    "Like dense-200": partial(random_network, 200, load=0.8, degree=12, cloud_ms=350),
    "Like mixed-2000": partial(random_network, 2000),
    "Like far-cloud-200": partial(random_network, 200, load=0.85, cloud_ms=1800),
    "8 sites": partial(random_network, 8),
    "A city of 500": partial(generated_city, 500),
    "Demand at a tenth of capacity": partial(random_network, 200, load=0.1),
    "Demand at twice capacity": partial(random_network, 200, load=2),
    "1,000 times slower": partial(random_network, 200, time_scale=1000),
}


def rounds_of(scenario, most=PATIENCE, **options):
    """Infinite if the gap is not reached in `most`."""
    result = fogward.solve(scenario, max_rounds=most, **options)
    return result.rounds if result.status == "optimal" else np.inf


def shown(rounds):
    return f"{rounds:,}" if rounds <= PATIENCE else f"over {PATIENCE:,}"


def best_fixed(scenario):
    """The published method at whichever ρ suits this network best."""
    best, best_rho = np.inf, None
    cloud_ms, demand = np.mean([(site.cloud_rtt_ms, site.arrival_rate) for site in scenario.sites], axis=0)
    scale = 10 ** np.round(np.log10(cloud_ms / demand))  # in the units of ρ
    for rho in scale * np.array(sorted(RHO_STEPS, key=lambda step: abs(np.log(step / 0.5)))):
        if (rounds := rounds_of(scenario, min(best, PATIENCE), rho=rho)) < best:
            best, best_rho = rounds, rho
    return shown(best) + (f" (ρ = {best_rho:,g})" if best_rho else "")


def first_within_one_percent(result, optimum_ms, user_ms):
    near = (r.round for r in result.history if r.mean_response_ms - user_ms <= 1.01 * (optimum_ms - user_ms))
    return next(near, np.inf)


def rounds(networks, _repeats):
    """Each method on each network."""

    def row(scenario):
        default, optimum_ms = rounds_of(scenario), central_solve(scenario).mean_response_ms
        slow = fogward.solve(scenario, algorithm="subgradient", max_rounds=PATIENCE)
        return (
            scenario.name,
            shown(rounds_of(scenario, tolerance=0.01)),
            shown(default),
            shown(rounds_of(scenario, metric="diagonal")),
            best_fixed(scenario),
            shown(first_within_one_percent(slow, optimum_ms, Network(scenario).user_rtt_ms)),
        )

    header = ("Scenario", "To 1%", "To 0.1%", "`diagonal`", "`fixed`, best ρ", "Subgradient")
    print_table(header, map(row, networks))


def unseen(_repeats):
    """The defaults on twenty networks of each kind."""

    def row(kind):
        make = UNSEEN[kind]
        counts = [rounds_of(make(seed)) for seed in UNSEEN_SEEDS]
        return kind, spread(counts), best_fixed(make(UNSEEN_SEEDS[0]))

    print_table(("Networks", "To 0.1%", "`fixed` on the first, best ρ"), map(row, UNSEEN))


def warm(networks, _repeats):
    """Rounds to come within a true 1% after demand changes by a tenth."""
    changes = {"All up": [1.1], "All down": [0.9], "Each up or down": [1.1, 0.9]}

    def row(before, change):
        factors = np.random.default_rng(1).choice(changes[change], len(before.sites))
        sites = zip(before.sites, factors, strict=True)
        after = replace(
            before, sites=tuple(structs.replace(s, arrival_rate=s.arrival_rate * f) for s, f in sites)
        )
        near_ms = 1.01 * (central_solve(after).mean_response_ms - Network(after).user_rtt_ms)
        starts = solve_in_process(Network(before), Options())[0], None
        histories = (solve_in_process(Network(after), Options(), earlier=p)[1].history for p in starts)
        warmed, cold = (next(r.round for r in history if r.cost_ms <= near_ms) for history in histories)
        return before.name, change, warmed, cold

    rows = (row(network, change) for network in networks for change in changes)
    print_table(("Scenario", "Demand", "Warm start", "Cold start"), rows)
