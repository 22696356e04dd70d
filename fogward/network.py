"""A scenario as the maths sees it, with every node's private values in one place."""

from collections.abc import Mapping

import numpy as np

from coordinator.plan import NodePlan
from fognode.power import Power, draws_power, has_power_figures
from fognode.servers import Servers, stand_alone_load
from fogward.scenario.model import Scenario
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.rounds import Layout, Objective


class Network:
    def __init__(self, scenario: Scenario) -> None:
        self.sites = scenario.sites
        self.names = [site.id for site in self.sites]
        demand = np.array([site.arrival_rate for site in self.sites], dtype=float)
        self.total_demand = float(demand.sum())
        self.layout = Layout(demand, scenario.links.source, scenario.links.target)
        self._rtt_ms = np.append(scenario.links.rtt_ms, 0.0)[self.layout.origin]
        self.power = Power.of(self.sites)
        self.has_power_figures = any(map(has_power_figures, self.sites))
        self._delays = self.servers(Objective())
        self.user_rtt_ms = self.per_request(sum(site.arrival_rate * site.user_rtt_ms for site in self.sites))

    def servers(self, objective: Objective) -> Servers:
        """Every node's private side. Raises InputError if `objective` weighs energy and none is stated."""
        self.check(objective)
        return Servers(self.sites, self.layout, self._rtt_ms, objective, self.total_demand)

    def check(self, objective: Objective) -> None:
        if objective.energy_weight > 0 and not any(map(draws_power, self.sites)):
            raise InputError(
                "an energy weight needs power figures, and this scenario has none; "
                "add static_w, dynamic_j or cloud_j to nodes.csv, or leave the weight out"
            )

    def per_request(self, total: float) -> float:
        return total / self.total_demand if self.total_demand > 0 else 0.0

    def mean_response_ms(self, flow: Floats) -> float:
        return self.user_rtt_ms + self.per_request(1000 * float(self._delays.judge(flow)[1].sum()))

    def allows(self, flow: Floats) -> bool:
        """Whether a plan keeps every server within its limits."""
        return bool(np.isfinite(self._delays.judge(flow)[0]).all())

    def watts(self, flow: Floats) -> tuple[Floats, Floats]:
        """What each site's server draws under a plan, and what the cloud draws for that site."""
        return self.power.draw_w(self.layout.load(flow)), self.power.cloud_j * flow[self.layout.cloud]

    def without_forwarding(self, objective: Objective) -> Floats:
        """The plan in which each site chooses only between its own server and the cloud."""
        layout = self.layout
        local = stand_alone_load(self.sites, objective, self.total_demand)
        flow: Floats = np.where(layout.source == layout.owner, local[layout.owner], 0.0)
        flow[layout.cloud] = layout.demand - local
        return flow

    def flow_of(self, plan: Mapping[str, NodePlan]) -> Floats:
        """The per-link form of a plan that is given by name."""
        names, layout = self.names, self.layout
        ends = zip(layout.source.tolist(), layout.owner.tolist(), strict=True)
        flow = np.array([plan[names[source]].to.get(names[server], 0.0) for source, server in ends])
        flow[layout.cloud] = [plan[name].cloud for name in names]
        return flow
