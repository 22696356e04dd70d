"""Masked sums, and sealed sites that do not take their coordinator's word, on the real state machines."""

import itertools
from collections import defaultdict

import pytest
from msgspec import structs

from coordinator.solver.options import Options
from coordinator.status.traffic import summed_traffic
from fognode.solver.sealed.blur import BLUR
from fogward.scenario.generate import random_network
from protocol import sums
from protocol.keys import KeyPair
from protocol.masking import sum_of_words
from protocol.messages import Hello, Part, Peer, Poll, Post, Relay
from protocol.solver import blind
from protocol.sums import Summed
from tests.faults.reporting import MEAN_MS, Reporting
from tests.networks.private import POWER, SLEEP, varied

SERVICES = ("default",)


def network_of(sites=5, columns=POWER, discreet=True, **options):
    scenario = varied(random_network(sites, 3, load=0.4, degree=sites), 3, **columns)
    return Reporting(scenario, Options(privacy="sealed", **options), discreet)


def latest(network):
    return network.coordinator.summing.latest(network.now)


def read(parts):
    return Summed.of(
        sum_of_words([own.masked for own in parts], sums.size_of_part(SERVICES), sums.ONE), SERVICES
    )


def refused(network, name):
    return network.nodes[name].machine.refused


def test_a_sum_has_the_networks_traffic_and_energy_to_within_the_blur_and_no_less_of_it_can_be_read():
    network = network_of().start()
    network.run(21)
    summed, names = latest(network), list(network.profiles)
    traffic, watts = summed_traffic(summed), sum(map(network.watts, names))
    demand = sum(own.site.arrival_rate for own in network.profiles.values())
    for told, true in ((traffic["rate"], demand), (summed.counts.watts, watts), (summed.usage.joules, watts)):
        assert 1e-4 < abs(told / true - 1) <= BLUR
    assert (traffic["mean_ms"], traffic["in_time_share"]) == pytest.approx((MEAN_MS, 0.9))
    assert traffic["p99_ms"] == pytest.approx(MEAN_MS, rel=0.15)
    assert summed.counts.timed_ms_rate / summed.counts.timed_rate == pytest.approx(MEAN_MS)
    parts = [network.of(Part, name)[-1] for name in names]
    assert read(parts) == summed
    assert not any(read(some) for size in range(1, 5) for some in itertools.combinations(parts, size))


def test_a_site_lost_in_the_middle_of_a_sum_reveals_nothing_and_spoils_only_that_sum():
    network = network_of()
    lost = next(iter(network.profiles))

    def meddle(name, message):
        if name == lost and isinstance(message, Poll) and message.number == 2:
            network.kill(lost)
        return message

    network.meddle = meddle
    network.start().run(17)
    by_number = defaultdict(list)
    for part in network.of(Part):
        by_number[part.number].append(part)
    assert [(len(each), (it := read(each)) and it.counts.reporting) for each in by_number.values()] == [
        (5, 5),
        (4, None),
        (4, 4),
    ]


def test_a_site_that_gives_no_part_is_left_out_and_the_sums_go_on():
    network = network_of()
    mute = next(iter(network.profiles))
    network.carry = lambda name, message: [] if name == mute and isinstance(message, Part) else [0.005]
    network.start().run(17)
    assert latest(network).counts.reporting == 4
    assert network.kinds("distrust") == [mute]


def test_a_node_gives_no_two_parts_within_seconds_and_none_twice():
    network = network_of().start()
    network.run(6)
    name = next(iter(network.profiles))
    poll, process = network.of(Poll, name)[-1], network.nodes[name]
    for again in (poll, structs.replace(poll, number=9)):
        network._send(name, again, lambda data: network._to_node(name, process.route, data))
    network.run(1)
    assert (len(network.of(Poll, name)), len(network.of(Part, name))) == (3, 1)


def test_asking_a_nodes_peers_about_another_service_does_not_single_it_out():
    network = network_of()
    victim = next(iter(network.profiles))
    network.meddle = lambda name, message: (
        structs.replace(message, services=("none",))
        if isinstance(message, Poll) and name != victim
        else message
    )
    network.start().run(12)
    assert len(network.of(Part)) == 10 and latest(network) is None


def with_peers(message, peers):
    if isinstance(message, Poll):
        return structs.replace(message, peers=peers(message.peers))
    if isinstance(message, Relay) and (setup := message.setup):
        alone = structs.replace(setup, sources=(), targets=(), peers=peers(setup.peers))
        return structs.replace(message, setup=alone)
    return message


OWN_SITE = Peer("own", 1, KeyPair.of(bytes(range(32))).public)
ROGUES = {
    "a pair": (lambda peers: peers[:1], "too_few_peers", "too few to hide among"),
    "one peer, twice": (lambda peers: peers[:1] * 2, "too_few_peers", "too few to hide among"),
    "a site of its own": (
        lambda peers: (*peers, OWN_SITE),
        "swapped_key",
        "'own': the coordinator gives a site",
    ),
}


@pytest.mark.parametrize(("peers", "reason", "words"), ROGUES.values(), ids=ROGUES)
@pytest.mark.parametrize(("question", "answer"), [(Relay, Post), (Poll, Part)], ids=["solve", "sum"])
def test_every_node_refuses_to_answer_beside(question, answer, peers, reason, words):
    network = network_of()
    network.meddle = lambda name, it: with_peers(it, peers) if isinstance(it, question) else it
    network.start().run(6)
    assert not network.of(answer)
    assert all(list(refused(network, name)) == [reason] for name in network.profiles)
    assert any(words in text for _, text in network.notices)


def test_two_sites_of_a_new_network_are_not_asked_and_those_of_an_older_one_are_planned_and_warned_of():
    network = network_of(3).start().settle()
    network.stop_node(next(iter(network.profiles)))
    network.seen.clear()
    network.run(12)
    assert not network.of(Relay | Poll)
    older = network_of(2, discreet=False).start().settle()
    older.run(12)
    assert len(older.kinds("lax")) == 1 and not older.of(Poll)


def test_a_node_that_is_given_terms_of_its_own_gives_only_noise():
    network = network_of(energy_weight=40)
    victim = next(iter(network.profiles))

    def meddle(name, message):
        if isinstance(message, Relay) and (setup := message.setup) and name != victim:
            objective = structs.replace(setup.objective, energy_weight=0.0)
            return structs.replace(message, setup=structs.replace(setup, objective=objective))
        return message

    network.meddle = meddle
    network.start().run(3)
    assert {post.step for post in network.of(Post)} == {0}
    assert "masks do not cancel" in network.events[-1].text


def test_a_search_for_sleep_among_discreet_sites_treats_all_alike_and_is_about_as_good():
    def searched(discreet):
        network = network_of(8, SLEEP, discreet, energy_weight=40).start().settle(120)
        moves = defaultdict(set)
        for relay in network.of(Relay):
            moves[relay.solve, relay.step].add(relay.move)
        asleep = [
            name for name in network.profiles if not network.nodes[name].machine.reservation.planned_load
        ]
        watts = sum(network.watts(name) for name in network.profiles if name not in asleep)
        return max(map(len, moves.values())), asleep, watts

    (singled_out, _, best), (even, asleep, watts) = searched(False), searched(True)
    assert (singled_out, even) == (2, 1)
    assert asleep and watts == pytest.approx(best, rel=0.2)


def test_an_ejected_link_gets_no_work_and_the_coordinator_is_not_told_which():
    network = network_of().start().settle()
    name = max(network.profiles, key=lambda own: sum(network.routes(own).forward.values()))
    ejected, process = set(network.routes(name).forward), network.nodes[name]
    network.profiles[name] = network.profiles[name].without_targets(ejected)
    network.change(name)
    network.settle()
    assert ejected and ejected.isdisjoint(process.machine.reservation.share.forward)
    assert len({hello.targets for hello in network.of(Hello, name)}) == 1


def test_a_peer_that_is_unpinned_as_a_solve_begins_costs_no_link():
    network = network_of(6).start().settle()
    name, other, *_ = network.profiles

    def meddle(to, message):
        if to == name and isinstance(message, Relay) and (message.solve, message.step) == (2, 0):
            network.at(network.now, unpin)
        return message

    def unpin():
        own = network.profiles[name]
        keys, sources = (
            {key: it for key, it in each.items() if key != other} for each in (own.pinned_keys, own.sources)
        )
        targets = tuple(to for to in own.targets if to != other)
        network.profiles[name] = structs.replace(own, pinned_keys=keys, sources=sources, targets=targets)
        network.change(name)

    network.meddle = meddle
    network.change(other, arrival_rate=1.0)
    network.settle(3)
    assert refused(network, name) and not network.coordinator.scheduler.cut and not network.kinds("slow")


def unknowns(network):
    return {relay.setup.unknowns for relay in network.of(Relay) if relay.setup}


def test_the_coupled_metric_is_used_only_while_every_node_allows_it_and_starts_warm():
    network = network_of(12, metric="coupled").start().settle()
    name, cold = next(iter(network.profiles)), len(network.coordinator.published.history)
    network.change(name, arrival_rate=1.01 * network.profiles[name].site.arrival_rate)
    assert len(network.settle().coordinator.published.history) < cold
    assert unknowns(network) == {12}
    network.seen.clear()
    network.profiles[name] = structs.replace(network.profiles[name], allows_coupled=False)
    network.change(name)
    assert unknowns(network.settle()) == {0}
    assert any(f"such as {name!r}, do not have metric" in event.text for event in network.events)


def test_a_node_that_does_not_allow_the_coupled_metric_refuses_it():
    network = network_of()
    network.meddle = lambda name, message: (
        structs.replace(message, setup=structs.replace(message.setup, unknowns=5))
        if isinstance(message, Relay) and message.setup
        else message
    )
    network.start().run(3)
    assert not network.of(Post) and all(
        list(refused(network, name)) == ["metric"] for name in network.profiles
    )


def test_a_network_that_outgrows_the_coupled_metric_goes_on_with_the_diagonal_and_says_why(monkeypatch):
    monkeypatch.setattr(blind, "MOST_UNKNOWNS", 4)
    network = network_of(metric="coupled").start().settle()
    assert unknowns(network) == {0}
    assert any("at most 4 sites" in event.text for event in network.events)
