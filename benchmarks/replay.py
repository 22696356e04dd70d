"""Fogward's rules against HAProxy's own modes on a request trace, simulated.

python -m benchmarks.replay deploy/compose/city TRACE [--size COLUMN]

The trace is fitted to each share of the scenario's demand. The balancers are tuned on the same arrivals.
"""

import argparse
from pathlib import Path

from benchmarks.routing import COLUMNS, scenario_of
from fogward.experiments.simulation.experiment import simulate
from fogward.experiments.simulation.policies import Policies
from fogward.experiments.simulation.replay import replay_of
from fogward.scenario.traces.reader import read_trace

POLICIES = ("plan", "leastconn", "first", "split")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenario", help="a folder, or random:SITES:SEED")
    parser.add_argument("trace", type=Path)
    parser.add_argument("--size", help="the column that service times follow")
    parser.add_argument("--shares", type=float, nargs="+", default=[0.25, 1.0])
    given = parser.parse_args()
    scenario = scenario_of(given.scenario)
    trace = read_trace([given.trace], {"size": given.size} if given.size else None)
    fitted = trace.time[-1] * sum(site.arrival_rate for site in scenario.sites) / len(trace.time)
    print("Each cell: mean ms / p99 ms.\n")
    print(f"| Demand | Spread | {' | '.join(POLICIES)} | plan ÷ better balancer |")
    print("| --- " * (len(POLICIES) + 3) + "|")
    for share in given.shares:
        for spread in ("demand", "shifted"):
            replay = replay_of(trace, scenario, scale=share * fitted, spread=spread)
            policies = Policies(replay.scenario)
            found = {name: simulate(policies, COLUMNS[name], replay) for name in POLICIES}
            cells = (f"{one.mean_response_ms:.1f} / {one.p99_ms:.0f}" for one in found.values())
            best = min(found[name].mean_response_ms for name in ("leastconn", "first"))
            ratio = found["plan"].mean_response_ms / best
            print(f"| {share:g} | {spread} | {' | '.join(cells)} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
