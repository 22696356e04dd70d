"""The forecast, against what queueing theory gives exactly."""

import pytest

from fognode.model.capacity import Capacity
from fognode.telemetry.forecast import ForecastInput, Neighbour, Users, mean_seconds

FAR = 1000.0


def server(workers=1, load=0.0, **more):
    return Capacity(seconds=0.1, workers=workers, load=load, **more)


@pytest.mark.parametrize("variation", [0, 1])
def test_a_lone_server_follows_pollaczek_and_khinchine(variation):
    outlook = ForecastInput([Users(5)], server(load=5), [], FAR, FAR, variation)
    assert mean_seconds(outlook)[0] == pytest.approx(0.1 + 0.05 * (1 + variation), rel=0.08)


def test_a_busy_neighbour_is_worth_less_than_an_idle_one():
    def mean_with(*others):
        neighbours = [Neighbour(server(2, rate), 0.005, 0.005, rate) for rate in others]
        return mean_seconds(ForecastInput([Users(18)], server(2, 12), neighbours, 0.3, 0.3, 0))[0]

    assert 0.1 < mean_with(0) < 0.115 < mean_with(16) < mean_with() < 0.3


@pytest.mark.parametrize("size", [1, 1000])
def test_what_is_over_a_cap_goes_to_the_cloud_at_any_size(size):
    outlook = ForecastInput([Users(40 * size)], server(4 * size, 10 * size, cap=10 * size), [], 0.5, 0.5, 1)
    assert mean_seconds(outlook)[0] == pytest.approx(0.25 * 0.1 + 0.75 * 0.5, rel=0.05)


def test_nothing_is_predicted_where_everything_is_refused():
    assert mean_seconds(ForecastInput([Users(5)], None, [], 10, None, 1)) == [None]


def test_each_class_keeps_to_its_limits():
    users = [Users(1), Users(1, longest_link=0.01), Users(1, longest_link=0.01, refusal=10)]
    outlook = ForecastInput(users, None, [Neighbour(server(8), 0.02, 0.02, 0)], 0.5, 0.5, 1)
    assert mean_seconds(outlook) == [pytest.approx(0.12), pytest.approx(0.5), None]
