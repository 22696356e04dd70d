"""From what a node knows to its proxy's rules."""

import dataclasses
import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from fognode.config.stated import FIRST_GUESSES, Stated
from fognode.control.routes import Routes
from fognode.health.half_open import FOR_TIMING
from fognode.model.demand import Demand
from fognode.model.measurements import Outcome, Sample, Stats, Tier
from fognode.model.site import Site
from fognode.routing import curves as prices
from fognode.routing.configure import runtime_config, unattended_config
from fognode.routing.curves import curve_at, economy_of
from fognode.routing.inputs import NEVER, values_of
from fognode.routing.proxy import Proxy
from fognode.routing.slow_start import PROOF, SLOW_START_SECONDS
from fognode.routing.state import RoutingState
from protocol.solver.rounds import Objective

EVERYTHING = frozenset({Tier.LOCAL, Tier.CLOUD, "b", "c"})


def site_of(**values):
    return Site(**{"id": "a", "arrival_rate": 300, "service_rate": 400, "cloud_rtt_ms": 100} | values)


def plan(local=200.0, inflow=100.0, **forward):
    rates = {"local": local, "forward": forward, "cloud": 0, "inflow": {"b": inflow}}
    return Routes(mode="planned", version=1, arrival_rate=300, price_ms=40, **rates)


def rules(routes=None, weight=0.0, **values):
    state = RoutingState(Stated(site_of(**values), frozenset(), {"b": 20, "c": 30, "unmeasured": None}), 0.0)
    state.follow(routes or plan(), Objective(energy_weight=weight), True, 0.0)
    return runtime_config(state, 0.0)


def cost_of(curve, present):
    return curve.base + curve.step * max(present - curve.free, 0)


def exact_costs(workers, gain, rate, load, states=400):
    """What a request adds to the time of all, by the queue that it finds: the queue's relative values."""
    leaving = np.array([n / (gain * workers + max(n - workers, 0)) * rate for n in range(states)])
    chance = np.cumprod([1, *(load / leaving[1:])])
    mean, costs = chance @ np.arange(states) / chance.sum(), []
    for n in range(12):
        costs.append((mean - n + leaving[n] * (costs[-1] if costs else 0)) / load)
    return costs


@pytest.mark.parametrize(("workers", "gain"), [(1, 1), (4, 1), (1, 5)])
def test_a_line_is_the_exact_cost_at_an_empty_server_and_at_a_full_one(monkeypatch, workers, gain):
    monkeypatch.setattr(prices, "CHARGED_SHARE", 1.0)
    monkeypatch.setattr(prices, "LOAD_SHARE", 1.0)
    line = curve_at(economy_of(site_of(workers=workers, batch_gain=gain, cloud_rtt_ms=1e4), Objective()), 300)
    exact = exact_costs(workers, gain, 400, 300)
    for present in (0, *range(workers - 1, 12)):
        assert cost_of(line, present) == pytest.approx(exact[present], rel=1e-6)


def test_a_busier_server_is_dearer_but_is_never_priced_out():
    idle, busy, overloaded = (rules(plan(local, 0)).cost for local in (1, 300, 900))
    assert idle.base == pytest.approx(1 / 400, rel=0.01)
    assert idle.step < busy.step < overloaded.step and overloaded.base < 0.1


def test_a_large_pool_costs_its_service_time_until_it_is_full():
    line = rules(workers=400, cloud_rtt_ms=5000).cost
    assert cost_of(line, 300) == pytest.approx(1.0, rel=0.01) and cost_of(line, 400) > 1.001


def test_every_timed_link_is_used_whatever_the_plan():
    for routes in (plan(b=50), structs.replace(plan(), mode="stand_alone")):
        assert {name: link.cost for name, link in rules(routes).links.items()} == {"b": 0.02, "c": 0.03}


def test_requests_on_the_wire_are_the_round_trip_times_the_rate():
    state = RoutingState(Stated(site_of(), frozenset(), {"b": 20}), 0.0)
    for second in (1, 2):
        state.read(Stats("run", 0, {"b": 50 * second}, EVERYTHING, 0), second)
    assert runtime_config(state, 2.0).links["b"].on_wire == pytest.approx(1)


def test_the_cap_is_the_tightest_stated_limit():
    assert rules().cap is None
    assert rules(max_load=350).cap.rate == 350
    assert rules(max_load=350, static_w=10, dynamic_j=0.1, power_budget_w=42).cap.rate == pytest.approx(320)


def test_energy_is_in_both_prices():
    plain, weighed = (rules(dynamic_j=0.1, cloud_j=0.5, weight=weight) for weight in (0, 10))
    assert weighed.cost.base - plain.cost.base == pytest.approx(0.001)
    assert weighed.cloud - plain.cloud == pytest.approx(0.005)


def test_a_server_that_the_plan_puts_to_sleep_is_shut():
    sleeper = {"can_sleep": True, "static_w": 10, "weight": 10}
    assert rules(plan(0, 0), **sleeper).cost is None
    assert rules(**sleeper).cost is not None
    assert rules(plan(0, 0)).cost is not None


extremes = st.sampled_from([0.0, 1e-6, 1.0, 400.0, 1e9])


@given(extremes, extremes, extremes, extremes, st.sampled_from([1, 7, 4096]))
def test_any_site_gives_numbers_that_haproxy_can_hold(local, service_rate, cloud_rtt_ms, max_load, workers):
    values = {
        "service_rate": service_rate,
        "cloud_rtt_ms": cloud_rtt_ms,
        "max_load": max_load,
        "workers": workers,
    }
    found = values_of(rules(plan(local), **values))
    assert all(math.isfinite(value) and 0 <= value < NEVER for value in found.values())


class Clocked:
    """A state that was told nothing, with 100 requests a second and a clock."""

    def __init__(self):
        stated = Stated(site_of(**FIRST_GUESSES), frozenset(FIRST_GUESSES), {"b": None, "c": None})
        self.state, self.now, self.arrivals = RoutingState(stated, 0.0), 0.0, 0

    def second(self, up=EVERYTHING, served=(Tier.LOCAL,), arrivals=100):
        self.now, self.arrivals = self.now + 1, self.arrivals + arrivals
        for destination in served:
            self.state.take(Sample(destination, Outcome.SERVED, 0.05), self.now)
        sent = dict.fromkeys(EVERYTHING, 0) | {Tier.LOCAL: self.arrivals}
        self.state.read(Stats("run", self.arrivals, sent, up, 0), self.now)
        return runtime_config(self.state, self.now)


def test_a_server_that_comes_back_is_started_slowly_and_one_that_was_there_is_not():
    site = Clocked()
    assert [site.second().cap for _ in range(10)] == [None] * 10
    site.second(up=EVERYTHING - {Tier.LOCAL}, served=())
    caps = [site.second().cap for _ in range(round(SLOW_START_SECONDS) + 1)]
    rates = [cap.rate for cap in caps if cap]
    assert len(rates) >= 8 and rates == sorted(rates) and rates[0] < rates[-1] / 5
    assert caps[0].highest_level < 1 and caps[-1] is None


@pytest.mark.parametrize(
    ("is_switched", "seconds", "is_warm"), [(True, 0.05, True), (True, 0.1, False), (False, 0.05, False)]
)
def test_a_woken_server_ends_its_slow_start_once_it_is_as_quick_as_before(is_switched, seconds, is_warm):
    site = Clocked()
    site.state.is_switched = is_switched
    for _ in range(10):
        site.second()
    site.second(up=EVERYTHING - {Tier.LOCAL}, served=())
    assert site.second(served=()).cap is not None
    for _ in range(PROOF):
        site.state.take(Sample(Tier.LOCAL, Outcome.SERVED, seconds), site.now)
    assert (site.second(served=()).cap is None) == is_warm


def test_a_shunned_destination_is_tried_only_if_it_could_be_better_and_traffic_can_spare_one():
    site = Clocked()
    site.state.upstreams[Tier.CLOUD].distance.add_probe(0.02)
    site.state.upstreams["b"].distance.add_probe(0.5)
    tried = {found.half_open.destination for _ in range(40) if (found := site.second()).half_open}
    assert Tier.CLOUD in tried and "b" not in tried
    numbers = {
        found.half_open.number for _ in range(500) if (found := site.second(served=(), arrivals=1)).half_open
    }
    assert 0 < len(numbers) <= 500 / FOR_TIMING + 2


def test_a_site_with_no_service_and_no_cloud_is_not_taken_for_a_broken_one():
    stated = Stated(
        site_of(service_rate=0), frozenset(FIRST_GUESSES), {"b": 5}, has_service=False, has_cloud=False
    )
    state = RoutingState(stated, 0.0)
    for second in range(1, 9):
        state.read(Stats("run", 50 * second, {"b": 50 * second}, frozenset("b"), 0), second)
    found = runtime_config(state, 9.0)
    assert (state.is_down, found.cost, found.links.keys(), found.cloud) == (False, None, {"b"}, 10)


def test_samples_are_bounded_at_any_rate():
    site = Clocked()
    site.second()
    assert site.second(arrivals=90).sampled_here == 1
    assert 50 < 5000 * site.second(arrivals=5000).sampled_here <= 100
    assert 12 < 1e6 * site.second(arrivals=10**6).sampled_here <= 25


def test_the_mode_says_how_work_is_being_shared():
    site, alone = Clocked(), structs.replace(plan(), mode="stand_alone")
    site.second()
    for routes, mode in ((plan(), "plan"), (alone, "quotes")):
        site.state.follow(routes, Objective(), True, site.now)
        assert site.state.sharing == mode
    site.second(up=frozenset(Tier))
    assert site.state.sharing == "alone"


@pytest.mark.parametrize(("outcome", "followed"), [(Outcome.SERVED, True), (Outcome.FAILED, False)])
def test_a_half_open_request_is_followed_at_once_only_if_it_was_served_quickly(outcome, followed):
    site = Clocked()
    for _ in range(30):
        site.second()
    site.state.take(Sample(Tier.LOCAL, Outcome.SERVED, 0.03), site.now)
    next(found for _ in range(10) if (found := site.second(served=())).half_open)
    site.state.take(Sample(Tier.LOCAL, outcome, 0.03), site.now)
    assert (runtime_config(site.state, site.now).half_open is not None) == followed


def test_working_out_a_configuration_changes_nothing():
    site = Clocked()
    site.second()
    site.second(up=EVERYTHING - {Tier.LOCAL})
    before = pickle.dumps(site.state)
    runtime_config(site.state, site.now + 1), unattended_config(site.state)
    assert pickle.dumps(site.state) == before


def test_a_neighbour_that_is_removed_leaves_nothing_behind():
    site = Clocked()
    state, stated = site.state, site.state.stated
    site.second()
    for _ in range(10):
        state.take(Sample("b", Outcome.SERVED, 0.1, link_seconds=0.02), site.now)
    for _ in range(10):
        state.take(Sample("b", Outcome.FAILED, 0.1), site.now)
    assert site.second().ejected == {"b"}
    state.restate(dataclasses.replace(stated, rtt_ms={"c": None}), site.now)
    assert not site.second(served=["b"]).ejected and "b" not in state.usable
    state.restate(stated, site.now)
    assert not site.second().ejected and "b" not in state.rtt_ms


def test_a_class_goes_by_its_own_cloud():
    classes = (
        Demand(name="near", arrival_rate=1, cloud_rtt_ms=1),
        Demand(name="free", arrival_rate=1, cloud_price=0),
        Demand(name="usual", arrival_rate=1),
    )
    state = RoutingState(Stated(site_of(cloud_price=2), frozenset(), {}, demands=classes), 0.0)
    state.follow(None, Objective(cost_weight=0.4), True, 0.0)
    proxy = Proxy(runtime_config(state, 0.0), (), classes)
    weighed = [proxy.weigh(0.0, own.name, Tier.CLOUD) for own in classes]
    assert weighed == [(0.001, 0.0018), (0.1, 0.1), (0.1, 0.1008)]
    assert [proxy.place(0.0, own.name) for own in classes] == [Tier.CLOUD, Tier.LOCAL, Tier.LOCAL]


@pytest.mark.parametrize("fallen", [{"arrivals": 0}, {"sent": {Tier.LOCAL: 0}}, {"by_class": {"c": 0}}])
def test_totals_that_go_backwards_change_no_estimate(fallen):
    site = Clocked()
    for _ in range(5):
        site.second()
    site.state.stats = last = site.state.stats._replace(by_class={"c": 9})
    site.state.read(last._replace(**fallen), site.now + 1)
    assert (site.state.site.arrival_rate, site.state.upstreams[Tier.LOCAL].load.value) == pytest.approx(
        (100, 100)
    )


def test_a_neighbour_that_moves_has_a_clean_record_and_stays_in_use():
    site = Clocked()
    site.second()
    site.state.upstreams["b"].distance.add_probe(0.02)
    for _ in range(10):
        site.state.take(Sample("b", Outcome.FAILED, 0.1), site.now)
    assert site.state.ejected == {"b"}
    site.state.restate(dataclasses.replace(site.state.stated, addresses={"b": ("elsewhere:1",)}), site.now)
    found = runtime_config(site.state, site.now)
    assert (found.ejected, found.links["b"].rtt) == (frozenset(), pytest.approx(0.02))
