"""Planning while nodes come and go, and with nodes that are far away."""

from functools import partial

import pytest

from coordinator.solver.options import Options
from fogward.scenario.generate import generated_city
from protocol.messages import Ask
from tests.faults.network import SimulatedNetwork
from tests.networks.small import small_network


def restart_in_turn(network, pause, down):
    """Restart every node, one after another. Gives the plans that were published meanwhile."""
    plans = {}
    for turn, name in enumerate(network.nodes):
        network.at(network.now + turn * pause, partial(network.stop_node, name))
        network.at(network.now + turn * pause + down, partial(network.start_node, name))
    before, end = network.coordinator.published.version, network.now + len(network.nodes) * pause
    while network.now < end - 0.05:
        network.run(0.05)
        plans[network.coordinator.published.version] = network.coordinator.published
    return [plan for version, plan in plans.items() if version > before]


@pytest.mark.parametrize(
    ("privacy", "sites", "delay", "pause"),
    [
        ("standard", 14, 0.12, 0.8),
        ("standard", 20, 0.08, 1.0),
        ("standard", 50, 0.12, 0.2),
        ("sealed", 14, 0.06, 0.8),
    ],
)
def test_a_rolling_restart_publishes_plans_on_the_way(privacy, sites, delay, pause):
    network = SimulatedNetwork(generated_city(sites), Options(privacy=privacy)).start().settle()
    network.carry = lambda name, message: [delay]
    plans = restart_in_turn(network, pause, down=0.3)
    assert len(plans) >= 3
    assert all(plan.history[-1].cost_ms < plan.history[0].cost_ms for plan in plans)
    assert any(network.routes(name).forward for name in network.nodes)
    assert network.kinds("slow") == []
    assert network.settle(60).coordinator.published.status == "optimal"


def test_a_plan_made_while_answering_for_a_departed_node_claims_no_gap_and_sends_it_nothing():
    network = SimulatedNetwork(small_network()).start().settle()

    def restart_east_in_the_first_round(name, message):
        if name == "east" and isinstance(message, Ask) and (message.solve, message.step) == (2, 0):
            network.at(network.now, lambda: (network.stop_node("east"), network.start_node("east")))
        return [0.6 if name == "west" else 0.005]

    network.carry = restart_east_in_the_first_round
    network.change("hub", arrival_rate=800.0)
    assert network.run(5, lambda: network.routes("hub").version == 2)
    assert (network.coordinator.published.status, network.coordinator.published.gap) == ("time_limit", 1)
    network.run(1.5)
    assert "east" not in network.routes("hub").forward
    assert network.settle(60).routes("hub").forward["east"] > 100


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_a_node_600_ms_away_is_planned_from_a_cold_start_and_stays_so(privacy):
    network = SimulatedNetwork(generated_city(14), Options(privacy=privacy))
    far, near = list(network.profiles)[:2]
    network.carry = lambda name, message: [0.6 if name == far else 0.005]
    assert network.start().run(1, lambda: network.versions) or privacy == "sealed"
    assert network.run(12, lambda: network.routes(far).mode == "planned")
    network.settle(400)
    plans = len(network.versions)
    network.change(near, arrival_rate=1.5 * network.profiles[near].site.arrival_rate)
    assert network.run(8, lambda: len(network.versions) > plans)
    assert not network.run(60, lambda: network.routes(far).mode != "planned")
    assert network.kinds("slow") == network.kinds("lost") == []
