"""What to ask of a running cluster: its plan, whether that is optimal, and its metrics."""

import pytest
from prometheus_client.parser import text_string_to_metric_families

import fogward
from coordinator.solver.plan import NodePlan
from fogward.planning.network import Network
from fogward.scenario.model import Links, Scenario
from tests.daemons import fetch, wait_for
from tests.networks.small import small_network


def assert_optimal(plan, scenario):
    network = Network(scenario)
    flow = network.flow_of({name: NodePlan(**node) for name, node in plan["nodes"].items()})
    assert network.layout.sent(flow) == pytest.approx(network.layout.demand)
    assert network.mean_response_ms(flow) == pytest.approx(fogward.solve(scenario).mean_response_ms, rel=2e-3)


def without_east():
    whole = small_network()
    links = Links(whole.links.source[:2], whole.links.target[:2], whole.links.rtt_ms[2:])
    return Scenario("less", (whole.sites[0], whole.sites[2]), links)


def metrics(daemon):
    families = text_string_to_metric_families(fetch(daemon.http_port, "/metrics")[1])
    return {
        (sample.name, *sample.labels.values()): sample.value
        for family in families
        for sample in family.samples
    }


def optimal_plan(cluster, names=None, after=0):
    return wait_for(lambda: (plan := cluster.wait_for_plan(names, after))["status"] == "optimal" and plan)
