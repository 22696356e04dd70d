"""How many rounds a solve takes, with one set of defaults."""

from dataclasses import replace

import numpy as np
import pytest
from msgspec import structs

import fogward
from benchmarks.central import central_solve
from coordinator.solver.options import Options
from fogward.planning.in_process import solve_in_process
from fogward.planning.network import Network
from fogward.scenario.generate import generated_city, random_network


def with_demand(scenario, factors):
    sites = [
        structs.replace(site, arrival_rate=site.arrival_rate * factor)
        for site, factor in zip(scenario.sites, factors, strict=True)
    ]
    return replace(scenario, sites=tuple(sites))


def excess(scenario, result):
    """How far the plan is above the true optimum, with the user round trip left out of both."""
    user_ms = Network(scenario).user_rtt_ms
    return (result.mean_response_ms - user_ms) / (central_solve(scenario).mean_response_ms - user_ms) - 1


def test_dublin_is_certified_to_one_percent_within_the_papers_14_rounds(shared):
    result = fogward.solve(fogward.load_scenario(shared / "scenarios/dublin-200"), tolerance=0.01)
    assert result.status == "optimal"
    assert result.rounds <= 14


@pytest.mark.parametrize("load", [0.1, 0.5, 0.8, 1.1, 2.0])
@pytest.mark.parametrize("sites", [5, 60, 400])
def test_other_sizes_and_loads_take_at_most_70_rounds(sites, load):
    assert fogward.solve(random_network(sites, seed=sites, load=load), max_rounds=70).status == "optimal"


@pytest.mark.parametrize("time_scale", [1e-3, 0.03, 7, 1e4])
def test_other_time_scales_take_about_as_many_rounds(time_scale):
    usual = fogward.solve(random_network(80, seed=4))
    scaled = fogward.solve(random_network(80, seed=4, time_scale=time_scale))
    assert scaled.mean_response_ms == pytest.approx(time_scale * usual.mean_response_ms, rel=1e-3)
    assert scaled.rounds <= 1.3 * usual.rounds


@pytest.mark.parametrize("name", ["trio", "mixed-20", "dublin-200"])
def test_the_subgradient_plan_is_within_one_percent_in_1000_rounds(shared, name):
    scenario = fogward.load_scenario(shared / "scenarios" / name)
    assert excess(scenario, fogward.solve(scenario, algorithm="subgradient", max_rounds=1000)) <= 0.01


@pytest.mark.parametrize(
    "scenario",
    [
        generated_city(),
        random_network(20, 5),
        random_network(20, 6, time_scale=50),
        random_network(90, 7, 0.5),
    ],
    ids=lambda scenario: scenario.name,
)
def test_the_subgradient_plan_is_within_one_percent_on_like_networks(scenario):
    assert excess(scenario, fogward.solve(scenario, algorithm="subgradient", max_rounds=1000)) <= 0.01


@pytest.mark.parametrize("change", ["up", "down", "each its own way"])
def test_a_warm_start_follows_a_tenth_more_or_less_demand_in_10_rounds(shared, change):
    before = fogward.load_scenario(shared / "scenarios/dublin-200")
    signs = {"up": [1], "down": [-1], "each its own way": [1, -1]}[change]
    after = with_demand(before, 1 + 0.1 * np.random.default_rng(1).choice(signs, len(before.sites)))
    earlier, _ = solve_in_process(Network(before), Options())
    _, warm = solve_in_process(Network(after), Options(tolerance=0.01), earlier=earlier)
    _, cold = solve_in_process(Network(after), Options(tolerance=0.01))
    assert warm.status == "optimal"
    optimum_ms = central_solve(after).mean_response_ms - Network(after).user_rtt_ms
    assert warm.history[:10][-1].cost_ms <= 1.01 * optimum_ms
    assert len(warm.history) < len(cold.history)


@pytest.mark.parametrize("metric", ["coupled", "diagonal"])
def test_a_warm_start_survives_demand_that_appears_and_vanishes(metric):
    whole, options = random_network(40, seed=8), Options(metric=metric)
    halves = [with_demand(whole, np.arange(40) % 2 == parity) for parity in (0, 1)]
    planner = None
    for scenario in (*halves, with_demand(whole, np.zeros(40)), whole):
        planner, outcome = solve_in_process(Network(scenario), options, earlier=planner)
        assert outcome.status == "optimal"
        assert len(outcome.history) <= 2 * fogward.solve(scenario, metric=metric).rounds
