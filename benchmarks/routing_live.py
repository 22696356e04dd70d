"""Fogward's rules against HAProxy's own modes, over real HTTP. Run it on a quiet machine.

python -m benchmarks.routing_live deploy/compose/city --slow 5 --seconds 60 --seeds 1 2 3
"""

import argparse
import asyncio

from benchmarks.routing import cell
from fogward import load_scenario
from fogward.experiments.loadtest.trial import LoadTest, Trial
from fogward.experiments.simulation.policies import POLICIES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("--slow", type=float, default=5)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--policies", nargs="+", choices=POLICIES, default=["plan", "leastconn", "first"])
    given = parser.parse_args()
    scenario = load_scenario(given.scenario)
    print("Each cell: mean ms / p99 ms / the highest load over its cap.\n")
    print(f"| Seed | {' | '.join(given.policies)} | Errors |")
    print("| --- " * (len(given.policies) + 2) + "|")
    for seed in given.seeds:
        trials = [Trial(policy=p, slow=given.slow, seconds=given.seconds, seed=seed) for p in given.policies]
        findings = [asyncio.run(LoadTest(scenario, trial).run()) for trial in trials]
        cells = [cell(finding.summary) + " (machine busy)" * bool(finding.warnings) for finding in findings]
        print(f"| {seed} | {' | '.join(cells)} | {sum(f.summary.errors for f in findings)} |", flush=True)


if __name__ == "__main__":
    main()
