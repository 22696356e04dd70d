import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.proxy.program import NEVER, map_entries
from fognode.proxy.rules import CROWD_SHARE, STEP_SHARE, Hop, rules_for
from fognode.routes import Routes
from fognode.site import Site
from protocol.rounds import Objective


def rules(local=200.0, inflow=100.0, forward=None, weight=0.0, **values):
    site = Site(**{"id": "a", "arrival_rate": 300, "service_rate": 400, "cloud_rtt_ms": 100} | values)
    routes = Routes(
        mode="planned",
        version=1,
        arrival_rate=site.arrival_rate,
        local=local,
        forward=forward or {},
        cloud=0,
        inflow={"b": inflow},
        price_ms=40,
    )
    return rules_for(site, routes, {"b": 20, "c": 30}, Objective(energy_weight=weight))


def test_the_line_is_drawn_at_the_planned_load_of_everyone():
    line = rules().line
    assert (line.base, line.step, line.held) == pytest.approx((STEP_SHARE / 100, STEP_SHARE / 100, 0))


def test_a_quote_counts_the_requests_that_its_reader_cannot_see():
    """At a load of 300 in 400, the 200 a second that are not the neighbour's own leave 2 waiting."""
    shared = rules()
    assert shared.crowd == pytest.approx(CROWD_SHARE * 2 * shared.line.step)
    assert rules(local=0).crowd == 0


def test_a_large_pool_costs_its_service_time_until_it_is_full():
    assert rules(workers=400, cloud_rtt_ms=5000).line.base == pytest.approx(1.0, rel=0.01)


def test_only_planned_links_are_used():
    assert rules(forward={"b": 50, "c": 0, "unknown": 5}).hops == {"b": Hop(0.02, 50)}


def test_the_cap_is_the_tightest_limit():
    assert rules(max_load=350).cap == 350
    assert rules(max_load=350, static_w=10, dynamic_j=0.1, power_budget_w=42).cap == pytest.approx(320)


def test_energy_is_in_both_prices():
    plain, weighed = rules(dynamic_j=0.1, cloud_j=0.5), rules(dynamic_j=0.1, cloud_j=0.5, weight=10)
    assert weighed.line.base - plain.line.base == pytest.approx(0.001)
    assert weighed.cloud - plain.cloud == pytest.approx(0.005)


def test_a_server_that_the_plan_puts_to_sleep_is_shut():
    sleeper = {"can_sleep": True, "static_w": 10, "weight": 10}
    assert rules(local=0, inflow=0, **sleeper).cap == 0
    assert rules(**sleeper).cap > 0
    assert rules(local=0, inflow=0).cap > 0


def test_a_plan_beyond_a_slowed_server_does_not_price_it_out():
    slowed = rules(service_rate=250)
    assert slowed.line.base < slowed.cloud


extremes = st.sampled_from([0.0, 1e-6, 1.0, 400.0, 1e9])


@given(extremes, extremes, extremes, extremes, st.sampled_from([1, 7, 4096]))
def test_any_site_gives_numbers_that_haproxy_can_hold(local, service_rate, cloud_rtt_ms, max_load, workers):
    found = rules(
        local, service_rate=service_rate, cloud_rtt_ms=cloud_rtt_ms, max_load=max_load, workers=workers
    )
    assert all(math.isfinite(value) and 0 <= value < NEVER for value in map_entries(found, 2e9).values())
