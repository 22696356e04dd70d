"""Deadlines in the simulator."""

import pytest

from fognode.model.site import Site
from fogward.experiments.simulation.experiment import Experiment, simulate
from fogward.experiments.simulation.policies import Policies
from fogward.scenario.model import Scenario
from fogward.scenario.services import with_deadline


def run(deadline_ms, cloud_rtt_ms=5000, **options):
    scenario = Scenario(
        "one", (Site(id="a", arrival_rate=30, service_rate=40, workers=4, cloud_rtt_ms=cloud_rtt_ms),)
    )
    scenario = with_deadline(scenario, deadline_ms) if deadline_ms else scenario
    return simulate(Policies(scenario), Experiment(seconds=60, service_cv=0.3, **options))


def test_in_a_rush_nearly_all_that_the_server_can_do_is_in_time_and_the_rest_is_refused():
    summary = run(500, surge=2)
    assert summary.in_time_share == pytest.approx(40 / 60, abs=0.03) and summary.cloud_share < 0.005
    assert summary.in_time_share + summary.refused / summary.requests > 0.99
    assert run(500, surge=2, policy="first").in_time_share < summary.in_time_share + 0.01


def test_a_cloud_that_can_make_the_deadline_takes_the_rest():
    summary = run(500, cloud_rtt_ms=400, surge=2)
    assert summary.refused == 0 and summary.in_time_share > 0.99


def test_a_generous_deadline_changes_nothing():
    generous, plain = run(60_000), run(None)
    assert (generous.refused, generous.in_time_share, plain.in_time_share) == (0, 1, None)
    assert generous.mean_response_ms == pytest.approx(plain.mean_response_ms, rel=0.01)
