"""Response time against load and energy: for one node, for two, and for the city."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from coordinator.solver.plan import NodePlan
from fogward.experiments.study.city import City
from fogward.experiments.tradeoff.result import Tradeoff
from fogward.experiments.tradeoff.sweep import tradeoff
from fogward.planning.network import Network
from fogward.scenario.model import Links, Scenario
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Objective

# Arrival rates, in service rates. A node that can serve all it gets has nothing to trade.
_LONE_DEMANDS = (1.0, 1.5, 2.0)
_PAIR_DEMANDS = (1.75, 0.25)


class Reading(NamedTuple):
    """One point of a curve of response time against load and energy."""

    processed_per_s: float
    joules_per_frame: float
    response_ms: float


@dataclass(frozen=True)
class LoneNode:
    """The curve of one node that has no neighbour.

    `readings` cover every load; `best` runs from the fastest to the most efficient that is tolerated.
    """

    arrival_rate: float
    readings: list[Reading]
    best: list[Reading]


@dataclass(frozen=True)
class Pair:
    """The response time of two linked nodes, at every pair of loads.

    `response_ms[b, a]` is for `loads[a]` at the busy node and `loads[b]` at the quiet one.
    """

    arrival_rates: tuple[float, ...]
    loads: Floats
    response_ms: Floats
    tradeoff: Tradeoff


def lone_nodes(city: City) -> list[LoneNode]:
    nodes = []
    for share in _LONE_DEMANDS:
        scenario = _small_network(city, (share,))
        network, demand = Network(scenario), scenario.sites[0].arrival_rate
        points = _tradeoff(city, scenario, points=24).without_forwarding.points
        best = [_reading(network, demand * (1 - point.cloud_share)) for point in points]
        nodes.append(LoneNode(demand, [_reading(network, load) for load in _loads(network, 80)], best))
    return nodes


def pair(city: City) -> Pair:
    scenario = _small_network(city, _PAIR_DEMANDS)
    network = Network(scenario)
    (busy, quiet), loads = scenario.sites, _loads(network, 40)

    def response_ms(at_busy: float, at_quiet: float) -> float:
        own = min(at_quiet, quiet.arrival_rate)
        shared = {busy.id: at_busy, quiet.id: at_quiet - own}
        plan = {
            busy.id: NodePlan(shared, busy.arrival_rate - sum(shared.values()), at_busy),
            quiet.id: NodePlan({quiet.id: own}, quiet.arrival_rate - own, at_quiet),
        }
        return network.mean_response_ms(network.flow_of(plan))

    surface = np.array([[response_ms(at_busy, at_quiet) for at_busy in loads] for at_quiet in loads])
    return Pair((busy.arrival_rate, quiet.arrival_rate), loads, surface, _tradeoff(city, scenario, points=16))


def city_tradeoff(city: City, load: float) -> Tradeoff:
    return _tradeoff(city, _powered(city, city.scenario("radius", load)), points=10)


def _tradeoff(city: City, scenario: Scenario, points: int) -> Tradeoff:
    tolerable_ms = city.assumptions.servers.max_response_ms
    return tradeoff(scenario, tolerable_ms=tolerable_ms, points=points, count="fog")


def _powered(city: City, scenario: Scenario) -> Scenario:
    return replace(scenario, sites=tuple(map(city.power.fitted, scenario.sites)))


def _small_network(city: City, shares: tuple[float, ...]) -> Scenario:
    """One or two of the city's servers, linked, with demand at `shares` of their service rate."""
    servers, count = city.assumptions.servers, len(shares)
    sites = servers.sites(
        city.places.only(np.arange(count)), [""] * count, servers.service_rate * np.array(shares)
    )
    links = Links.both_ways(np.array([[0, 1]]), np.array([city.assumptions.link_rule.rtt_ms]))
    return _powered(city, Scenario("small", sites, links if count == 2 else Links()))


def _loads(network: Network, count: int) -> Floats:
    """Loads up to a server's cap, closer together near it, where the response time bends."""
    cap = float(network.local_problem(Objective()).curve.cap[0])
    return cap * (1 - np.linspace(0.97, 0, count) ** 2)


def _reading(network: Network, load: float) -> Reading:
    (site,) = network.sites
    flow = network.flow_of({site.id: NodePlan({site.id: load}, site.arrival_rate - load, load)})
    return Reading(load, float(network.watts(flow)[0].sum()) / load, network.mean_response_ms(flow))
