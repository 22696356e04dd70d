"""The weight that follows a target, against a small model of a network whose servers take time to wake."""

import math
import random
from collections import deque

import pytest
from hypothesis import given
from hypothesis import strategies as st

from coordinator.control.measuring import REFUSAL_TARGETS, Measuring, scale_of
from coordinator.control.target import LOW, MOST, Measured, Scale, Target
from coordinator.membership.member import Member
from protocol.messages import EnergyHints, Hello
from protocol.traffic import Report, Traffic

SCALE = Scale(weight=50.0, cycle_seconds=20.0)
SLEEPS_FROM, MEANS_MS = (5, 15, 40, 120), (100, 104, 112, 135, 200)  # the second by how many sleep


class Network:
    """A server that sleeps stays asleep down to two thirds of the weight, and takes half a cycle to wake."""

    def __init__(self, target_ms, rate=50, seed=1):
        self.target, self.rate, self._random = Target(target_ms), rate, random.Random(seed)
        self.asleep, self.wakes, self.extra_ms = 0, 0, 0.0
        self._lately = deque([0], maxlen=10)

    def run(self, seconds):
        """Gives the mean of that time."""
        total = 0.0
        for _ in range(seconds):
            weight, before = self.target.weight, self.asleep
            least, most = (sum(weight * slack > own for own in SLEEPS_FROM) for slack in (1, 1.5))
            self.asleep = min(max(before, least), most)
            self.wakes += max(before - self.asleep, 0)
            self._lately.append(self.asleep)
            ms = (MEANS_MS[max(self._lately)] + self.extra_ms) * self._random.gauss(1, 0.5 / self.rate**0.5)
            self.target.add(Measured(1.0, self.rate, self.rate * ms), SCALE, self.asleep)
            total += ms
        return total / seconds


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(("target_ms", "asleep"), [(109, 1), (120, 2), (130, 2), (160, 3), (400, 4)])
def test_it_settles_on_the_fewest_servers_that_keep_the_target_and_stays_there(target_ms, asleep, seed):
    network = Network(target_ms, seed=seed)
    network.run(900)
    network.wakes = 0
    assert network.run(900) <= target_ms
    assert (network.asleep, network.wakes, network.target.state) == (asleep, 0, "met")


def test_a_target_out_of_reach_is_named_and_leaves_every_server_awake_until_it_is_not():
    network = Network(120)
    network.run(300)
    network.extra_ms = 40
    network.run(300)
    target = network.target
    assert (target.state, target.weight, network.asleep) == ("unreachable", 0, 0)
    assert "is 120, and cannot be met: the mean is 1" in str(target)
    network.extra_ms, network.rate = 0, 30
    network.run(450)  # which outlasts its trial of a third sleep
    assert (target.state, network.asleep) == ("met", 2)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_a_mean_far_over_the_target_wakes_every_server_within_a_few_cycles_however_noisy(seed):
    target, draw = Target(60, weight=MOST * SCALE.weight), random.Random(seed)
    for _ in range(round(5 * SCALE.cycle_seconds)):
        target.add(Measured(1.0, 12, sum(draw.expovariate(1 / 110) for _ in range(12))), SCALE, 1)
    assert target.weight == 0


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("mean_ms", "is_kept"), [(95, True), (108, False)])
def test_a_small_excess_that_lasts_is_told_from_noise_even_with_few_requests(mean_ms, is_kept, seed):
    target, draw = Target(100, weight=MOST * SCALE.weight), random.Random(seed)
    least = math.inf
    for _ in range(round(50 * SCALE.cycle_seconds)):
        target.add(Measured(1.0, 10, sum(draw.expovariate(1 / mean_ms) for _ in range(10))), SCALE, 1)
        least = min(least, target.weight)
    assert least > SCALE.weight if is_kept else least == 0


def test_a_slow_first_minute_does_not_put_off_the_saving():
    network = Network(120)
    network.extra_ms = 900
    network.run(20)
    network.extra_ms = 0
    network.run(60)
    assert network.asleep >= 2


def test_one_stall_does_not_wake_every_server_at_once():
    network = Network(160)
    network.run(900)
    network.extra_ms = 30_000
    network.run(1)
    network.extra_ms = 0
    network.run(5)
    assert network.asleep >= 2


def test_a_slow_minute_does_not_wake_the_servers_that_would_not_help():
    network = Network(106)
    network.run(600)
    network.extra_ms = 18
    weights = [network.run(1) and network.target.weight for _ in range(80)]
    assert 0 < min(weights) < LOW * SCALE.weight


def test_servers_may_sleep_once_the_traffic_that_was_too_slow_has_gone():
    network = Network(90)
    network.run(300)
    assert network.target.state == "unreachable"
    for _ in range(300):
        network.target.add(Measured(1.0, 0.0, 0.0), SCALE, 0)
    assert network.target.weight > 0


def test_no_weight_is_given_until_some_node_knows_its_power_and_then_one_is_with_no_traffic():
    target = Target(100)
    for scale, is_weighed in (SCALE._replace(weight=0.0), False), (SCALE, True):
        for _ in range(100):
            target.add(Measured(1.0, 0.0, 0.0), scale, 0)
        assert (target.weight > 0) == is_weighed


def test_a_successor_goes_on_from_the_weight_that_it_is_given():
    target = Target(100, weight=30.0)
    target.add(Measured(1.0, 50, 50 * 98.0), SCALE, 2)
    assert target.weight == 30.0


AMOUNT = st.floats(0, 1e15)


@given(st.lists(st.tuples(st.floats(0.5, 1e5), AMOUNT, AMOUNT, st.integers(0, 3)), max_size=40))
def test_whatever_nodes_report_the_weight_stays_in_its_range(script):
    target = Target(100)
    for seconds, requests, total_ms, asleep in script:
        target.add(Measured(seconds, requests, total_ms), SCALE, asleep)
        assert 0 <= target.weight <= MOST * SCALE.weight * (1 + 1e-9)
        assert str(target) and math.isfinite(target.view()["mean_ms"] or 0)


def member(name, observing=False, hints=None, **traffic):
    hello = Hello(session=1, name=name, revision=1, stamp=0, privacy="standard", sources=(), targets=())
    report = Report(services={"default": Traffic(**traffic)}, observing=observing)
    return Member(hello, b"", b"", 0, 0, 0, report=report, hints=hints)


def test_an_old_node_counts_by_its_window_and_a_refusal_as_a_slow_answer():
    measuring = Measuring()
    old = member("old", mean_ms=50.0, times=((90, 4.0),), refused_rate=3.0, refusals={"fairness": 2.5})
    measuring.take([old, member("new", timed=100.0, timed_ms=9000.0)], [], 1.0, 100)
    measured = measuring.take([old, member("new", timed=110.0, timed_ms=9700.0)], [], 2.0, 100)
    assert measured == (2.0, 8 + 10 + 1, 400 + 700 + REFUSAL_TARGETS * 100, True)


def test_sites_that_only_observe_are_judged_by_what_routing_would_give():
    watching = member("a", observing=True, rate=10.0, mean_ms=900.0, predicted_mean_ms=70.0)
    assert Measuring().take([watching], [], 1.0, 100) == (1.0, 10, 700, False)


def test_one_odd_server_does_not_set_the_scale():
    hints = [EnergyHints(32, 4, 10), EnergyHints(64, 8, 10), EnergyHints(1e9, 1e6, 10), None]
    assert scale_of(member("a", hints=own) for own in hints) == (64, 18)
