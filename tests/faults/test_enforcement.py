"""A plan is acknowledged only once the proxy has it."""

import pytest

from tests.faults.network import SimulatedNetwork
from tests.networks.small import small_network


@pytest.fixture
def network():
    """East's proxy has confirmed nothing since a plan that sends it work was published."""
    network = SimulatedNetwork(small_network())
    network.proxied = {"east"}
    network.start()
    network.confirm("east", network.routes("east"))
    assert network.run(5, lambda: network.routes("east").version == 1)
    return network


def sent_east(network):
    return network.routes("hub").forward.get("east", 0)


def test_the_gate_to_a_server_opens_as_soon_as_its_proxy_has_made_room(network):
    network.run(3)
    assert sent_east(network) == 0
    network.confirm("east", network.routes("east"))
    assert network.run(0.05, lambda: sent_east(network) > 0)


def test_routes_from_before_the_plan_acknowledge_nothing(network):
    old = network.routes("east")
    network.confirm("east", old)
    network.settle()
    network.change("east", arrival_rate=20.0)
    assert network.run(5, lambda: network.routes("east").version == 2)
    network.confirm("east", old)
    network.run(2)
    assert network.coordinator.rollout.silent(network.now) == ["east"]


def test_routes_that_were_overtaken_while_being_applied_still_count(network):
    applied = network.routes("east")
    network.change("east", arrival_rate=160.0)
    assert network.routes("east") != applied
    network.confirm("east", applied)
    assert network.run(0.05, lambda: sent_east(network) > 0)


def test_a_dead_proxy_holds_up_nobody_and_gets_no_work_until_it_is_back(network):
    network.confirm("east", None)
    network.run(20)
    assert network.routes("hub").forward["west"] > 0
    assert (sent_east(network), network.kinds("slow")) == (0, [])
    network.confirm("east", network.routes("east"))
    assert network.run(0.05, lambda: sent_east(network) > 0)


def test_a_proxy_that_never_confirms_counts_as_dead_after_a_lease(network):
    network.run(60)
    assert network.coordinator.rollout.silent(network.now) == []
    assert network.routes("hub").forward["west"] > 0
    assert (sent_east(network), network.kinds("slow")) == (0, ["east"])
