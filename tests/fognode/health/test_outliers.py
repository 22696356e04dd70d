"""Who is ejected, for how long, and who is not."""

import random
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.health.outliers import LONGEST_PAUSE, SHORTEST_RUN, HealthRecord, OutlierDetector
from fognode.model.measurements import Tier

ORDER = (Tier.LOCAL, "b", "c", "d", Tier.CLOUD)


class Outliers:
    """The detector, with a record for each destination."""

    def __init__(self):
        self.detector, self.records = OutlierDetector(), {to: HealthRecord() for to in ORDER}

    @property
    def ejected(self):
        return {to: record.ejection for to, record in self.records.items() if record.ejection}

    def tick(self, usable, seconds, now):
        for to, record in self.records.items():
            record.is_usable = to in usable
        self.detector.tick(self.records.values(), seconds, now)

    def add(self, to, failed, sender, now):
        self.detector.add(self.records[to], self.records.values(), failed, sender, now)


class Traffic:
    """50 requests a second, each to the first destination that is in use, or to one whose trial is due."""

    def __init__(self, usable=ORDER, seed=1):
        self.outliers, self.usable, self.draw, self.now = Outliers(), usable, random.Random(seed), 0.0

    def run(self, seconds, failing=None, everywhere=0.0):
        outliers, sent = self.outliers, []
        for count in range(50 * seconds):
            self.now += 0.02
            if count % 50 == 0:
                outliers.tick(self.usable, 1.0, self.now)
            due = [each for each, ejection in outliers.ejected.items() if self.now >= ejection.retry_at]
            to = due[0] if due else next(each for each in self.usable if each not in outliers.ejected)
            outliers.records[to].note_half_open(self.now)
            failed = self.draw.random() < max((failing or {}).get(to, 0), everywhere)
            outliers.add(to, failed, None, self.now)
            sent.append((to, failed, self.now))
        return sent


def share(sent, test):
    return sum(test(*request[:2]) for request in sent) / len(sent)


def test_a_black_hole_is_ejected_at_once_tried_ever_less_often_and_let_back():
    traffic = Traffic()
    traffic.run(5)
    failures = [at for _, failed, at in traffic.run(120, {Tier.LOCAL: 1}) if failed]
    pauses = [later - at for at, later in pairwise(failures[SHORTEST_RUN - 1 :])]
    assert pauses == pytest.approx([1, 2, 4, 8, *[LONGEST_PAUSE] * 6], abs=0.05)
    assert traffic.run(round(LONGEST_PAUSE) + 1)[-1][0] is Tier.LOCAL


@pytest.mark.parametrize("broken", [{Tier.LOCAL: 0.3}, {Tier.LOCAL: 1, "b": 1}, {Tier.LOCAL: 0.6, "b": 0.3}])
def test_destinations_that_fail_some_or_all_requests_lose_their_traffic(broken):
    assert share(Traffic().run(120, broken), lambda _, failed: failed) < 0.015


@pytest.mark.parametrize("usable", [ORDER, ORDER[::4]])
@pytest.mark.parametrize("bad", [0.03, 0.3, 0.7, 1.0])
def test_requests_that_fail_everywhere_are_not_blamed_on_a_server(usable, bad):
    assert share(Traffic(usable).run(300, everywhere=bad), lambda to, _: to is Tier.LOCAL) > 0.93


def test_a_broken_server_is_found_among_users_bad_requests():
    traffic = Traffic()
    traffic.run(30, everywhere=0.2)
    assert share(traffic.run(60, {Tier.LOCAL: 1}, everywhere=0.2), lambda to, _: to is Tier.LOCAL) < 0.05


def test_one_neighbours_failures_are_its_own_to_judge():
    outliers = Outliers()
    outliers.tick(ORDER, 1.0, 0.0)
    for _ in range(100):
        outliers.add(Tier.LOCAL, True, "b", 0.0)
    assert not outliers.ejected
    outliers.add(Tier.LOCAL, True, "c", 0.0)
    assert list(outliers.ejected) == [Tier.LOCAL]


@given(st.lists(st.tuples(st.sets(st.sampled_from(ORDER), min_size=1), st.integers(0, 60)), max_size=12))
def test_something_is_always_left_in_use(steps):
    outliers = Outliers()
    for now, (usable, failures) in enumerate(steps):
        outliers.tick(usable, 1.0, now)
        for destination in [each for each in ORDER if each in usable] * failures:
            assert usable - outliers.ejected.keys()
            outliers.add(destination, True, None, now)
        assert usable - outliers.ejected.keys()
