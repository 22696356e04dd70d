"""The places where Xiao and Krunz cannot be followed as printed. docs/algorithms.md lists them."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fogward
from coordinator.solver.methods import choose_method
from coordinator.solver.options import Options
from fognode.model.standalone import price_hint
from fogward.planning.network import Network
from protocol.solver.rounds import Query
from tests.networks.judge import network

TRIO = network(
    [(620, 400, 100, 380), (180, 400, 100, 380), (40, 200, 100, 80)], [(0, 1, 20), (0, 2, 12), (1, 2, 16)]
)


def rounds_of(scenario, **options):
    """Yields each round's prices, proximal term and service vectors."""
    whole, chosen = Network(scenario), Options(**options)
    layout, servers = whole.layout, whole.local_problem(chosen.objective)
    method = choose_method(layout, price_hint(whole.sites, chosen.objective), chosen)
    while True:
        price, pull = method.ask()
        query = Query(price[layout.source], pull, layout.all_to_cloud(), np.zeros(layout.nodes, np.intp))
        flow = servers.answer(query).flow
        yield price, pull, flow
        method.update(flow)


def test_a_lone_node_keeps_the_share_that_minimises_its_response_time():
    def response_ms(share):
        return 1000 * share / (400 - 620 * share) + (1 - share) * 100

    best = minimize_scalar(response_ms, bounds=(0, 400 / 620), method="bounded", options={"xatol": 1e-9})
    result = fogward.solve(network([(620, 400, 100)]), tolerance=1e-9)
    assert best.x == pytest.approx(0.543, abs=5e-4)
    assert result.nodes["s0"].load / 620 == pytest.approx(best.x, abs=1e-4)
    assert result.without_forwarding_ms == pytest.approx(best.fun)


def test_the_published_admm_needs_its_scaled_and_unscaled_dual_kept_apart():
    """With u = p/ρ throughout: ψ is the projection of φ − u on the demand, and u ← u − (φ − ψ)."""
    layout, rho = Network(TRIO).layout, 1e-4
    rounds = rounds_of(TRIO, metric="fixed", rho=1000 * rho)
    price, _, flow = next(rounds)
    for _ in range(10):
        scaled = price[layout.source] / rho
        excess = (layout.sent(flow - scaled) - layout.demand) / np.bincount(layout.source)
        anchor = flow - scaled - excess[layout.source]
        scaled -= flow - anchor
        price, pull, flow = next(rounds)
        np.testing.assert_allclose(pull.anchor, anchor, atol=1e-8)
        np.testing.assert_allclose(price[layout.source], rho * scaled)


def test_the_subgradient_step_has_no_factor_of_the_price():
    layout, rounds = Network(TRIO).layout, rounds_of(TRIO, algorithm="subgradient", rho=5)
    price, _, flow = next(rounds)
    for count in range(1, 10):
        expected = price + 0.005 / np.sqrt(count) * (1 - layout.sent(flow) / layout.demand)
        price, _, flow = next(rounds)
        np.testing.assert_allclose(price, expected)


def test_subgradient_iterates_never_meet_the_demand_but_their_mean_does():
    layout, rounds = Network(TRIO).layout, rounds_of(TRIO, algorithm="subgradient")
    late = [next(rounds)[2] for _ in range(1000)][500:]

    def worst_miss(flow):
        return np.abs(layout.sent(flow) / layout.demand - 1).max()

    assert min(map(worst_miss, late)) > 0.05
    assert worst_miss(np.mean(late, axis=0)) < 0.01


def test_the_subgradient_method_is_not_within_one_percent_in_14_rounds(shared):
    scenario = fogward.load_scenario(shared / "scenarios/dublin-200")
    best_ms = fogward.solve(scenario).mean_response_ms
    for step_ms in (1, 3, 10, 30, 100, 300):
        result = fogward.solve(scenario, algorithm="subgradient", rho=step_ms, max_rounds=14)
        assert result.mean_response_ms > 1.01 * best_ms


def test_a_reply_gives_away_the_service_rate_that_it_does_not_contain():
    """On a node's link to itself φ = ψ + (p − q′(x))/ρ, and q′(x) = μ/(μ − x)² is a quadratic in μ."""
    price, pull, flow = next(rounds_of(network([(620, 437, 100)]), metric="fixed"))
    load = flow[0]
    marginal = price[0] - (load - pull.anchor[0]) / pull.weight[0]
    assert max(np.roots([marginal, -2 * marginal * load - 1, marginal * load**2])) == pytest.approx(437)
