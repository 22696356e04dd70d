"""The search over which servers are in use, against trying every set."""

import cvxpy as cp
import numpy as np
import pytest

import fogward
from benchmarks.energy_reference import audited_objective_ms, exhaustive_optimum_ms, powered_network
from fognode.model.cost import CostCurve
from fognode.solver.envelope import relaxed_flow
from protocol.solver.rounds import Columns, Objective, Pull
from tests.networks.powered import lone, mesh

SLEEPER = {"can_sleep": True, "sleep_w": 0.4}


def check(scenario, weight, within=0.03, solve=fogward.solve, **options):
    result = solve(scenario, energy_weight=weight, **options)
    optimum = exhaustive_optimum_ms(scenario, weight)
    assert result.status in ("optimal", "feasible")
    assert audited_objective_ms(scenario, result, weight) == pytest.approx(result.objective_ms)
    assert result.lower_bound_ms <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-6) <= result.objective_ms <= optimum * (1 + within)
    return result


@pytest.mark.parametrize("weight", [0, 20, 300, 10_000])
@pytest.mark.parametrize(("sites", "seed"), [(3, 1), (5, 2), (6, 3), (7, 4)])
def test_random_networks_come_close_to_the_exhaustive_optimum(sites, seed, weight):
    check(powered_network(sites, seed + weight, floors=0.4 if weight else 0.8), weight)


@pytest.mark.parametrize(("seed", "weight", "floors"), [(24, 0, 0.8), (53, 300, 0.3)])
def test_ten_nodes_with_floors_that_drive_prices_negative_or_cannot_be_reached(seed, weight, floors):
    check(powered_network(10, seed, floors=floors), weight)


@pytest.mark.parametrize(
    "options", [{"privacy": "sealed"}, {"algorithm": "subgradient"}, {"metric": "fixed"}]
)
@pytest.mark.parametrize("seed", [7, 8])
def test_every_method_searches(options, seed):
    check(powered_network(5, seed), 300, **options)


def test_a_slow_method_goes_on_solving_once_it_has_found_the_best_servers():
    check(powered_network(5, 2076, floors=0.8), 0, algorithm="subgradient")


@pytest.mark.parametrize(("site", "weight"), [(SLEEPER, 1000), ({"max_joules_per_request": 0.09}, 0)])
def test_identical_servers_do_not_all_decide_alike(site, weight):
    result = check(mesh(*[site | {"arrival_rate": 110}] * 5), weight, within=0.003)
    assert sum(node.load > 0 for node in result.nodes.values()) == 2


def test_a_sleeping_site_forwards_over_real_processes():
    scenario = mesh(SLEEPER | {"arrival_rate": 20}, SLEEPER | {"arrival_rate": 90})
    result = fogward.run_cluster(scenario, energy_weight=200)
    assert result.nodes["s0"].asleep and result.nodes["s0"].to == {"s1": pytest.approx(20, rel=1e-3)}
    assert result.objective_ms == pytest.approx(exhaustive_optimum_ms(scenario, 200), rel=1e-3)


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_the_search_runs_over_real_processes_on_figures_from_numpy(privacy):
    check(powered_network(6, 11), 1000, solve=fogward.run_cluster, privacy=privacy)


def test_a_network_too_large_for_a_tree_stops_by_itself_with_its_gap_stated():
    scenario = mesh(*[SLEEPER | {"arrival_rate": 60}] * 14)
    result = fogward.solve(scenario, energy_weight=1000)
    assert result.status == "feasible" and result.rounds < 700
    assert 0.001 < result.gap < 0.1
    assert audited_objective_ms(scenario, result, 1000) == pytest.approx(result.objective_ms)


def test_a_solve_that_is_cut_short_says_so_and_keeps_a_true_bound():
    scenario = mesh(*[SLEEPER | {"arrival_rate": 60}] * 5)
    result = fogward.solve(scenario, energy_weight=1000, max_rounds=25)
    assert result.status == "round_limit"
    optimum = exhaustive_optimum_ms(scenario, 1000)
    assert result.lower_bound_ms <= optimum <= audited_objective_ms(scenario, result, 1000) * (1 + 1e-6)


@pytest.mark.parametrize("seed", range(12))
def test_the_proximal_step_on_the_envelope_matches_a_conic_solver(seed):
    random = np.random.default_rng(seed)
    site = lone(**SLEEPER, max_load=350, max_joules_per_request=0.11 if seed % 2 else None).sites
    curve = CostCurve.of(site, Objective(energy_weight=300))
    demand, weight = random.uniform(60, 200, 5), random.uniform(500, 5000, 5)
    margin, anchor = random.uniform(0.01, 0.045, 5), random.uniform(-20, 40, 5)
    pull, columns = Pull(anchor, weight, np.array([0.5])), Columns(np.array([5]), demand)
    found = relaxed_flow(columns, curve, margin, pull, np.array([True]), np.ones(1))

    flow, share = cp.Variable(4, nonneg=True), cp.Variable()
    busy = cp.sum(flow) / 400
    cost = share * curve.opening[0] + cp.quad_over_lin(share, share - busy) - share
    cost += (curve.per_request[0] - margin[:4]) @ flow + cp.square(flow - anchor[:4]) @ (0.5 / weight[:4])
    cost += cp.square(cp.sum(flow) - anchor[:4].sum()) / (2 * weight[:4].sum())
    limits = [
        share <= 1,
        flow <= share * demand[:4],
        400 * busy >= share * curve.floor[0],
        400 * busy <= share * 350,
    ]
    # Older releases of CVXPY take quad_over_lin for a quadratic even where its divisor is a variable.
    cp.Problem(cp.Minimize(cost), limits).solve(solver="CLARABEL", use_quad_obj=False)
    assert found[:4] == pytest.approx(flow.value, abs=0.1)
