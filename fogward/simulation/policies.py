"""Each policy's settings for a scenario, which the simulator and the live test both use."""

from collections.abc import Mapping
from functools import cached_property
from random import Random
from typing import Literal, get_args

import numpy as np

from coordinator.plan import NodePlan, by_name
from fognode.curve import Curve
from fognode.proxy.rules import Rules, rules_for
from fognode.routes import Routes
from fogward.api import solve
from fogward.network import Network
from fogward.scenario.model import Scenario
from fogward.simulation.balancing import Balancing, Tuning, best_balancing, members_of
from fogward.simulation.engine import Path, Paths, Proxy, paths_of, play
from fogward.simulation.proxies import First, LeastConnections, Member, Priced, Split
from fogward.simulation.workload import Workload
from protocol.rounds import Objective

Policy = Literal["plan", "split", "leastconn", "first", "local"]
POLICIES: tuple[Policy, ...] = get_args(Policy)
BALANCERS = {"leastconn": LeastConnections, "first": First}


class Policies:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.names = [site.id for site in scenario.sites]
        self.demand = np.array([site.arrival_rate for site in scenario.sites], dtype=float)
        self.caps = Curve.of(scenario.sites, Objective()).cap
        rates = np.array([site.service_rate for site in scenario.sites], dtype=float) * (self.caps > 0)
        self._sizes: list[float] = (rates / rates[rates > 0].mean() if rates.any() else rates).tolist()

    @cached_property
    def _plan(self) -> Mapping[str, NodePlan]:
        return solve(self.scenario).nodes

    @cached_property
    def _plan_without_forwarding(self) -> Mapping[str, NodePlan]:
        network = Network(self.scenario)
        return by_name(network.layout, self.names, network.without_forwarding(Objective()))

    @cached_property
    def rules(self) -> list[Rules]:
        """What each node would tell its proxy."""
        inflow: dict[str, dict[str, float]] = {name: {} for name in self.names}
        for source, plan in self._plan.items():
            for server in plan.to.keys() - {source}:
                inflow[server][source] = plan.to[server]
        found = []
        for site, paths in zip(self.scenario.sites, paths_of(self.scenario), strict=True):
            forward = dict(self._plan[site.id].to)
            routes = Routes(
                mode="planned",
                version=1,
                arrival_rate=site.arrival_rate,
                local=forward.pop(site.id, 0.0),
                forward=forward,
                cloud=self._plan[site.id].cloud,
                inflow=inflow[site.id],
                price_ms=0.0,
            )
            rtt_ms = {self.names[link.target]: 1000 * link.rtt for link in paths.links}
            found.append(rules_for(site, routes, rtt_ms, Objective()))
        return found

    def shares(self, policy: Policy, paths: Paths) -> dict[Path, float]:
        """For `split`, the plan's. For `local`, those of the best plan that uses no link."""
        site = self.scenario.sites[paths.local.source]
        to = (self._plan if policy == "split" else self._plan_without_forwarding)[site.id].to
        return {
            path: to[self.names[path.target]] / site.arrival_rate
            for path in (paths.local, *paths.links)
            if self.names[path.target] in to
        }

    def members(self, paths: Paths, settings: Balancing) -> list[Member]:
        return members_of(paths, self.scenario.sites, self._sizes, settings)

    def tune(self, policy: Policy, workload: Workload, tuning: Tuning) -> Balancing | None:
        """The settings of a balancer that give `workload` the least mean response, whatever the caps."""

        def trial(settings: Balancing) -> float:
            return float(play(self.scenario, self.proxies(policy, settings), workload).response_ms.sum())

        return best_balancing(trial, tuning, weighted=policy == "leastconn") if policy in BALANCERS else None

    def proxies(self, policy: Policy, settings: Balancing | None = None, seed: int = 0) -> list[Proxy]:
        """A fresh proxy for each site. A balancer needs `settings`."""
        everyone, random = paths_of(self.scenario), Random(seed)
        if settings is not None:
            return [BALANCERS[policy](paths, self.members(paths, settings)) for paths in everyone]
        if policy == "plan":
            return [
                Priced(paths, rules, self.names) for paths, rules in zip(everyone, self.rules, strict=True)
            ]
        return [Split(paths, self.shares(policy, paths), random) for paths in everyone]
