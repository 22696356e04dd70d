import dataclasses
import json

import numpy as np
import pytest
from click.testing import CliRunner
from msgspec import structs

import fogward
from fognode.model.site import Site
from fogward.cli import fogward as cli
from fogward.experiments.simulation.balancing import Balancing, best_balancing
from fogward.experiments.simulation.experiment import Experiment, simulate
from fogward.experiments.simulation.policies import POLICIES, Policies
from fogward.experiments.simulation.servers import SERVER_KINDS
from fogward.experiments.simulation.workload import draw_workload
from fogward.scenario.generate import random_network
from fogward.scenario.model import Links, Scenario
from protocol.errors import InputError


def run(scenario, requests=60_000, **options):
    policies = Policies(scenario)
    return simulate(policies, Experiment(seconds=requests / policies.demand.sum(), **options))


def alone(**values):
    return Scenario("one", (Site(**{"id": "a", "service_rate": 100, "cloud_rtt_ms": 1e5} | values),))


@pytest.mark.parametrize(
    ("workers", "service_cv", "expected_ms"),
    [(1, 1.0, 20.0), (1, 0.0, 15.0), (1, 1.5, 26.25), (2, 1.0, 80 / 3)],  # Pollaczek-Khinchine, and Erlang
)
def test_one_queue_matches_theory(workers, service_cv, expected_ms):
    summary = run(alone(arrival_rate=50, workers=workers), 120_000, policy="split", service_cv=service_cv)
    assert summary.mean_response_ms == pytest.approx(expected_ms, rel=0.04)


def test_the_tail_of_one_queue_matches_theory():
    summary = run(alone(arrival_rate=50), 120_000, policy="split")
    assert summary.p99_ms == pytest.approx(20 * np.log(100), rel=0.05)


def test_split_and_local_give_what_the_plan_predicts():
    scenario = random_network(8, seed=2, load=0.6)
    plan = fogward.solve(scenario)
    split = run(scenario, 200_000, policy="split")
    assert split.mean_response_ms == pytest.approx(plan.mean_response_ms, rel=0.03)
    assert [n.load for n in split.nodes.values()] == pytest.approx(
        [n.load for n in plan.nodes.values()], rel=0.05
    )
    local = run(scenario, 200_000, policy="local")
    assert local.mean_response_ms == pytest.approx(plan.without_forwarding_ms, rel=0.04)
    assert local.forwarded_share == 0 < split.forwarded_share


@pytest.mark.parametrize(("surge", "most"), [(1.0, 0.8), (1.2, 0.95)])
def test_the_rules_beat_a_single_best_maxconn(surge, most):
    scenario = random_network(20, seed=11)
    ours = run(scenario, surge=surge).mean_response_ms
    assert ours < most * run(scenario, policy="first", surge=surge, tuning="plain").mean_response_ms


@pytest.mark.parametrize("options", [{"surge": 1.2}, {"surge": 3.0}, {"surge": 1.2, "burstiness": 3.0}])
def test_caps_hold_whatever_arrives(options):
    scenario = random_network(6, seed=4, load=0.8)
    tight = tuple(structs.replace(site, max_load=0.5 * site.service_rate) for site in scenario.sites)
    assert 0.97 < run(dataclasses.replace(scenario, sites=tight), **options).worst_load_share < 1.03


def test_a_cap_holds_against_many_neighbours_at_once():
    hub = Site(id="hub", arrival_rate=0, service_rate=4000, max_load=50, cloud_rtt_ms=100)
    spokes = [Site(id=f"s{k}", arrival_rate=20, service_rate=0, cloud_rtt_ms=100) for k in range(60)]
    links = Links(np.arange(1, 61), np.zeros(60, np.intp), np.full(60, 10.0))
    assert 0.97 < run(Scenario("star", (hub, *spokes), links)).worst_load_share < 1.03


def test_pools_of_workers_gain_from_the_rules_too():
    scenario = random_network(10, seed=5, cloud_ms=300)
    pools = dataclasses.replace(scenario, sites=tuple(structs.replace(s, workers=8) for s in scenario.sites))
    assert run(pools).mean_response_ms < fogward.solve(pools).mean_response_ms


@pytest.mark.parametrize(("servers", "expected_ms"), [("shared", 20.0), ("queue", 15.0)])
def test_shared_cores_do_not_care_how_even_the_work_is(servers, expected_ms):
    summary = run(alone(arrival_rate=50), policy="split", service_cv=0.0, servers=servers)
    assert summary.mean_response_ms == pytest.approx(expected_ms, rel=0.04)


def test_a_server_that_batches_takes_about_what_the_planner_expects():
    scenario = alone(arrival_rate=50, batch_gain=4)
    assert run(scenario, policy="split").mean_response_ms == pytest.approx(
        fogward.solve(scenario).mean_response_ms, rel=0.4
    )
    assert run(scenario, policy="split", surge=1.8).worst_load_share == pytest.approx(0.9, rel=0.02)


@pytest.mark.parametrize("servers", SERVER_KINDS)
def test_nodes_that_learn_do_nearly_as_well_as_those_that_are_told(servers):
    scenario = random_network(4, seed=3, load=0.6, cloud_ms=300)
    pools = dataclasses.replace(scenario, sites=tuple(structs.replace(s, workers=6) for s in scenario.sites))
    learned, told = (
        run(pools, 15_000, servers=servers, service_cv=0.4, learn=learn) for learn in (True, False)
    )
    assert learned.mean_response_ms < 1.1 * told.mean_response_ms


@pytest.mark.parametrize("policy", POLICIES)
def test_a_site_with_no_server_sends_everything_to_the_cloud(policy):
    summary = run(alone(arrival_rate=10, service_rate=0, user_rtt_ms=5), 500, policy=policy, tuning="plain")
    assert (summary.cloud_share, summary.worst_load_share) == (1, 0)
    assert summary.mean_response_ms == pytest.approx(1e5 + 5)


def test_a_seed_fixes_the_result():
    scenario = random_network(5, seed=1)
    assert run(scenario, 3000, seed=7) == run(scenario, 3000, seed=7) != run(scenario, 3000, seed=8)


@pytest.mark.parametrize("burstiness", [0.0, 1.0, 3.0])
def test_arrivals_have_their_rate_and_their_variation(burstiness):
    gaps = np.diff(draw_workload(np.array([100.0]), 2000, 0, 1, burstiness).time)
    assert (100 * gaps.mean(), 100 * gaps.std()) == pytest.approx((1, burstiness), abs=0.06)


def test_the_search_finds_the_best_settings():
    def trial(s):
        return (
            abs(s.local_limit - 11)
            + abs(s.link_limit - 2)
            + abs(s.limit_power - 0.5)
            + abs(s.link_weight - 0.5)
        )

    assert best_balancing(trial, "full", weighted=True) == Balancing(11, 2, 0.5, 1, 0.5)


def test_runs_that_are_empty_or_endless_are_refused():
    with pytest.raises(InputError, match="no site has any demand"):
        simulate(Policies(alone(arrival_rate=0)), Experiment())
    with pytest.raises(InputError, match="give --seconds"):
        simulate(Policies(alone(arrival_rate=50)), Experiment(seconds=1e9))


def test_the_command(tmp_path):
    (tmp_path / "nodes.csv").write_text("id,arrival_rate,service_rate,cloud_rtt_ms\n[b]a,50,100,100\n")
    command = ["simulate", str(tmp_path), "--seconds", "20"]
    result = json.loads(CliRunner().invoke(cli, [*command, "--json", "-"]).stdout)
    assert result["errors"] == 0
    assert 10 < result["mean_response_ms"] < result["p99_ms"]
    assert result["worst_load_share"] == pytest.approx(0.5, abs=0.1)
    assert "[b]a, at" in CliRunner().invoke(cli, command).stdout
    assert "surge is nan" in str(CliRunner().invoke(cli, [*command, "--surge", "nan"]).exception)
