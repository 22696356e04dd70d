"""Daemons under churn: do memory and file descriptors stay flat, and does the plan always recover?

    python -m benchmarks.soak [--nodes 50] [--minutes 10]

Each episode changes a tenth of the demands, kills one node and freezes another, waits for an optimal
plan, heals the faults and waits again. Half of the nodes are never killed, and the coordinator is
restarted only in the first fifth and the last tenth of the run, so that a leak has time to show.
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
from typing import NamedTuple

import psutil

from benchmarks.live import LiveNetwork
from fogward.scenario.generate import generated_city
from tests.daemons import fetch

PATIENCE_SECONDS = 120
MAX_GROWTH_MB = 2.0
MAX_GROWTH_FILES = 1  # an HTTP connection may be closing as the count is taken


class Sample(NamedTuple):
    seconds: float
    rss_mb: float
    files: int


class Soak:
    def __init__(self, network, seconds, seed):
        self.network, self.seconds = network, seconds
        self.samples = defaultdict(list)  # by daemon and process id
        self.recoveries, self.restarts = [], 0
        self._random = random.Random(seed)
        self._usual = {name: site.arrival_rate for name, site in network.sites.items()}
        self._mortal = list(network.nodes)[1::2]

    def run(self):
        """False as soon as a plan fails to recover."""
        if math.isinf(self.network.await_optimum(time.monotonic(), 5 * PATIENCE_SECONDS)[1]):
            return False
        started, reported = time.monotonic(), -math.inf
        print("minute  episodes  coordinator MB  files  largest node MB  files")
        while True:
            elapsed = time.monotonic() - started
            hub, *nodes = self._sample(elapsed)
            if elapsed >= min(reported + self.seconds / 10, self.seconds):
                reported = elapsed
                print(
                    f"{elapsed / 60:6.1f}  {len(self.recoveries) // 2:8}  {hub.rss_mb:14.1f}  {hub.files:5}  "
                    f"{max(n.rss_mb for n in nodes):15.1f}  {max(n.files for n in nodes):5}",
                    flush=True,
                )
            if elapsed >= self.seconds:
                return True
            self._disturb(restart=not 0.2 < elapsed / self.seconds < 0.9)
            if not self._recover():
                return False
            self.network.heal()
            if not self._recover():
                return False

    def _disturb(self, restart):
        network, draw = self.network, self._random
        for name in draw.sample(network.up, math.ceil(len(network.up) / 10)):
            network.set_demand(name, round(self._usual[name] * draw.uniform(0.5, 1.5), 1))
        network.freeze(draw.choice(network.up))
        time.sleep(draw.uniform(0, 0.6))  # so that the kill falls before, during or after the solve
        network.kill(draw.choice([name for name in self._mortal if name not in network.frozen]))
        if restart:
            network.restart_coordinator()
            self.restarts += 1

    def _recover(self):
        self.recoveries.append(self.network.await_optimum(time.monotonic(), PATIENCE_SECONDS)[1])
        return math.isfinite(self.recoveries[-1])

    def _sample(self, elapsed):
        """Taken with every node up, so that each sample should see the same connections."""
        for name, daemon in {"coordinator": self.network.coordinator, **self.network.nodes}.items():
            process = psutil.Process(daemon.process.pid)
            sample = Sample(elapsed, process.memory_info().rss / 1e6, process.num_fds())
            self.samples[name, process.pid].append(sample)
            fetch(daemon.http_port, "/metrics")
            yield sample


def growth(samples):
    """The rise in megabytes and in descriptors from the second quarter of a process's life to the last."""
    quarter = max(1, len(samples) // 4)
    early, late = samples[quarter : 2 * quarter], samples[-quarter:]
    return (
        median(s.rss_mb for s in late) - median(s.rss_mb for s in early),
        median(s.files for s in late) - median(s.files for s in early),
    )


def report_growth(soak):
    """Whether the processes that lived through half of the run stayed flat."""
    groups = {"coordinator": [], "node": []}
    for (name, _), samples in soak.samples.items():
        if samples[-1].seconds - samples[0].seconds >= soak.seconds / 2:
            groups["coordinator" if name == "coordinator" else "node"].append(growth(samples))
    if not all(groups.values()):
        print("too few samples to judge: run for longer")
        return False
    flat = True
    for kind, rises in groups.items():
        megabytes, files = map(max, zip(*rises, strict=True))
        print(f"{kind}, worst of {len(rises)} long-lived: {megabytes:+.2f} MB, {files:+g} descriptors")
        flat &= megabytes <= MAX_GROWTH_MB and files <= MAX_GROWTH_FILES
    return flat


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--nodes", type=int, default=50)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path, metavar="DIR", help="leave the settings and logs here")
    options = parser.parse_args()
    if options.nodes < 4:
        parser.error("--nodes must be at least 4")
    scenario = generated_city(options.nodes, options.seed)
    with (
        tempfile.TemporaryDirectory() as scratch,
        LiveNetwork(scenario, options.keep or Path(scratch), node_http=True) as network,
    ):
        soak = Soak(network.start(), 60 * options.minutes, options.seed)
        if not soak.run():
            sys.exit(
                f"FAILED: the plan did not recover. The coordinator said:\n{network.coordinator.log[-3000:]}"
            )
    waits = soak.recoveries
    print(f"{len(waits) // 2} episodes, {soak.restarts} with a coordinator restart")
    print(f"an optimal plan was in force after {median(waits):.1f} s (median), {max(waits):.1f} s at most")
    if not report_growth(soak):
        sys.exit(f"FAILED: the limits are {MAX_GROWTH_MB:g} MB and {MAX_GROWTH_FILES} descriptor")
    print("flat")


if __name__ == "__main__":
    main()
