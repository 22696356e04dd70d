"""Fogward's nodes in the simulator: the daemon's own learning and routing, with an instant planner."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from coordinator.solver.plan import NodePlan
from fognode.config.stated import FIRST_GUESSES, Stated
from fognode.control.routes import Routes
from fognode.model.measurements import Destination, Sample, Stats, Tier
from fognode.routing.configure import runtime_config
from fognode.routing.runtime_config import REPORT_SECONDS, RuntimeConfig
from fognode.routing.state import READ_SECONDS, RoutingState
from fogward.api import solve
from fogward.experiments.simulation.engine import Simulation
from fogward.experiments.simulation.paths import paths_of
from fogward.experiments.simulation.proxies import Priced
from fogward.experiments.simulation.servers import ServerKind
from fogward.experiments.simulation.workload import Workload
from fogward.scenario.model import Scenario
from protocol.solver.rounds import Objective

# On a slow network the nodes' periods are stretched, until a site gets this many requests in each on average.
REQUESTS_PER_READING = 10
READINGS_PER_PLAN = 3


class Nodes:
    """With `learn`, a node is told only its limits and its links' delays, and plans follow what it learns."""

    def __init__(self, scenario: Scenario, learn: bool) -> None:
        self._scenario, self._learn = scenario, learn
        self._names = names = [site.id for site in scenario.sites]
        self.states: list[RoutingState] = []
        self._proxies: list[Priced] = []
        (service,) = scenario.each_service()
        for site, demands, paths in zip(scenario.sites, service.demands, paths_of(scenario), strict=True):
            guesses = FIRST_GUESSES if learn and site.service_rate else {}
            rtt_ms: dict[str, float | None] = {names[link.target]: 1000 * link.rtt for link in paths.links}
            stated = Stated(structs.replace(site, **guesses), frozenset(guesses), rtt_ms, demands=demands)
            self.states.append(RoutingState(stated, 0.0))
            self._proxies.append(Priced(paths, names, demands))
        self._planned: Scenario | None = None
        self.plans = 0

    def simulation(self, kind: ServerKind, workload: Workload) -> Simulation:
        simulation = Simulation(self._scenario, self._proxies, kind)
        for site, (state, own) in enumerate(zip(self.states, self._scenario.sites, strict=True)):
            if self._learn or workload.details or any(each.deadline_ms for each in state.stated.demands):
                way = max(own.cloud_rtt_ms / 1000 - workload.cloud_work, 0.0)
                state.upstreams[Tier.CLOUD].distance.add_probe(way)
                self._proxies[site].report = partial(self._report, site)
        each_second = len(workload.time) / workload.end / len(self.states)
        stretch = max(REQUESTS_PER_READING / (each_second * READ_SECONDS), 1.0) if each_second else np.inf
        for period, action in (
            (READINGS_PER_PLAN * READ_SECONDS, self._plan),
            (READ_SECONDS, self._read),
            (REPORT_SECONDS, self._check_health),
        ):
            for time in [0.0, *np.arange(0, workload.end, min(stretch * period, workload.end))[1:].tolist()]:
                simulation.events.at(time, action, None)
        return simulation

    def _report(self, site: int, sample: Sample, now: float) -> None:
        if self.states[site].take(sample, now):
            self._steer(site, now)

    def _read(self, _: None, now: float) -> None:
        for site, (state, proxy) in enumerate(zip(self.states, self._proxies, strict=True)):
            sent: dict[Destination, int] = {self._names[link.target]: link.sent for link in proxy.links}
            sent[Tier.LOCAL] = proxy.local.sent
            sent[Tier.CLOUD] = proxy.to_cloud
            stats = Stats("", proxy.arrivals, sent, frozenset({*sent, Tier.CLOUD}), proxy.local.open)
            told: dict[Destination, RuntimeConfig] = {
                self._names[link.target]: self._proxies[link.target].rule.config for link in proxy.links
            }
            capacities = {to: own.capacity for to, own in told.items() if own.capacity}
            state.read(
                stats._replace(capacities=capacities, mixes={to: told[to].own_mix for to in told}), now
            )
            self._steer(site, now)

    def _steer(self, site: int, now: float) -> None:
        self._proxies[site].rule.configure(runtime_config(self.states[site], now))

    def _check_health(self, _: None, now: float) -> None:
        for proxy in self._proxies:
            for link in proxy.links:
                proxy.check(link, self._proxies[link.target], now)

    def _plan(self, _: None, now: float) -> None:
        sites = tuple(state.planned_site for state in self.states)
        if self._planned is None or sites != self._planned.sites:
            self._planned, self.plans = replace(self._scenario, sites=sites), self.plans + 1
            self._planned = replace(
                self._planned, services=tuple(replace(own, sites=sites) for own in self._scenario.services)
            )
            for state, routes in zip(self.states, routes_of(solve(self._planned).nodes), strict=True):
                state.follow(routes, Objective(), True, now)


def routes_of(plan: Mapping[str, NodePlan]) -> list[Routes]:
    """Each site's part of a plan that is wholly in force."""
    inflow: dict[str, dict[str, float]] = {name: {} for name in plan}
    for source, own in plan.items():
        for server in own.to.keys() - {source}:
            inflow[server][source] = own.to[server]
    return [
        Routes(
            mode="planned",
            version=1,
            arrival_rate=sum(own.to.values()) + own.cloud,
            local=own.to.get(name, 0.0),
            forward={server: rate for server, rate in own.to.items() if server != name},
            cloud=own.cloud,
            inflow=inflow[name],
            price_ms=0.0,
        )
        for name, own in plan.items()
    ]
