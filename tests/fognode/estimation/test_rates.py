from itertools import pairwise

import numpy as np
import pytest

from fognode.estimation.rates import RateEstimator, RecentRate

seeds = pytest.mark.parametrize("seed", range(4))


def follow(counts):
    estimator, values = RateEstimator(), []
    for count in counts.tolist():
        estimator.add(count, 1.0)
        values.append(estimator.value)
    return values


def changes(values):
    return sum(a != b for a, b in pairwise(values))


@seeds
@pytest.mark.parametrize("rate", [10, 100, 10_000])
def test_steady_demand_settles_within_a_tenth_and_stays(rate, seed):
    values = follow(np.random.default_rng(seed).poisson(rate, 600))[120:]
    assert np.mean(np.abs(np.array(values) / rate - 1) < 0.1) > 0.9
    assert changes(values) <= 8  # in as many minutes


@seeds
def test_bursts_are_not_taken_for_change(seed):
    random = np.random.default_rng(seed)
    values = follow(random.poisson(random.gamma(10, 20, 600)))[120:]
    assert values[-1] == pytest.approx(200, rel=0.1)
    assert changes(values) <= 8


@seeds
@pytest.mark.parametrize("after", [0, 100, 300, 2000])
def test_a_step_is_followed_within_seconds(after, seed):
    values = follow(np.random.default_rng(seed).poisson([200] * 150 + [after] * 12))
    assert values[-1] == pytest.approx(after, rel=0.1)


def test_one_stall_is_not_a_step():
    estimator = RateEstimator()
    for second in range(100):
        estimator.add(200, 1.0 if second == 60 else 0.5)
        assert estimator.value == 400


def test_a_slow_drift_is_followed():
    values = follow(np.random.default_rng(1).poisson(np.linspace(100, 200, 1200)))
    assert values[-1] == pytest.approx(200, rel=0.1)


def test_an_idle_server_keeps_its_estimate():
    estimator = RateEstimator()
    estimator.add(0, 0.0)
    assert estimator.value is None
    estimator.add(100, 0.25)
    for _ in range(500):
        estimator.add(0, 0.0)
    assert estimator.value == 400


def test_a_recent_rate_follows_a_step_and_comes_to_rest():
    rate = RecentRate()
    for count in [10] * 20 + [100] * 20:
        rate.add(count, 1.0, memory=4.0)
    assert rate.value == pytest.approx(100, rel=0.01)
    for _ in range(60):
        rate.add(0, 1.0, memory=4.0)
    assert rate.value == 0


def test_a_count_that_goes_backwards_is_passed_over():
    estimator = RateEstimator()
    for events in (3, -1, 3, 3, 3, 3):
        estimator.add(events, 1.0)
    assert estimator.value == 3
