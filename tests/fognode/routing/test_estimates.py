"""What is learned from which requests, and what the planner is told."""

import random

import pytest
from msgspec import structs

from fognode.config.stated import FIRST_GUESSES, Stated
from fognode.model.demand import REFUSAL_MS
from fognode.model.measurements import Outcome, Sample, Stats, Tier
from fognode.model.site import Site
from fognode.routing.estimates import Estimates


def estimates_of(has_cloud=True, **stated):
    site = Site(id="a", **FIRST_GUESSES | stated)
    return Estimates(
        Stated(site, frozenset(FIRST_GUESSES.keys() - stated), {"b": None}, has_cloud=has_cloud), 0.0
    )


def teach(estimates, count, seconds, destination=Tier.LOCAL, outcome=Outcome.SERVED, **more):
    for _ in range(count):
        estimates.add(Sample(destination, outcome, seconds, **more), 0.0)
    estimates.settle(0.0)


def test_with_no_traffic_the_first_guesses_stand_and_none_is_called_measured():
    estimates = estimates_of()
    teach(estimates, 0, 0)
    assert (estimates.planned_site.service_rate, estimates.measured, estimates.rtt_ms) == (100, {}, {})


@pytest.mark.parametrize("outcome", [Outcome.FAILED, Outcome.REJECTED, Outcome.ABANDONED])
def test_a_flood_of_quick_errors_teaches_nothing(outcome):
    estimates = estimates_of()
    teach(estimates, 50, 0.1)
    teach(estimates, 2000, 0.001, outcome=outcome)
    assert estimates.own.base == pytest.approx(0.1)


def test_users_who_give_up_waiting_show_that_a_server_has_slowed():
    estimates = estimates_of()
    teach(estimates, 200, 0.1)
    teach(estimates, 10, 2.0, outcome=Outcome.ABANDONED)
    assert estimates.own.base > 1


def test_a_stated_value_always_wins():
    estimates = estimates_of(service_rate=40.0, cloud_rtt_ms=7.0)
    teach(estimates, 50, 0.1)
    teach(estimates, 50, 0.3, Tier.CLOUD)
    for site in (estimates.site, estimates.planned_site):
        assert (site.service_rate, site.cloud_rtt_ms, site.workers) == (40, 7, 4)
    assert estimates.measured == {"workers": 4}
    estimates.restate(estimates_of(workers=3).stated, 0.0)
    assert (estimates.site.workers, estimates.planned_site.service_rate) == (3, pytest.approx(30))


def test_the_cloud_takes_its_probe_and_this_sites_work_until_real_requests_say_otherwise():
    estimates = estimates_of()
    for seconds in (0.3, 0.04, 0.9):
        estimates.upstreams[Tier.CLOUD].distance.add_probe(seconds)
    teach(estimates, 50, 0.06)
    assert estimates.cloud_ms == pytest.approx(100)
    teach(estimates, 60, 0.045, Tier.CLOUD)
    assert estimates.cloud_ms == pytest.approx(45, rel=0.05)


def test_with_no_cloud_a_refusal_costs_far_more_than_even_a_slow_request():
    estimates = estimates_of(has_cloud=False)
    assert estimates.cloud_ms == REFUSAL_MS
    teach(estimates, 20, 30.0)
    assert estimates.cloud_ms == pytest.approx(300_000)


def test_a_link_is_routed_by_this_sites_timing_and_planned_by_its_senders():
    estimates = estimates_of()
    estimates.upstreams["b"].distance.add_probe(0.01)
    teach(estimates, 100, 0.5, "b", link_seconds=0.03)
    teach(estimates, 1, 0.1, sender="b", link_seconds=0.05)
    assert (estimates.rtt_ms["b"], estimates.planned_rtt_ms["b"]) == (pytest.approx(30, rel=0.02), 50)


def test_slow_uploads_are_learned_from_only_when_there_is_nothing_else():
    estimates = estimates_of()
    for _ in range(100):
        teach(estimates, 3, 0.02)
        teach(estimates, 1, 3.0, upload_seconds=2.5)
    assert (estimates.own.base, estimates.own.uploads.uploaded_share) == (pytest.approx(0.02), 0)
    teach(estimates, 200, 3.0, upload_seconds=2.5)
    assert (estimates.own.base, estimates.own.uploads.uploaded_share) == (
        pytest.approx(0.5, rel=0.2),
        pytest.approx(1 / 6, abs=0.01),
    )


@pytest.mark.parametrize("seed", range(2))
def test_noise_does_not_keep_the_planner_solving(seed):
    estimates, draw, told = estimates_of(arrival_rate=20.0), random.Random(seed), []
    estimates.upstreams[Tier.CLOUD].distance.add_probe(0.1)
    for second in range(400):
        for tenth in range(10):
            found = draw.randrange(4)
            seconds = draw.gammavariate(found + 1, 0.03)
            estimates.add(
                Sample(Tier.LOCAL, Outcome.SERVED, seconds, found, draw.randrange(4)), second + tenth / 10
            )
        estimates.add(Sample(Tier.CLOUD, Outcome.SERVED, 0.1 + draw.expovariate(30)), second)
        estimates.count(Stats("run", 0, {}, frozenset(), 0), 1.0)
        estimates.settle(second)
        told.append(structs.astuple(estimates.planned_site))
    assert len(set(told[100:])) <= 8  # in five minutes
