"""The sleep search against trying every set of servers, on random networks of up to 10 nodes.

    python -m benchmarks.energy_search

Every plan is audited against every limit. Exits 1 if a bound passes the optimum or a plan is 3% over it.
"""

import argparse
import sys
from functools import partial

import numpy as np

import fogward
from benchmarks.energy_reference import audited_objective_ms, exhaustive_optimum_ms, powered_network

SIZES = (3, 5, 8, 10, 10)
WEIGHTS = (0, 10, 100, 300, 1000, 10_000)
METHODS = {
    "ADMM-VS, in one process": fogward.solve,
    "ADMM-VS, a process a node": fogward.run_cluster,
    "Sealed": partial(fogward.solve, privacy="sealed"),
    "Subgradient": partial(fogward.solve, algorithm="subgradient"),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--networks", type=int, default=90)
    parser.add_argument("--seed", type=int, default=3000, help="of the first network")
    arguments = parser.parse_args()
    rows = {name: [] for name in METHODS}
    for seed in range(arguments.seed, arguments.seed + arguments.networks):
        weight = WEIGHTS[seed % len(WEIGHTS)]
        floors = (0, 0.3, 0.8)[seed // len(WEIGHTS) % 3] if weight else 0.8
        scenario = powered_network(SIZES[seed % len(SIZES)], seed, floors=floors)
        optimum = exhaustive_optimum_ms(scenario, weight)
        for name, solve in METHODS.items():
            result = solve(scenario, energy_weight=weight)
            excess = audited_objective_ms(scenario, result, weight) / optimum - 1
            if excess > 0.03:
                print(f"{name}, seed {seed}: {excess:.1%} over the optimum", file=sys.stderr)
            false_bound = result.lower_bound_ms > optimum * (1 + 1e-6)
            rows[name].append((excess, false_bound, result.status == "optimal", result.rounds))

    print("| Method | Excess, mean / worst | False bounds | Proved `optimal` | Rounds, median / most |")
    print("| --- | --- | --- | --- | --- |")
    failed = False
    for name, measured in rows.items():
        excess, false_bounds, proved, rounds = np.array(measured).T
        failed |= excess.max() > 0.03 or false_bounds.any()
        print(
            f"| {name} | {excess.mean():.2%} / {excess.max():.2%} | {false_bounds.sum():.0f} "
            f"| {proved.sum():.0f} of {len(proved)} | {np.median(rounds):.0f} / {rounds.max():.0f} |"
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
