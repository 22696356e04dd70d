"""One fault at a time, against the real state machines. The safety rule is checked at every step."""

import math

import msgpack
import numpy as np
import pytest
from msgspec import structs

from coordinator.solver.options import Options
from protocol.codec import MAX_MESSAGE_BYTES, encode, pack
from protocol.messages import Ask, Heartbeat, Hello, Lease, Post, Relay, Reply
from tests.faults.network import HUB, SimulatedNetwork
from tests.networks.small import small_network

OTHERS = ["hub", "west"]


@pytest.fixture(params=["standard", "sealed"])
def network(request):
    return SimulatedNetwork(small_network(), Options(privacy=request.param)).start().settle()


@pytest.fixture
def standard():
    return SimulatedNetwork(small_network()).start().settle()


def rounds(network):
    return len(network.coordinator.published.history)


def test_a_quiet_network_sends_only_heartbeats(network):
    network.run(1)
    network.sent.clear()
    network.change("hub", arrival_rate=703.7)  # as it was
    network.run(60)
    sums = {"Poll": 36, "Part": 36} if network.options.privacy == "sealed" else {}
    assert network.sent == {"Lease": 180, "Heartbeat": 180} | sums
    assert network.versions == [1]


@pytest.mark.parametrize("values", [{"arrival_rate": 740.0}, {"service_rate": 430.0}, {"cloud_rtt_ms": 99.0}])
def test_a_changed_value_is_planned_for_from_a_warm_start(network, values):
    cold, before = rounds(network), network.routes("hub")
    network.change("hub", **values)
    network.settle(5)
    assert network.versions == [1, 2]
    assert network.routes("hub") != structs.replace(before, version=2)
    assert rounds(network) < cold


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_a_lost_node_is_dropped_and_rejoins(network, fault):
    getattr(network, fault)("east")
    network.settle(10, OTHERS)
    assert "east" not in network.routes("hub").forward
    assert network.kinds("lost") == ["east"]
    network.start_node("east") if fault == "kill" else network.thaw("east")
    network.settle(10)
    assert network.routes("hub").forward["east"] > 100


def test_a_node_that_says_goodbye_is_replaced_without_waiting_for_its_lease(network):
    network.stop_node("east")
    network.settle(2, OTHERS)
    assert network.kinds("left") == ["east"]


def test_a_very_slow_node_does_not_stall_the_others_and_is_tried_again(network):
    # Past slow_seconds, which is 3. Its heartbeats are on time, or it would be dropped as dead instead.
    network.carry = lambda name, message: [
        3.3 if name == "east" and isinstance(message, Ask | Relay) else 0.005
    ]
    network.change("hub", arrival_rate=500.0)
    network.settle(8, OTHERS)
    assert network.kinds("slow") == ["east"]
    network.carry = lambda name, message: [0.005]
    network.settle(15)


@pytest.mark.parametrize("late", [0.5, 2.8])
def test_a_node_that_answers_each_round_within_slow_seconds_is_waited_for(network, late):
    network.carry = lambda name, message: [
        late if name == "east" and isinstance(message, Ask | Relay) else 0.005
    ]
    network.change("hub", arrival_rate=500.0)
    network.settle(40 * late)  # a sealed solve takes about 31 exchanges
    assert network.kinds("slow") == []


def test_a_node_that_beats_but_never_answers_is_left_out(network):
    network.carry = lambda name, message: (
        [] if name == "east" and isinstance(message, Reply | Post) else [0.005]
    )
    network.change("hub", arrival_rate=500.0)
    network.settle(8, OTHERS)
    assert network.routes("east").mode == "stand_alone"


def test_a_node_that_crashes_in_every_solve_cannot_starve_the_others(network):
    def crash_east(name, message):
        if name == "east" and isinstance(message, Ask | Relay) and message.step == 2:
            network.at(network.now, lambda: (network.stop_node("east"), network.start_node("east")))
        return [0.005]

    network.carry = crash_east
    network.change("hub", arrival_rate=500.0)
    network.settle(10, OTHERS)


def test_a_long_solve_gives_a_plan_on_the_way(network):
    network.carry = lambda name, message: [0.45]
    network.change("hub", arrival_rate=250.0)
    assert network.run(9, lambda: network.routes("hub").version == 2)
    assert network.coordinator.published.status == "time_limit"
    assert network.settle(200).coordinator.published.status == "optimal"


def test_when_its_lease_runs_out_a_node_falls_back_to_its_stand_alone_optimum(network):
    network.kill(HUB)
    network.run(5)
    assert network.routes("hub").mode == "planned"
    network.run(8)
    routes = network.routes("hub")
    assert (routes.mode, routes.forward) == ("stand_alone", {})
    assert routes.local == pytest.approx(411.3 - math.sqrt(411.3 / 0.0937))


def test_nodes_keep_their_plan_through_a_restart_of_the_coordinator(network):
    network.kill(HUB)
    network.run(1)
    network.start_coordinator()
    network.settle(6)
    assert network.versions == [1, 2]
    assert "standing alone" not in [text for _, text in network.notices]


def test_a_coordinator_that_lost_its_state_raises_no_flow_until_old_leases_have_ended(network):
    before = network.routes("hub").forward["east"]
    network.stored, network.versions = None, []
    network.change("east", arrival_rate=20.0)
    network.start_coordinator()
    network.run(7)
    assert network.routes("hub").version == network.versions[-1]
    assert network.routes("hub").forward["east"] <= before
    network.run(5)  # the server's promise binds it for 12.24 s, and it says so at its next heartbeat
    assert network.routes("hub").forward["east"] <= before
    assert network.settle(1.5).routes("hub").forward["east"] > before


@pytest.mark.parametrize("lifetimes", [[0.0], [2.1], [3.0], [0.0, 0.0]], ids=str)
def test_lost_state_is_not_forgotten_in_further_restarts(network, lifetimes):
    """The coordinators between live to hear no node, to hear some, or to publish a plan."""
    network.carry = lambda name, message: [] if name == "hub" else [0.005]
    network.stored, network.versions = None, []
    for seconds in lifetimes:
        network.start_coordinator()
        network.run(seconds)
    network.start_coordinator()
    network.change("east", arrival_rate=600.0)
    network.run(4)
    east = network.routes("east")
    assert east.version == network.versions[-1]
    assert network.routes("hub").forward["east"] > 100, "the hub still follows the forgotten plan"
    assert network.settle(15, ["east", "west"]).routes("east").local > east.local + 50


def test_a_restarted_node_serves_nothing_until_it_knows_what_neighbours_send(network):
    network.kill("west")
    network.start_node("west")
    assert network.routes("west").local == 0
    assert network.settle().routes("west").local > 0


def test_leases_from_a_stale_coordinator_are_ignored(network):
    leases = []
    network.carry = lambda name, message: leases.append((name, message)) or [0.005]
    network.run(1)
    name, stale = next(entry for entry in leases if isinstance(entry[1], Lease) and entry[0] == "hub")
    network.start_coordinator()
    process = network.settle().nodes[name]
    before = process.machine.routes
    closed = structs.replace(stale, serial=10**9, version=before.version, gates=bytes(len(stale.gates)))
    process.machine.receive(encode(closed), process.clock(network.now))
    assert process.machine.routes == before


def test_late_repeated_and_reordered_messages_change_nothing(standard):
    messy = SimulatedNetwork(small_network())
    messy.carry = lambda name, message: [0.005, messy.random.uniform(0, 0.2)][: messy.random.randint(1, 2)]
    assert messy.start().settle().routes("hub") == standard.routes("hub")


def test_two_live_daemons_with_one_key_are_reported_and_the_first_stays(network):
    first = network.nodes["east"]
    network.start_node("east")
    network.run(10)
    assert network.coordinator.members.present["east"].session == first.machine.session
    assert any("two live daemons" in text for _, text in network.notices)
    assert any("two live daemons" in event.text for event in network.events)
    assert network.versions == [1]


def test_a_revoked_node_is_dropped(network):
    network.coordinator.enrol({name: network.public[name] for name in OTHERS}, network.now)
    network.act()
    network.settle(10, OTHERS)


def test_a_link_that_only_one_end_declares_is_not_used(network):
    process = network.nodes["east"]
    process.machine.update(structs.replace(process.machine.profile, sources={}), process.clock(network.now))
    network.run(5)
    assert list(network.settle().routes("hub").forward) == ["west"]


def _hello(**changes):
    fields = {"name": "east", "revision": 9, "stamp": 1.0, "privacy": "standard", "demand": 1.0}
    return encode(Hello(session=1, sources=(), targets=(), **fields | changes))


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "malformed"),
        (b"\xc1garbage", "malformed"),
        (_hello()[:-3], "malformed"),
        (msgpack.packb([1, {"type": "lease"}]), "malformed"),
        (b"\x92\x01\x82\xa1x" + b"\x91" * 100_000, "malformed"),
        (msgpack.packb([2, {}]), "version"),
        (bytes(MAX_MESSAGE_BYTES + 1), "oversized"),
        (_hello(demand=math.nan), "malformed"),
        (_hello(demand=math.inf), "malformed"),
        (_hello(demand=-1.0), "malformed"),
        (_hello(demand=None), "malformed"),
        (_hello(name="hub"), "impostor"),
        (_hello(privacy="sealed"), "privacy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_refused_and_counted(standard, data, reason):
    standard.inject("east", data)
    assert standard.coordinator.members.refused == {("east", reason): 1}
    standard.run(10)
    assert standard.settled()
    assert standard.versions == [1]


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [
        ("flow", math.nan, "not_finite"),
        ("flow", -1.0, "out_of_range"),
        ("flow", 1e9, "out_of_range"),
        ("figures", math.inf, "not_finite"),
        ("figures", -1.0, "out_of_range"),
        ("figures", 1e30, "out_of_range"),
    ],
)
def test_a_node_that_answers_nonsense_is_left_out_and_the_rest_are_planned(standard, field, value, reason):
    def spoil(name, message):
        if name != "east" or not isinstance(message, Reply):
            return [0.005]
        spoiled = structs.replace(message, **{field: pack(np.full(len(getattr(message, field)) // 8, value))})
        standard.at(standard.now, lambda: standard.inject("east", encode(spoiled)))
        return []

    standard.carry = spoil
    standard.change("hub", arrival_rate=500.0)
    standard.settle(8, OTHERS)
    assert list(standard.coordinator.members.refused) == [("east", reason)]


@pytest.mark.filterwarnings("error")
def test_flows_too_small_to_divide_by_do_not_spoil_the_prices(standard):
    def shrink(name, message):
        if not isinstance(message, Reply) or message.step != 1:
            return [0.005]
        specks = structs.replace(message, flow=pack(np.full(len(message.flow) // 8, 5e-324)))
        standard.at(standard.now, lambda: standard.inject(name, encode(specks)))
        return []

    standard.carry = shrink
    standard.change("hub", arrival_rate=500.0)
    assert standard.settle(8).coordinator.published.status == "optimal"


def test_a_flood_is_refused_and_harms_no_one_else(standard):
    beat = encode(Heartbeat(session=1, epoch=1, stamp=0.0, echo=0.0, version=0, fits=True))
    for _ in range(5000):
        standard.inject("east", beat)
    assert standard.coordinator.members.refused["east", "too_frequent"] > 4800
    assert len(standard.kinds("refused")) == 1
    standard.change("hub", arrival_rate=500.0)
    standard.settle(5)
