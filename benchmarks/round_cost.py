"""The coordinator's processor time for a node in a round, beside the release's.

    python -m benchmarks.round_cost [--nodes 600 2000] [--repeats 5]

The two take turns on the same generated network, over real sockets, with the nodes sharing eight
processes. The time is that of the whole process, ZeroMQ's thread and its encryption included.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.sampling import COMPARISON, compared, interleaved, print_table
from fogward.scenario.generate import random_network
from fogward.scenario.writer import write_scenario
from tests.compatibility.release import RELEASES, unpack_release

RELEASE = RELEASES[0]

# Run within each tree, so it uses only what both have.
MEASURE = """
import sys, fogward
from benchmarks.processes import watched_run
scenario = fogward.load_scenario(sys.argv[1])
seconds = watched_run(scenario, processes=8).coordinator_cpu_at
print(1e6 * (seconds[-1] - seconds[0]) / (len(seconds) - 1) / len(scenario.sites))
"""


def microseconds(tree, scenario):
    command, environment = [sys.executable, "-c", MEASURE, scenario], os.environ | {"PYTHONPATH": str(tree)}
    return float(subprocess.check_output(command, cwd=tree, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, nargs="+", default=[600, 2000])
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        trees = Path(__file__).resolve().parents[1], Path(scratch, "release")
        if not unpack_release(RELEASE, trees[1]):
            sys.exit(f"this needs git, and a clone that has commit {RELEASE}")

        def row(nodes):
            write_scenario(random_network(nodes, seed=1), scenario := Path(scratch, str(nodes)))
            ours, theirs = interleaved(options.repeats, *(partial(microseconds, t, scenario) for t in trees))
            return compared(f"{nodes:,} nodes", ours, f"Commit {RELEASE}", theirs, "µs")

        print_table(COMPARISON, map(row, options.nodes))


if __name__ == "__main__":
    main()
