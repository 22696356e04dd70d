"""Stores that fail, timing that changes, and leaders that overlap. The safety rule is checked throughout."""

import pytest

from coordinator.solver.options import Options
from coordinator.store.state import STATE_FORMAT, State
from coordinator.timing import Timing
from protocol.messages import Lease
from tests.faults.network import HUB, OVERLAP_SECONDS, SimulatedNetwork
from tests.networks.small import small_network

troubles = pytest.mark.parametrize("trouble", ["failed", "stalled"])


@pytest.fixture(params=["standard", "sealed"])
def network(request):
    return SimulatedNetwork(small_network(), Options(privacy=request.param))


def sent_east(network):
    return network.routes("hub").forward.get("east", 0)


@troubles
def test_while_the_state_cannot_be_stored_the_plan_stays_in_force_and_no_other_is_sent(network, trouble):
    network.start().settle().disks[HUB] = trouble
    network.change("hub", arrival_rate=750.0)
    network.run(60)
    assert (network.versions, network.kinds("lost")) == ([1], [])
    assert sent_east(network) > 100
    del network.disks[HUB]
    assert network.settle(3).versions == [1, 2]


def test_a_node_that_restarts_while_no_plan_can_be_stored_goes_back_to_serving_its_users(network):
    network.start().settle().disks[HUB] = "failed"
    network.stop_node("east")
    network.start_node("east")
    assert network.routes("east").local == 0
    assert network.run(11, lambda: network.routes("east").local > 100)


@troubles
def test_a_node_promises_nothing_that_it_has_not_stored(network, trouble):
    network.disks["east"] = trouble
    network.start().settle(10, ["hub", "west"])
    assert network.routes("east").local > 100
    network.kill("east")
    network.start_node("east")
    del network.disks["east"]
    assert sent_east(network.settle()) > 100


@pytest.mark.parametrize("timing", [{"lease_seconds": 60}, {"drop_seconds": 60}], ids=str)
def test_longer_leases_never_outlast_the_promise_of_a_server_that_is_cut_off(network, timing):
    network.start().settle()
    network.change("east", arrival_rate=400.0)  # which it would serve itself, were its server free
    network.carry = lambda name, message: [] if name == "east" else [0.005]
    network.reload(**timing)
    network.run(2.5 if "lease_seconds" in timing else 30)
    network.kill(HUB)
    assert network.run(90, lambda: network.routes("east").local > 300)
    assert sent_east(network) == 0


def test_new_timing_comes_into_force_with_no_break_in_the_plan(network):
    network.start().settle()
    for timing in (Timing(heartbeat_seconds=10, drop_seconds=40, lease_seconds=90), Timing()):
        network.reload(**{key: getattr(timing, key) for key in Timing.__struct_fields__})
        assert not network.run(200, lambda: sent_east(network) == 0)
        lease = network.nodes["east"].machine.lease
        assert (lease.seconds, lease.drop_seconds) == (timing.lease_seconds, timing.drop_seconds)
        assert network.holds["east"] == pytest.approx(1.02 * (lease.seconds + lease.drop_seconds))
    assert network.versions == [1]


@pytest.mark.parametrize("restarts", [1, 2])
def test_long_leases_are_waited_for_when_the_state_is_lost_and_the_lease_shortened(network, restarts):
    network.timing = Timing(lease_seconds=60)
    network.start().settle().kill(HUB)
    network.carry = lambda name, message: [] if name == "hub" else [0.005]
    network.stored, network.versions, network.timing = None, [], Timing()
    network.change("east", arrival_rate=600.0)
    for _ in range(restarts):
        network.start_coordinator()
        network.run(20)
    assert sent_east(network) > 100, "the hub still follows the forgotten plan"
    held = network.routes("east").local
    assert network.settle(60, ["east", "west"]).routes("east").local > held + 50


def test_a_released_state_file_that_missed_its_holders_is_still_distrusted(network):
    network.stored = State(format=STATE_FORMAT, epoch=1, version=4, lease_seconds=8, members=[("", 0)])
    network.start().run(7)
    assert (network.versions, sent_east(network)) == ([5], 0)
    assert sent_east(network.settle(3)) > 100
    assert ("", 0) not in network.stored.members


def test_a_paused_leader_that_wakes_grants_nothing(network):
    network.standbys = True
    network.start().settle().freeze(HUB)
    old = network.coordinator.epoch
    network.run(3)
    network.start_coordinator()
    network.settle(3).run(OVERLAP_SECONDS)
    epochs = set()
    network.carry = lambda name, message: (
        (isinstance(message, Lease) and epochs.add(message.epoch)) or [0.005]
    )
    network.thaw(HUB)
    network.run(5)
    assert old not in epochs
    assert network.versions == [1, 2]
    assert "standing alone" not in [text for _, text in network.notices]


def test_a_leader_waits_for_the_leases_that_its_predecessor_grants_after_it_has_started(network):
    network.standbys = True
    old = network.start().settle().leader
    network.change("east", arrival_rate=600.0)
    network.hears = lambda hub, name: (
        (hub is old) == (name == "hub" or (name == "east" and network.now < moves))
    )
    moves = network.now + OVERLAP_SECONDS - 2
    network.start_coordinator()
    network.run(9.5)
    assert sent_east(network) > 100, "the hub still follows the old leader's plan"
    assert network.settle(15, ["east", "west"]).routes("east").local > 300
