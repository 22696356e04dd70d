"""Learning servers of each kind, from simulated requests."""

import math
import random
from statistics import median

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.estimation.estimate import ServerModel
from fognode.estimation.server import ServerEstimator
from fognode.model.site import Site
from fogward.experiments.simulation.events import Events
from fogward.experiments.simulation.servers import server_of

WORK = {
    "regular": lambda draw: draw.uniform(0.6, 1.4),
    "exponential": lambda draw: draw.expovariate(1),
    "two kinds": lambda draw: draw.uniform(0.7, 1.3) * (8.2 if draw.random() < 0.1 else 0.2),
}


class Watched:
    """A server of 100 ms requests, which is sent no more than its learned size and a short queue."""

    def __init__(self, workers, kind="queue", work="regular", seed=1, estimator=None):
        self.events, self.draw, self.work = Events(), random.Random(seed), WORK[work]
        self.estimator, self.kind = estimator or ServerEstimator(), kind
        self.now = self.present = 0
        self.resize(workers)

    def resize(self, workers):
        site = Site(id="a", arrival_rate=0, service_rate=10 * workers, workers=workers, cloud_rtt_ms=0)
        self.server = server_of(site, self.kind, self.events, self.finish)

    def finish(self, request, now):
        self.present -= 1
        self.estimator.add(now - request[0], request[1], self.present, now)

    def room(self):
        model = self.estimator.model
        return (1.5 * model.workers * model.batch_gain if model else 1) + 1

    def offer(self, rate, requests):
        for _ in range(requests):
            self.now += self.draw.expovariate(rate)
            self.events.run_until(self.now)
            if self.present < self.room():
                self.server.take((self.now, self.present), self.work(self.draw), self.now)
                self.present += 1
        self.estimator.fit()
        return self.estimator.model


@pytest.mark.parametrize("work", WORK)
@pytest.mark.parametrize(("kind", "workers"), [("queue", 1), ("queue", 3), ("queue", 12), ("shared", 4)])
def test_a_server_that_fills_is_learned(kind, workers, work):
    watched = Watched(workers, kind, work)
    model, near = watched.offer(8 * workers, 2000), 0.15 if work == "regular" else 0.35
    assert model.service_rate == pytest.approx(10 * workers, rel=near)
    assert model.workers == pytest.approx(workers, abs=1, rel=near)
    if work == "regular":  # where times vary more, a short queue does not always prove a limit
        assert watched.estimator.certainty.most_rate is not None


class NeverQueued(Watched):
    """A server with a quick way out, so that it is sent only what it is thought to hold, and tests."""

    tests = offers = 0

    def room(self):
        self.offers += 1
        self.tests += self.estimator.wants_a_test
        return self.estimator.model.workers + self.estimator.wants_a_test


@pytest.mark.parametrize("seed", range(3))
def test_an_underrated_server_is_tested_until_its_size_shows(seed):
    watched = NeverQueued(4, seed=seed)
    watched.estimator.resume(ServerModel(0.1, 1), peak=2)
    assert watched.offer(30, 600).workers >= 3


def test_a_server_whose_size_is_borne_out_is_seldom_tested():
    watched = NeverQueued(1)
    watched.estimator.resume(ServerModel(0.1, 1), peak=2)
    assert watched.offer(8, 2000).workers == 1
    assert 0 < watched.tests < 0.1 * watched.offers


def test_a_server_that_batches_is_known_to_do_far_more_than_one_at_a_time():
    """Of 40 seeds, 34 gave 81 to 104. Six took its batches to have no limit, and gave 133 to 136."""
    models = [Watched(8, "batch", seed=seed).offer(60, 2000) for seed in range(1, 10)]
    assert median(model.service_rate for model in models) == pytest.approx(80, rel=0.2)
    assert all(75 < model.service_rate < 140 and model.service_rate * model.base > 7 for model in models)


def test_a_server_with_no_limit_is_always_given_room_and_said_to_be_unsure():
    watched = Watched(4000)
    model = watched.offer(500, 1500)
    assert model.workers > watched.estimator.peak > 50
    assert model.base == pytest.approx(0.1, rel=0.05)
    assert watched.estimator.certainty.most_rate is None


@pytest.mark.parametrize("factor", [4, 1 / 4])
def test_a_change_of_speed_is_followed_within_a_few_dozen_requests(factor):
    watched = Watched(4)
    watched.offer(30, 1000)
    watched.server.service_time *= factor
    model = watched.offer(30 / factor, 40)
    assert (model.workers, model.base) == (pytest.approx(4, abs=1), pytest.approx(0.1 * factor, rel=0.25))


@pytest.mark.parametrize(("before", "after"), [(8, 2), (2, 8)])
def test_a_change_of_size_is_found(before, after):
    watched = Watched(before)
    watched.offer(8 * before, 1000)
    watched.resize(after)
    assert watched.offer(8 * after, 600).service_rate == pytest.approx(10 * after, rel=0.2)


def test_stated_workers_leave_only_the_time_to_learn():
    model = Watched(8, estimator=ServerEstimator(workers=2)).offer(5, 200)
    assert (model.workers, model.base) == (2, pytest.approx(0.1, rel=0.1))


def test_what_was_learned_before_is_a_start_that_can_be_overturned():
    estimator = ServerEstimator()
    estimator.resume(ServerModel(0.5, 12), peak=20)
    assert estimator.model == ServerModel(pytest.approx(0.5), 12)
    assert Watched(2, estimator=estimator).offer(15, 400).service_rate == pytest.approx(20, rel=0.2)


@pytest.mark.parametrize("checks", [1, 3])
@pytest.mark.parametrize("seed", range(4))
def test_a_few_instant_requests_at_first_do_not_make_a_server_look_slow(checks, seed):
    watched = Watched(4, seed=seed)
    for _ in range(checks):
        watched.estimator.add(0.0003, 0, 0, watched.now)
    assert watched.offer(10, 30).base == pytest.approx(0.1, rel=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_the_misses_of_a_cache_count_in_full_though_the_typical_request_is_a_hit(seed):
    watched = Watched(4, seed=seed)
    watched.work = lambda draw: 9.91 if draw.random() < 0.1 else 0.01
    assert watched.offer(10, 3000).base == pytest.approx(0.1, rel=0.3)


def behind_a_cache(workers, hit_share, seed):
    """A miss takes 200 ms."""
    watched = Watched(workers, "cache", seed=seed)
    watched.server.hit_share = hit_share
    return watched


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("workers", "hit_share"), [(4, 0.15), (2, 0.5), (8, 0.5), (4, 0.9)])
def test_requests_that_pass_the_queue_do_not_hide_the_size_of_a_server(workers, hit_share, seed):
    watched, rate = behind_a_cache(workers, hit_share, seed), 5 * workers / (1 - hit_share)
    model = watched.offer(0.8 * rate, 1500)
    assert model.workers == pytest.approx(workers, abs=1)
    assert model.service_rate == pytest.approx(rate, rel=0.3)
    assert watched.estimator.fast_share == pytest.approx(hit_share, abs=0.06)


def test_a_cache_that_is_emptied_is_followed_within_a_few_dozen_requests():
    """So soon after, the rate is still overrated: of 60 seeds the median was 14% off, and 57 within 30%."""
    rates = []
    for seed in range(7):
        watched = behind_a_cache(4, 0.8, seed)
        assert watched.offer(80, 1500).service_rate == pytest.approx(100, rel=0.2)
        watched.server.hit_share = 0
        rates.append(watched.offer(15, 60).service_rate)
    assert median(rates) == pytest.approx(20, rel=0.2)
    assert rates == pytest.approx([20] * 7, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_quick_requests_that_wait_in_the_queue_are_no_fast_path(seed):
    watched = Watched(4, seed=seed)
    watched.work = lambda draw: draw.uniform(0.7, 1.3) * (1.98 if draw.random() < 0.5 else 0.02)
    assert watched.offer(32, 1000).service_rate == pytest.approx(40, rel=0.35)
    assert watched.estimator.fast_share == 0


def test_a_server_that_becomes_far_quicker_has_no_fast_path():
    watched = Watched(4)
    watched.offer(30, 500)
    watched.server.service_time /= 50
    assert watched.offer(30, 100).base == pytest.approx(0.002, rel=0.3)
    assert watched.estimator.fast_share == 0


def test_one_enormous_request_barely_moves_the_estimate():
    watched = Watched(4)
    before = watched.offer(20, 1000)
    watched.estimator.add(86_400.0, 0, 0, watched.now)
    watched.estimator.fit()
    assert watched.estimator.model.base == pytest.approx(before.base, rel=0.06)


counts = st.integers(0, 10**9)


@given(st.lists(st.tuples(st.floats(-1e9, 1e12), counts, counts, st.floats(0, 1e9)), min_size=1, max_size=40))
def test_any_requests_leave_the_estimate_finite(requests):
    estimator = ServerEstimator()
    for seconds, found, left, pause in requests * 3:
        estimator.add(seconds, found, left, pause)
        estimator.age(pause)
        estimator.fit()
        assert 0 < estimator.model.service_rate < math.inf and math.isfinite(estimator.certainty.base_error)
