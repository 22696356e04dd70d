"""Real daemons, the faults that can be done to them, and their plan judged against the truth."""

import math
import signal
import time
from collections import Counter

import numpy as np
from msgspec import structs

from benchmarks.central import central_solve
from fogward import Scenario
from fogward.scenario.model import Links
from tests.daemons import Cluster

TOLERANCE = 0.005
SLACK = 1e-6


class LiveNetwork(Cluster):
    """A cluster with default settings that knows what is true of it: who is up, and with what demand."""

    def __init__(self, scenario, folder, **settings):
        super().__init__(scenario, folder, **settings)
        self.sites = {site.id: site for site in scenario.sites}
        self.killed, self.frozen = set(), set()
        names, links = list(self.sites), scenario.links
        ends = zip(links.source.tolist(), links.target.tolist(), links.rtt_ms.tolist(), strict=True)
        self._rtt_ms = {(names[source], names[target]): rtt_ms for source, target, rtt_ms in ends}

    @property
    def up(self):
        return [name for name in self.sites if name not in self.killed | self.frozen]

    def set_demand(self, name, arrival_rate):
        self.sites[name] = structs.replace(self.sites[name], arrival_rate=arrival_rate)
        self.nodes[name].set(arrival_rate=arrival_rate)

    def kill(self, name):
        self.killed.add(name)
        self.nodes[name].stop()

    def freeze(self, name):
        self.frozen.add(name)
        self.nodes[name].process.send_signal(signal.SIGSTOP)

    def restart_coordinator(self):
        self.coordinator.stop()
        self.coordinator.start()

    def heal(self):
        while self.killed:
            self.nodes[self.killed.pop()].start()
        while self.frozen:
            self.nodes[self.frozen.pop()].process.send_signal(signal.SIGCONT)

    def await_optimum(self, since, patience_seconds):
        """Seconds from `since` until /v1/plan is within TOLERANCE of the optimum, and until it is in force.

        Either is infinite if patience ran out first.
        """
        optimum_ms, planned = self._optimum_ms(), math.inf
        while (elapsed := time.monotonic() - since) < patience_seconds:
            plan = self.coordinator.get("/v1/plan")
            if plan and self._response_ms(plan["nodes"]) <= (1 + TOLERANCE) * optimum_ms:
                elapsed = time.monotonic() - since
                planned = min(planned, elapsed)
                if plan["in_force"]:
                    return planned, elapsed
            time.sleep(0.05)
        return planned, math.inf

    def _optimum_ms(self):
        position = {name: k for k, name in enumerate(self.up)}
        rows = [
            (position[source], position[target], rtt_ms)
            for (source, target), rtt_ms in self._rtt_ms.items()
            if source in position and target in position
        ]
        source, target, rtt_ms = np.array(rows).reshape(-1, 3).T
        links = Links(source.astype(np.intp), target.astype(np.intp), rtt_ms)
        sites = tuple(self.sites[name] for name in position)
        return central_solve(Scenario("up", sites, links)).mean_response_ms

    def _response_ms(self, plan):
        """Infinite unless the plan places the present demand of just the nodes that are up, within caps."""
        if plan.keys() != set(self.up):
            return math.inf
        total_ms, load = 0.0, Counter()
        for name, row in plan.items():
            site = self.sites[name]
            if not math.isclose(sum(row["to"].values()) + row["cloud"], site.arrival_rate, rel_tol=SLACK):
                return math.inf
            load.update(row["to"])
            total_ms += site.user_rtt_ms * site.arrival_rate + site.cloud_rtt_ms * row["cloud"]
            total_ms += sum(rate * self._rtt_ms[name, to] for to, rate in row["to"].items() if to != name)
        for name, rate in load.items():
            site = self.sites[name]
            if rate >= site.service_rate or (
                site.max_load is not None and rate > site.max_load * (1 + SLACK)
            ):
                return math.inf
            total_ms += 1000 * rate / (site.service_rate - rate)
        return total_ms / sum(self.sites[name].arrival_rate for name in plan)
