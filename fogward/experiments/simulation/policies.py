"""Each policy's settings for a scenario, which the simulator and the live test both use."""

from functools import cached_property
from random import Random
from typing import Literal, get_args

import numpy as np

from coordinator.solver.plan import Flow
from fognode.model.cost import CostCurve
from fognode.model.demand import Demand
from fogward.api import solve
from fogward.experiments.simulation.balancing import Balancing, Tuning, best_balancing, members_of
from fogward.experiments.simulation.engine import Simulation
from fogward.experiments.simulation.paths import Path, Paths, Proxy, paths_of
from fogward.experiments.simulation.proxies import First, LeastConnections, Member, Split
from fogward.experiments.simulation.servers import ServerKind
from fogward.experiments.simulation.workload import Workload
from fogward.planning.network import Network
from fogward.scenario.model import Scenario
from protocol.names import DEFAULT
from protocol.solver.rounds import Objective

Policy = Literal["plan", "split", "leastconn", "first", "local"]
POLICIES: tuple[Policy, ...] = get_args(Policy)
BALANCERS = {"leastconn": LeastConnections, "first": First}


class Policies:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.names = [site.id for site in scenario.sites]
        self.demand = np.array([site.arrival_rate for site in scenario.sites], dtype=float)
        self.caps = CostCurve.of(scenario.sites, Objective()).cap
        rates = np.array([site.service_rate for site in scenario.sites], dtype=float) * (self.caps > 0)
        self._sizes: list[float] = (rates / rates[rates > 0].mean() if rates.any() else rates).tolist()

    def apart(self) -> list["Policies"]:
        """Services share nothing, so each is tuned and simulated alone."""
        return [Policies(own) for own in self.scenario.apart()] if self.scenario.services else [self]

    @property
    def caps_by_server(self) -> dict[str, float]:
        """A server goes by its site's name, and where services are named, by its service's too."""
        return {
            "/".join([name, *(service.name for service in own.scenario.services)]): cap
            for own in self.apart()
            for name, cap in zip(self.names, own.caps.tolist(), strict=True)
        }

    @cached_property
    def _plan(self) -> dict[tuple[str, str], Flow]:
        return {(flow.id, flow.class_name): flow for flow in solve(self.scenario).flows}

    @cached_property
    def _plan_without_forwarding(self) -> dict[tuple[str, str], Flow]:
        network = Network(self.scenario)
        return {
            (flow.id, flow.class_name): flow
            for flow in network.flows(network.without_forwarding(Objective()))
        }

    def shares(self, policy: Policy, paths: Paths, kind: Demand | None = None) -> dict[Path, float]:
        """For `split`, the plan's. For `local`, those of the best plan that uses no link."""
        site = self.scenario.sites[paths.local.source]
        plan = self._plan if policy == "split" else self._plan_without_forwarding
        to = plan[site.id, DEFAULT if kind is None else kind.name].to
        return {
            path: to[self.names[path.target]] / (site if kind is None else kind).arrival_rate
            for path in (paths.local, *paths.links)
            if self.names[path.target] in to
        }

    def members(self, paths: Paths, settings: Balancing) -> list[Member]:
        return members_of(paths, self.scenario.sites, self._sizes, settings)

    def tune(self, policy: Policy, workload: Workload, tuning: Tuning, kind: ServerKind) -> Balancing | None:
        """The settings of a balancer that give `workload` the least mean response, whatever the caps."""

        def trial(settings: Balancing) -> float:
            simulation = Simulation(self.scenario, self.proxies(policy, settings), kind)
            observed = simulation.play(workload)
            return float(observed.response_ms.sum()) + observed.refusals_ms

        return best_balancing(trial, tuning, weighted=policy == "leastconn") if policy in BALANCERS else None

    def proxies(self, policy: Policy, settings: Balancing | None = None, seed: int = 0) -> list[Proxy]:
        """A fresh proxy for each site, under any policy but `plan`. A balancer needs `settings`."""
        everyone, random = paths_of(self.scenario), Random(seed)
        if settings is not None:
            return [BALANCERS[policy](paths, self.members(paths, settings)) for paths in everyone]
        if not self.scenario.services:
            return [Split(paths, {DEFAULT: self.shares(policy, paths)}, random) for paths in everyone]
        return [
            Split(paths, {own.name: self.shares(policy, paths, own) for own in demands}, random)
            for paths, demands in zip(everyone, self.scenario.services[0].demands, strict=True)
        ]
