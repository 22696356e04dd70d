"""What is learned from which requests, and what the planner is told."""

import random

import pytest
from msgspec import structs

from fognode.config.stated import FIRST_GUESSES, Stated
from fognode.estimation.learner import REFUSAL_SECONDS, Learner
from fognode.model.measurements import Outcome, Sample, Stats, Tier
from fognode.model.site import Site


def learner_of(has_cloud=True, **stated):
    site = Site(id="a", **FIRST_GUESSES | stated)
    return Learner(Stated(site, frozenset(FIRST_GUESSES.keys() - stated), {"b": None}, has_cloud=has_cloud))


def teach(learner, count, seconds, destination=Tier.LOCAL, outcome=Outcome.SERVED, **more):
    for _ in range(count):
        learner.add(Sample(destination, outcome, seconds, **more), 0.0)
    learner.read(Stats("run", 0, {}, frozenset(), 0), 0.0)


def test_with_no_traffic_the_first_guesses_stand_and_none_is_called_measured():
    learner = learner_of()
    teach(learner, 0, 0)
    assert (learner.planned_site.service_rate, learner.measured, learner.rtt_ms) == (100, {}, {})


@pytest.mark.parametrize("outcome", [Outcome.FAILED, Outcome.REJECTED, Outcome.ABANDONED])
def test_a_flood_of_quick_errors_teaches_nothing(outcome):
    learner = learner_of()
    teach(learner, 50, 0.1)
    teach(learner, 2000, 0.001, outcome=outcome)
    assert learner.base == pytest.approx(0.1)


def test_users_who_give_up_waiting_show_that_a_server_has_slowed():
    learner = learner_of()
    teach(learner, 200, 0.1)
    teach(learner, 10, 2.0, outcome=Outcome.ABANDONED)
    assert learner.base > 1


def test_a_stated_value_always_wins():
    learner = learner_of(service_rate=40.0, cloud_rtt_ms=7.0)
    teach(learner, 50, 0.1)
    teach(learner, 50, 0.3, Tier.CLOUD)
    for site in (learner.site, learner.planned_site):
        assert (site.service_rate, site.cloud_rtt_ms, site.workers) == (40, 7, 4)
    assert learner.measured == {"workers": 4}
    learner.restate(learner_of(workers=3).stated, 0.0)
    assert (learner.site.workers, learner.planned_site.service_rate) == (3, pytest.approx(30))


def test_the_cloud_takes_its_probe_and_this_sites_work_until_real_requests_say_otherwise():
    learner = learner_of()
    for seconds in (0.3, 0.04, 0.9):
        learner.distances[Tier.CLOUD].add_probe(seconds)
    teach(learner, 50, 0.06)
    assert learner.cloud_ms == pytest.approx(100)
    teach(learner, 60, 0.045, Tier.CLOUD)
    assert learner.cloud_ms == pytest.approx(45, rel=0.05)


def test_with_no_cloud_a_refusal_costs_far_more_than_even_a_slow_request():
    learner = learner_of(has_cloud=False)
    assert learner.cloud_ms == 1000 * REFUSAL_SECONDS
    teach(learner, 20, 30.0)
    assert learner.cloud_ms == pytest.approx(300_000)


def test_a_link_is_routed_by_this_sites_timing_and_planned_by_its_senders():
    learner = learner_of()
    learner.distances["b"].add_probe(0.01)
    teach(learner, 100, 0.5, "b", link_seconds=0.03)
    teach(learner, 1, 0.1, sender="b", link_seconds=0.05)
    assert (learner.rtt_ms["b"], learner.planned_rtt_ms["b"]) == (pytest.approx(30, rel=0.02), 50)


def test_slow_uploads_are_learned_from_only_when_there_is_nothing_else():
    learner = learner_of()
    for _ in range(100):
        teach(learner, 3, 0.02)
        teach(learner, 1, 3.0, upload_seconds=2.5)
    assert (learner.base, learner.uploaded_share) == (pytest.approx(0.02), 0)
    teach(learner, 200, 3.0, upload_seconds=2.5)
    assert (learner.base, learner.uploaded_share) == (
        pytest.approx(0.5, rel=0.2),
        pytest.approx(1 / 6, abs=0.01),
    )


@pytest.mark.parametrize("seed", range(2))
def test_noise_does_not_keep_the_planner_solving(seed):
    learner, draw, told = learner_of(arrival_rate=20.0), random.Random(seed), []
    learner.distances[Tier.CLOUD].add_probe(0.1)
    for second in range(400):
        for tenth in range(10):
            found = draw.randrange(4)
            seconds = draw.gammavariate(found + 1, 0.03)
            learner.add(
                Sample(Tier.LOCAL, Outcome.SERVED, seconds, found, draw.randrange(4)), second + tenth / 10
            )
        learner.add(Sample(Tier.CLOUD, Outcome.SERVED, 0.1 + draw.expovariate(30)), second)
        learner.read(Stats("run", 0, {}, frozenset(), 0), second)
        told.append(structs.astuple(learner.planned_site))
    assert len(set(told[100:])) <= 8  # in five minutes
