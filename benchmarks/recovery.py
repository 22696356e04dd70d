"""Seconds until /v1/plan is within 0.5% of the true optimum after each fault, with default settings.

    python -m benchmarks.recovery [SCENARIO] [--repeats 5]

The optimum is Clarabel's, for the nodes that are up. The clock starts before the fault is made, and
includes that solve. Exits 1 if the slowest recovery from any fault is over its limit.
"""

import argparse
import math
import random
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from statistics import median

from benchmarks.live import LiveNetwork
from fogward import load_scenario
from fogward.scenario.generate import generated_city

PATIENCE_SECONDS = 120
LIMIT_SECONDS = {
    "demand change": 10,
    "SIGKILL of a node": 10,
    "SIGSTOP of a node": 10,
    "coordinator restart": 20,
}


def faults(network, name):
    """Each fault and its repair, with the node `name` as the victim."""
    usual = network.sites[name].arrival_rate
    return {
        "demand change": lambda: network.set_demand(name, 1.5 * usual),
        "demand change back": lambda: network.set_demand(name, usual),
        "SIGKILL of a node": lambda: network.kill(name),
        "the node started again": network.heal,
        "SIGSTOP of a node": lambda: network.freeze(name),
        "SIGCONT": network.heal,
        "coordinator restart": network.restart_coordinator,
    }


def measure(network, repeats):
    """For each fault, rows of seconds until the plan is optimal and until it is in force."""
    if math.isinf(network.await_optimum(time.monotonic(), 5 * PATIENCE_SECONDS)[1]):
        sys.exit(f"FAILED: no first plan. The coordinator said:\n{network.coordinator.log[-3000:]}")
    busiest = sorted(network.sites, key=lambda name: -network.sites[name].arrival_rate)
    seconds, draw = defaultdict(list), random.Random(1)
    for repeat in range(repeats):
        for label, fault in faults(network, busiest[repeat % len(busiest)]).items():
            time.sleep(draw.random())  # so that faults fall anywhere between two heartbeats
            since = time.monotonic()
            fault()
            seconds[label].append(network.await_optimum(since, PATIENCE_SECONDS))
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("scenario", nargs="?", type=Path, help="default: a generated city of 20 sites")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    scenario = load_scenario(options.scenario) if options.scenario else generated_city(20)
    with tempfile.TemporaryDirectory() as scratch, LiveNetwork(scenario, Path(scratch)) as network:
        seconds = measure(network.start(), options.repeats)
    print(f"{len(scenario.sites)} nodes, {options.repeats} repeats, seconds as median (slowest)\n")
    print("| After | Optimal plan | In force at every node | Limit |\n| --- | --- | --- | --- |")
    for label, rows in seconds.items():
        cells = (f"{median(column):.1f} ({max(column):.1f})" for column in zip(*rows, strict=True))
        print(f"| {label} | {' | '.join(cells)} | {LIMIT_SECONDS.get(label, '')} |")
    if missed := [label for label, limit in LIMIT_SECONDS.items() if max(seconds[label])[0] > limit]:
        sys.exit(f"FAILED: too slow after {', '.join(missed)}")


if __name__ == "__main__":
    main()
