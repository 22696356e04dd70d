"""The real state machines, with messages changed on their way from the coordinator to one node."""

import itertools

import pytest
from msgspec import structs

from coordinator.solver.options import Options
from protocol.boxes import Offer, box_bytes
from protocol.codec import Refused, encode
from protocol.keys import KeyPair
from protocol.masking import unmasked_sum
from protocol.messages import Ask, Lease, Peer, Plan, Post, Relay, Reply, Share
from tests.faults.network import SimulatedNetwork
from tests.networks.private import KINDS
from tests.networks.small import small_network

STRANGER = KeyPair.of(bytes(range(32))).public


class Tapped(SimulatedNetwork):
    """Keeps every message. `meddle(name, relay)` gives what is delivered in a relay's place."""

    def __init__(self, scenario=None, meddle=lambda name, relay: relay):
        super().__init__(scenario or small_network(), Options(privacy="sealed"))
        self.meddle, self.seen = meddle, []

    def _send(self, name, message, deliver):
        message = self.meddle(name, message) if isinstance(message, Relay) else message
        self.seen.append((name, message))
        super()._send(name, message, deliver)

    def of(self, kind, name=None, **fields):
        return [
            message
            for node, message in self.seen
            if isinstance(message, kind)
            and name in (None, node)
            and all(getattr(message, key) == value for key, value in fields.items())
        ]

    def refused(self, name):
        return self.nodes[name].machine.refused


def boxes_of(network, kind, name, solve, step):
    return network.of(kind, name, solve=solve, step=step)[0].boxes


SPOILED_BOXES = {
    "altered": lambda network, boxes: boxes[:-1] + bytes([boxes[-1] ^ 1]),
    "from the round before": lambda network, boxes: boxes_of(network, Relay, "east", 2, 2),
    "replayed from the solve before": lambda network, boxes: boxes_of(network, Relay, "east", 1, 4),
    "meant for another node": lambda network, boxes: boxes_of(network, Post, "hub", 2, 3)[
        box_bytes(len(Offer._fields)) :
    ],
    "its own, reflected": lambda network, boxes: boxes_of(network, Post, "east", 2, 3),
    "missing": lambda network, boxes: b"",
}


@pytest.mark.parametrize("spoil", SPOILED_BOXES.values(), ids=SPOILED_BOXES)
def test_a_spoiled_box_is_refused_and_counted_and_the_plan_recovers(spoil):
    def meddle(name, relay):
        if (name, relay.solve, relay.step) == ("east", 2, 4) and not network.refused("east"):
            return structs.replace(relay, boxes=spoil(network, relay.boxes))
        return relay

    network = Tapped(meddle=meddle).start().settle()
    network.change("hub", arrival_rate=500.0)
    assert network.run(5, lambda: network.refused("east"))
    assert not network.of(Post, "east", solve=2, step=4)
    network.run(90)
    assert network.settle().refused("east") == {"bad_box": 1}
    assert network.routes("hub").forward["east"] > 50


def _keys(setup, **keys):
    peers = tuple(structs.replace(peer, key=keys.get(peer.name, peer.key)) for peer in setup.peers)
    return structs.replace(setup, peers=peers)


# East has a link to the hub, and shares masks with it and with west.
FALSE_SETUPS = {
    "a neighbour's key swapped": (lambda s: _keys(s, hub=STRANGER), "swapped_key"),
    "a mask peer's key swapped": (lambda s: _keys(s, west=STRANGER), "swapped_key"),
    "a made-up peer": (
        lambda s: structs.replace(s, sources=(), targets=(), peers=(Peer("x", 1, STRANGER),)),
        "swapped_key",
    ),
    "no peers": (lambda s: structs.replace(s, sources=(), targets=(), peers=()), "too_few_peers"),
    "a link twice": (lambda s: structs.replace(s, targets=("hub", "hub")), "unknown_link"),
    "a link to a mask peer": (lambda s: structs.replace(s, targets=("hub", "west")), "unknown_link"),
    "a link with no key": (lambda s: structs.replace(s, peers=s.peers[1:]), "unknown_link"),
}


@pytest.mark.parametrize(("falsify", "reason"), FALSE_SETUPS.values(), ids=FALSE_SETUPS)
def test_a_false_setup_is_caught_before_the_node_says_anything(falsify, reason):
    def meddle(name, relay):
        return structs.replace(relay, setup=falsify(relay.setup)) if name == "east" and relay.setup else relay

    network = Tapped(meddle=meddle).start()
    assert network.run(5, lambda: network.refused("east"))
    assert network.refused("east") == {reason: 1}
    assert not network.of(Post, "east")


def test_a_node_enrolled_with_a_key_that_nobody_pinned_is_left_out_and_the_rest_go_on():
    network = Tapped()
    network.keys["east"] = KeyPair.of(bytes(range(32)))
    network.public["east"] = STRANGER
    network.start().settle(10, ["hub", "west"])
    assert network.refused("hub")["swapped_key"] == 1
    assert any(name == "hub" and "'east'" in text and "pinned" in text for name, text in network.notices)
    assert network.routes("east").mode == "stand_alone"


@pytest.mark.parametrize(("least", "down"), [(1, ["hub", "west"]), (2, ["west"])])
def test_a_node_with_too_few_peers_stands_alone_and_comes_back(least, down):
    network = Tapped()
    network.profiles["east"] = structs.replace(network.profiles["east"], min_mask_peers=least)
    network.start().settle()
    for name in down:
        network.stop_node(name)
    network.seen.clear()
    network.run(3)
    assert not network.of(Post)
    assert (network.routes("east").mode, network.coordinator.published.names) == ("stand_alone", [])
    assert any(event.node == "east" and "too few" in event.text for event in network.events)
    for name in down:
        network.start_node(name)
    network.settle()


@pytest.mark.parametrize("seed", range(3))
def test_boxes_reach_their_nodes_in_whatever_order_sites_were_enrolled_and_list_their_links(seed):
    network = Tapped(KINDS["scattered"][0](6, seed))

    def shuffled(items):
        return network.random.sample(list(items), len(items))

    network.public = dict(shuffled(network.public.items()))
    for name, own in network.profiles.items():
        sources, targets = dict(shuffled(own.sources.items())), tuple(shuffled(own.targets))
        network.profiles[name] = structs.replace(own, sources=sources, targets=targets)
    assert network.start().settle().coordinator.published.status == "optimal"
    assert not any(map(network.refused, network.profiles))


def test_a_sealed_node_answers_no_open_question_and_takes_no_open_plan():
    network = Tapped().start().settle()
    machine, lease = network.nodes["east"].machine, network.of(Lease, "east")[-1]
    now = network.nodes["east"].clock(network.now)
    machine.receive(encode(Ask(session=lease.session, epoch=lease.epoch, solve=9, step=0, rows=b"")), now)
    plan = Plan(share=Share(1.0, 1.0, {}, {}, 0.1))
    machine.receive(encode(structs.replace(lease, serial=10**6, version=9, plan=plan)), now)
    assert machine.refused == {"privacy": 2}
    assert not any(isinstance(effect, Reply) for effect in machine.drain())
    assert machine.routes.version == 1


def sums(posts):
    try:
        return unmasked_sum([post.masked for post in posts], len(posts[0].masked) // 24)
    except Refused:
        return None


def test_only_the_sum_over_every_node_can_be_read_even_with_no_links():
    scenario = KINDS["no links"][0](6, 1)
    posts = Tapped(scenario).start().settle().of(Post, solve=1, step=0)
    assert sums(posts) == pytest.approx([sum(site.arrival_rate for site in scenario.sites)])
    parts = [part for size in range(1, 6) for part in itertools.combinations(posts, size)]
    # Noise passes for a figure about once in a thousand, and is then nothing like a demand.
    assert all(sums(part) is None or not 0 < sums(part)[0] < 1e18 for part in parts)


@pytest.mark.parametrize("step", [0, 3, 4])
def test_a_node_lost_in_mid_round_neither_spoils_the_sum_nor_is_unmasked(step):
    def meddle(name, relay):
        if (name, relay.solve, relay.step) == ("east", 2, step):
            network.kill("east")
        return relay

    network = Tapped(meddle=meddle).start().settle()
    network.change("hub", arrival_rate=500.0)
    published = network.settle(15, ["hub", "west"]).coordinator.published
    assert (published.status, published.total_demand) == ("optimal", pytest.approx(533.3))
    # The others are never asked for their masks: they repeat the same bytes, and then use new ones.
    left = [{post.masked for post in network.of(Post, name, solve=2, step=step)} for name in ("hub", "west")]
    assert [len(each) for each in left] == [1, 1]
    masked = {(name, m.solve, m.step): m.masked for name, m in network.seen if getattr(m, "masked", b"")}
    assert len(set(masked.values())) == len(masked)
    if step % 2 == 0:
        rest = sums([network.of(Post, name, solve=2, step=step)[0] for name in ("hub", "west")])
        assert rest is None or not 0 < rest[0] < 1e18


def test_totals_with_and_without_a_node_give_its_demand_and_cloud_round_trip():
    """A limit of any exact sum, which docs/privacy.md states."""
    network = Tapped().start().settle()
    before = network.coordinator.published
    network.stop_node("east")
    after = network.settle(5, ["hub", "west"]).coordinator.published
    demand = before.total_demand - after.total_demand
    all_to_cloud = [plan.history[0].cost_ms * plan.total_demand for plan in (before, after)]
    assert (demand, (all_to_cloud[0] - all_to_cloud[1]) / demand) == pytest.approx((151.1, 107.9))
