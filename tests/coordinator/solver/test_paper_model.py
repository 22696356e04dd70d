"""The paper's faults that concern χ, η̄ and the cloud's weight, and `--model paper`, which keeps them."""

import math

import pytest
from scipy.optimize import minimize

import fogward
from tests.networks.powered import lone, mesh

LIMIT_J = 0.09
CHI = 10 / (LIMIT_J - 0.05)  # e wˢ / (η̄ − e wᴰ) = 250 requests/s


@pytest.mark.parametrize("demand", [100, 240, 620])
def test_chi_as_a_cap_never_beats_the_efficiency_limit_and_misses_it_under_full_load(demand):
    node = fogward.solve(lone(arrival_rate=demand, max_joules_per_request=LIMIT_J), model="paper").nodes["s0"]
    assert node.load == pytest.approx(min(demand, CHI), rel=1e-3)
    assert node.joules_per_request >= LIMIT_J * (1.01 if demand < CHI else 1)


@pytest.mark.parametrize(("demand", "load"), [(240, 0), (260, 260), (620, 400 - math.sqrt(400 / 0.1))])
def test_chi_is_the_least_that_a_server_may_carry(demand, load):
    result = fogward.solve(lone(arrival_rate=demand, max_joules_per_request=LIMIT_J), tolerance=1e-7)
    assert result.nodes["s0"].load == pytest.approx(load, rel=1e-3)


def test_a_server_takes_more_than_is_fastest_in_order_to_reach_chi():
    result = fogward.solve(lone(cloud_rtt_ms=12, max_joules_per_request=LIMIT_J), tolerance=1e-6)
    assert 400 - math.sqrt(400 / 0.012) < CHI <= result.nodes["s0"].load < CHI * 1.001


def test_sites_that_each_fall_short_of_chi_pool_their_demand():
    site = {"arrival_rate": 140, "max_joules_per_request": LIMIT_J}
    result = fogward.solve(mesh(site, site))
    assert sorted(node.load for node in result.nodes.values()) == pytest.approx([0, 280], abs=0.1)
    assert result.without_forwarding_ms == 100


def test_the_printed_objective_makes_the_cloud_look_as_many_times_slower_as_there_are_nodes():
    scenario = mesh(*[{}] * 4)
    true, printed = (fogward.solve(scenario, model=model, tolerance=1e-8) for model in ("mean", "paper"))
    assert true.nodes["s0"].load == pytest.approx(400 - math.sqrt(400 / 0.1), rel=1e-3)
    assert printed.nodes["s0"].load == pytest.approx(400 - math.sqrt(400 / 0.4), rel=1e-3)
    assert printed.mean_response_ms > true.mean_response_ms


def test_the_paper_model_minimises_the_printed_objective():
    demand = (700, 250)

    def printed_ms(flows):
        own0, to1, to0, own1 = flows
        queueing = sum(1000 * load / (400 - load) for load in (own0 + to0, own1 + to1))
        cloud_shares = 2 - (own0 + to1) / demand[0] - (own1 + to0) / demand[1]
        return (queueing + 5 * (to0 + to1)) / sum(demand) + 100 * cloud_shares

    def room(flows):
        own0, to1, to0, own1 = flows
        return [demand[0] - own0 - to1, demand[1] - own1 - to0, 390 - own0 - to0, 390 - own1 - to1]

    best = minimize(
        printed_ms, [50] * 4, bounds=[(0, 390)] * 4, constraints={"type": "ineq", "fun": room}, tol=1e-12
    )
    result = fogward.solve(mesh(*({"arrival_rate": rate} for rate in demand)), model="paper", tolerance=1e-6)
    assert result.objective_ms == pytest.approx(best.fun, rel=1e-5)
    assert result.lower_bound_ms <= best.fun * (1 + 1e-9)
