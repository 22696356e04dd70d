"""Fogward's routing against HAProxy's own modes, simulated. The figures do not depend on the machine.

python -m benchmarks.routing deploy/compose/city random:50:102 [--burstiness 2] [--service-cv 2]
"""

import argparse
from unittest.mock import patch

from msgspec import structs

from fogward import Scenario, load_scenario
from fogward.experiments.simulation.experiment import Experiment, simulate
from fogward.experiments.simulation.nodes import Nodes
from fogward.experiments.simulation.policies import Policies
from fogward.experiments.simulation.summary import Summary
from fogward.scenario.generate import random_network

COLUMNS = {
    "plan": Experiment(policy="plan"),
    "leastconn": Experiment(policy="leastconn"),
    "first": Experiment(policy="first"),
    "first, plain": Experiment(policy="first", tuning="plain"),
    "split": Experiment(policy="split"),
}


def scenario_of(name: str) -> Scenario:
    kind, *numbers = name.split(":")
    return random_network(int(numbers[0]), int(numbers[1])) if kind == "random" else load_scenario(name)


def without_a_plan(policies: Policies, experiment: Experiment) -> Summary:
    """The nodes go by load reports alone, as they do with no coordinator."""
    with patch.object(Nodes, "_plan"):
        return simulate(policies, experiment)


def cell(summary: Summary) -> str:
    return f"{summary.mean_response_ms:.1f} / {summary.p99_ms:.0f} / {summary.worst_load_share:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="+", help="a folder, or random:SITES:SEED")
    parser.add_argument("--surges", type=float, nargs="+", default=[1.0, 1.2])
    parser.add_argument("--burstiness", type=float, default=1.0)
    parser.add_argument("--service-cv", type=float, default=1.0)
    given = parser.parse_args()
    print("Each cell: mean ms / p99 ms / the highest load over its cap.\n")
    print(
        f"| Network | Demand | {' | '.join(COLUMNS)} | plan ÷ better of two | plan ÷ plain | plan ÷ no plan |"
    )
    print("| --- " * (len(COLUMNS) + 5) + "|")
    for scenario in map(scenario_of, given.scenarios):
        policies = Policies(scenario)
        for surge in given.surges:
            demand = {"surge": surge, "burstiness": given.burstiness, "service_cv": given.service_cv}
            found = {
                name: simulate(policies, structs.replace(how, **demand)) for name, how in COLUMNS.items()
            }
            mean = {name: summary.mean_response_ms for name, summary in found.items()}
            unplanned = without_a_plan(policies, Experiment(**demand)).mean_response_ms
            rivals = min(mean["leastconn"], mean["first"]), mean["first, plain"], unplanned
            cells = [*map(cell, found.values()), *(f"{mean['plan'] / rival:.3f}" for rival in rivals)]
            print(f"| {scenario.name} | {surge:g} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
