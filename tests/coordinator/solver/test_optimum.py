"""Plans are feasible, honestly reported and as good as the certificate says."""

import json
import subprocess
import sys

import pytest
from hypothesis import given, settings

import fogward
from benchmarks.central import central_solve
from coordinator.solver.options import Options
from coordinator.solver.plan import by_name
from coordinator.solver.planner import Planner
from fognode.model.standalone import price_hint
from fogward.planning.network import Network
from fogward.scenario.generate import random_network
from tests.networks.judge import every_method, feasible_mean_ms, network, small_networks

# Rounds to a certified 0.1%, with defaults.
SHARED_ROUNDS = {
    "trio": 70,
    "mixed-20": 70,
    "melbourne-125": 70,
    "dublin-200": 22,
    "mixed-200": 70,
    "overload-200": 70,
    "dense-200": 50,
    "far-cloud-200": 100,
    "dublin-1018": 70,
    "mixed-2000": 45,
}

RING = [(0, 1, 5), (1, 2, 8), (2, 0, 20)]
ORDINARY = {
    "one node": network([(620, 400, 100)]),
    "one idle node": network([(0, 400, 100)]),
    "no links": network([(620, 400, 100), (50, 400, 100), (300, 200, 80, 150)]),
    "islands": network(
        [(620, 400, 100), (50, 400, 100), (5, 20, 900), (30, 10, 700)], [(0, 1, 5), (2, 3, 9)]
    ),
    "sites with no demand": network([(900, 400, 100), (0, 400, 100), (0, 200, 100)], RING),
    "no demand at all": network([(0, 400, 100)] * 3, RING),
    "a cap of zero": network([(500, 400, 100, 0), (100, 400, 100), (100, 400, 100, 0)], RING),
    "every cap zero": network([(500, 400, 100, 0)] * 3, RING),
    "a site with no server": network([(300, 0, 100), (100, 400, 100), (0, 0, 100)], RING),
    "no server at all": network([(300, 0, 100)] * 3, RING),
    "a cloud nearer than any server": network([(300, 400, 1), (100, 200, 2), (50, 400, 0.5)], RING),
    "one cloud at 0 ms": network([(300, 400, 0), (600, 400, 100), (50, 400, 100)], RING),
    "every cloud at 0 ms": network([(300, 400, 0)] * 3, RING),
    "links of 0 ms": network([(700, 400, 100), (10, 400, 100), (90, 400, 100)], [(0, 1, 0), (1, 2, 0)]),
    "twice the capacity": network([(1500, 400, 100), (300, 400, 120, 350), (200, 200, 90)], RING),
    "an almost idle network": network([(0.5, 400, 100), (2, 100, 100), (1, 800, 100)], RING),
}
EXTREME = {
    "the largest rates": network([(1e12, 1e12, 100), (1e11, 1e12, 100), (5e11, 1e11, 100)], RING),
    "the smallest rates": network([(1e-6, 1e-6, 1e9), (1e-7, 1e-5, 1e9), (5e-6, 1e-6, 1e9)], RING),
    "the farthest cloud": network([(620, 400, 1e9), (180, 400, 1e9), (200, 400, 1e9, 80)], RING),
    "an overload and the farthest cloud": network([(2000, 400, 1e9), (180, 400, 1e9), (1, 9, 1e9)], RING),
    "a giant among dwarfs": network([(9e8, 1e9, 100), (3, 2, 5000), (0.01, 400, 100)], RING),
    "a flood on a dwarf": network([(1e12, 1, 100), (100, 400, 100), (1e-9, 1e-3, 100)], RING),
    "a hopeless link": network([(620, 400, 100), (10, 400, 100), (10, 400, 100)], [(0, 1, 1e9), (0, 2, 1)]),
}


def assert_certified(scenario, result, tolerance):
    assert result.status == "optimal"
    assert feasible_mean_ms(scenario, result.nodes) == pytest.approx(result.mean_response_ms, rel=1e-6)
    assert 0 <= result.gap <= tolerance


def assert_brackets_optimum(scenario, result):
    optimum = central_solve(scenario).mean_response_ms
    slack = 1e-5 * optimum + 1e-4
    assert result.lower_bound_ms - slack <= optimum <= result.mean_response_ms + slack


@pytest.mark.parametrize(("name", "most_rounds"), SHARED_ROUNDS.items())
def test_the_oracle_accepts_each_shared_scenario(shared, tmp_path, name, most_rounds):
    folder = shared / "scenarios" / name
    result = fogward.solve(fogward.load_scenario(folder))
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict()))
    command = [sys.executable, shared / "tools/oracle.py", "check", folder, tmp_path / "result.json"]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0, verdict.stdout
    assert result.status == "optimal"
    assert result.rounds <= most_rounds
    known = json.loads((folder / "optimum.json").read_text())
    assert result.without_forwarding_ms == pytest.approx(known["without_forwarding_ms"], rel=1e-5)


@pytest.mark.parametrize("metric", ["coupled", "diagonal"])
@settings(max_examples=40)
@given(scenario=small_networks())
def test_random_networks_agree_with_a_conic_solver(metric, scenario):
    result = fogward.solve(scenario, metric=metric)
    assert_certified(scenario, result, 1e-3)
    assert_brackets_optimum(scenario, result)


@every_method
@pytest.mark.parametrize("scenario", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_networks_solve(scenario, method):
    result = fogward.solve(scenario, **method)
    assert_certified(scenario, result, Options(**method).target_gap)
    assert_brackets_optimum(scenario, result)


@pytest.mark.parametrize("metric", ["coupled", "diagonal"])
@pytest.mark.parametrize("scenario", EXTREME.values(), ids=EXTREME)
def test_extreme_scales_solve(scenario, metric):
    assert_certified(scenario, fogward.solve(scenario, metric=metric), 1e-3)


@pytest.mark.parametrize("method", [{"metric": "fixed"}, {"algorithm": "subgradient"}], ids=str)
@pytest.mark.parametrize("scenario", EXTREME.values(), ids=EXTREME)
def test_the_published_methods_stay_feasible_and_honest_at_extreme_scales(scenario, method):
    result = fogward.solve(scenario, max_rounds=50, **method)
    assert feasible_mean_ms(scenario, result.nodes) == pytest.approx(result.mean_response_ms, rel=1e-6)
    assert result.lower_bound_ms <= fogward.solve(scenario).mean_response_ms * (1 + 1e-9)


@every_method
def test_every_round_offers_a_feasible_plan_and_a_true_bound(method):
    scenario = random_network(30, seed=1, load=1.0, cloud_ms=500)
    whole, options = Network(scenario), Options(**method)
    optimum_ms = central_solve(scenario).mean_response_ms - whole.user_rtt_ms
    servers = whole.local_problem(options.objective)
    planner = Planner(whole.layout, price_hint(whole.sites, options.objective), options)
    for _ in range(30):
        query = planner.query()
        totals = planner.absorb(servers.answer(query))
        plan_ms = feasible_mean_ms(scenario, by_name(whole.layout, whole.names, query.candidate))
        assert whole.per_request(1000 * totals.cost) == pytest.approx(plan_ms - whole.user_rtt_ms)
        assert whole.per_request(1000 * totals.bound) <= optimum_ms * (1 + 1e-6)


@pytest.mark.parametrize("metric", ["coupled", "diagonal"])
def test_a_tight_tolerance_is_reached(metric):
    scenario = random_network(40, seed=2)
    assert_certified(scenario, fogward.solve(scenario, metric=metric, tolerance=1e-7), 1e-7)


def test_a_round_limit_still_gives_a_feasible_plan():
    scenario = random_network(30, seed=3)
    for limit in (1, 2, 5):
        result = fogward.solve(scenario, max_rounds=limit)
        assert (result.status, result.rounds) == ("round_limit", limit)
        assert feasible_mean_ms(scenario, result.nodes) == pytest.approx(result.mean_response_ms)
