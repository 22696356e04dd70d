"""The forecast, against what queueing theory gives exactly."""

import pytest

from fognode.config.stated import Stated
from fognode.model.capacity import Capacity, Curve
from fognode.model.demand import Demand
from fognode.model.measurements import Stats, Tier
from fognode.model.site import Site
from fognode.routing.configure import runtime_config
from fognode.routing.state import RoutingState
from fognode.telemetry.forecast import mean_seconds
from fognode.telemetry.forecast_input import forecast_input
from protocol.solver.rounds import Objective

FAR = 1000.0


def state_of(rate, workers=1, cloud=FAR, rtts_ms=None, classes=(), **values):
    """A site whose requests take 0.1 s each."""
    site = Site(
        id="a",
        arrival_rate=rate,
        service_rate=10 * workers,
        workers=workers or 1,
        cloud_rtt_ms=1000 * (cloud or 10),
        **values,
    )
    state = RoutingState(
        Stated(site, frozenset(), rtts_ms or {}, has_cloud=bool(cloud), demands=classes), 0.0
    )
    state.follow(None, Objective(cost_weight=1), True, 0.0)
    return state


def forecast(state, rates, variation=1.0, **neighbours):
    told = {name: runtime_config(other, 0.0) for name, other in neighbours.items()}
    capacities, costs = (
        {name: getattr(own, part) for name, own in told.items()} for part in ("capacity", "cost")
    )
    state.read(Stats("run", 0, {}, frozenset([*Tier, *told]), 0, {}, {}, capacities, costs), 0.0)
    return mean_seconds(forecast_input(state, rates, 0.0)._replace(variation=variation))


@pytest.mark.parametrize("variation", [0, 1])
def test_a_lone_server_follows_pollaczek_and_khinchine(variation):
    assert forecast(state_of(5), [5], variation) == [pytest.approx(0.1 + 0.05 * (1 + variation), rel=0.08)]


def test_a_busy_neighbour_is_worth_less_than_an_idle_one():
    def mean_with(**neighbours):
        return forecast(state_of(12, 2, 0.3, dict.fromkeys(neighbours, 5)), [18], 0, **neighbours)[0]

    assert (
        0.1 < mean_with(b=state_of(0, 2, 0.3)) < 0.115 < mean_with(b=state_of(16, 2, 0.3)) < mean_with() < 0.3
    )


@pytest.mark.parametrize("size", [1, 1000])
def test_what_is_over_a_cap_goes_to_the_cloud_at_any_size(size):
    expected = [pytest.approx(0.25 * 0.1 + 0.75 * 0.5, rel=0.05)]
    assert forecast(state_of(10 * size, 4 * size, 0.5, max_load=10 * size), [40 * size]) == expected
    capped = state_of(0, 4 * size, 0.5, max_load=10 * size)
    assert forecast(state_of(0, 0, 0.5, {"b": 0}), [40 * size], b=capped) == expected


def test_nothing_is_predicted_where_everything_is_refused():
    assert forecast(state_of(5, 0, cloud=None), [5]) == [None]


def test_each_class_keeps_to_its_limits():
    classes = (
        Demand(name="any", arrival_rate=1),
        Demand(name="near", arrival_rate=1, max_rtt_ms=10),
        Demand(name="edge", arrival_rate=1, max_rtt_ms=10, cloud=False),
    )
    found = forecast(state_of(3, 0, 0.5, {"b": 20}, classes), [1] * 3, b=state_of(0, 8))
    assert found == [pytest.approx(0.12), pytest.approx(0.5), None]


@pytest.mark.parametrize(("price", "seconds"), [(0, 0.1), (1000, 0.5)])
def test_a_server_that_is_priced_out_is_not_counted_on(price, seconds):
    dear = state_of(0, 8, 0.5, serve_price=price)
    assert forecast(dear, [1]) == [pytest.approx(seconds)]
    assert forecast(state_of(1, 0, 0.5, {"b": 0}), [1], b=dear) == [pytest.approx(seconds)]


def test_a_price_is_not_a_time():
    assert forecast(state_of(1, 0, 0.5, cloud_price=1000), [1]) == [pytest.approx(0.5)]


def test_a_neighbour_that_has_served_nothing_is_taken_to_be_as_quick():
    state = state_of(30, 1, 0.5, {"b": 20})
    state.read(
        Stats(
            "run", 0, {}, frozenset([*Tier, "b"]), 0, {}, {}, {"b": Capacity(workers=8)}, {"b": Curve(9, 9)}
        ),
        0.0,
    )
    assert 0.1 < mean_seconds(forecast_input(state, [30], 0.0)._replace(variation=0))[0] < 0.13


def test_a_deadline_keeps_the_prediction_of_an_overloaded_site_within_it():
    everyone = Demand(arrival_rate=80, cloud=False, deadline_ms=500)
    [seconds] = forecast(state_of(80, workers=4, cloud=None, classes=(everyone,)), [80], 0.1)
    assert 0.3 < seconds < 0.55
