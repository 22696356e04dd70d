"""A node's two subproblems are solved exactly, and the same alone as in a batch."""

import cvxpy as cp
import numpy as np
import pytest

from fognode.model.roots import rising_root
from fognode.model.site import Site
from fognode.solver.local_problem import LocalProblem
from protocol.solver.rounds import Columns, Objective, Pull, Query

NODES = 24


@pytest.fixture(scope="module")
def batch():
    """Sites of every kind, and a query whose prices and anchors are nowhere near an optimum."""
    random = np.random.default_rng(1)
    sizes = random.integers(1, 9, NODES)
    links = int(sizes.sum())
    columns = Columns(sizes, random.uniform(1, 500, links))
    caps = random.choice([None, 0.0, 60.0, 250.0], NODES, p=[0.4, 0.1, 0.2, 0.3])
    sites = [
        Site(id=str(k), arrival_rate=demand, service_rate=400, cloud_rtt_ms=60, max_load=cap)
        for k, (demand, cap) in enumerate(zip(columns.demand.tolist(), caps, strict=True))
    ]
    pull = Pull(
        anchor=columns.link_demand * random.uniform(-0.2, 0.7, links),
        weight=10 ** random.uniform(1, 4.5, links),
        coupling=random.choice([0, 0.9, 0.99], NODES),
    )
    return sites, columns, random.uniform(0, 40, links), random.uniform(-0.01, 0.12, links), pull


def answer(sites, columns, rtt_ms, price, pull):
    query = Query(price, pull, 0.05 * columns.link_demand, np.zeros(columns.nodes, np.intp))
    return LocalProblem(sites, columns, rtt_ms, Objective(), 1.0).answer(query)


def one_node(batch, node):
    sites, columns, rtt_ms, price, pull = batch
    span = columns.span(node)
    column = Columns(np.array([span.stop - span.start]), columns.link_demand[span])
    own_pull = Pull(pull.anchor[span], pull.weight[span], pull.coupling[node : node + 1])
    return sites[node : node + 1], column, rtt_ms[span], price[span], own_pull


@pytest.mark.parametrize("proximal", [False, True], ids=["plain", "proximal"])
@pytest.mark.parametrize("node", range(NODES))
def test_no_numerical_minimiser_does_better(batch, node, proximal):
    (site,), column, rtt_ms, price, pull = one_node(batch, node)
    share = cp.Variable(len(price), nonneg=True)
    flow = cp.multiply(share, column.link_demand)
    load = flow @ column.queued
    margin = price - np.append(rtt_ms[:-1], site.cloud_rtt_ms) / 1000
    objective = cp.inv_pos(1 - load / site.service_rate) - 1 - margin @ flow
    if proximal:
        objective += cp.sum(cp.square(cp.multiply(flow - pull.anchor, (2 * pull.weight) ** -0.5)))
        if len(price) > 1:
            theta = pull.coupling[0] / (1 - pull.coupling[0]) / pull.weight[:-1].sum()
            objective += cp.square((load - pull.anchor[:-1].sum()) * np.sqrt(theta / 2))
    cap = site.service_rate if site.max_load is None else site.max_load
    least = cp.Problem(cp.Minimize(objective), [share <= 1, load <= cap]).solve(solver="CLARABEL")

    reply = answer([site], column, rtt_ms, price, pull if proximal else None)
    assert (reply.flow >= 0).all()
    assert (reply.flow <= column.link_demand).all()
    assert column.load(reply.flow)[0] <= cap
    share.value = reply.flow / column.link_demand
    assert objective.value == pytest.approx(least, rel=1e-6, abs=1e-5)
    if not proximal:
        assert reply.figures[0, 1] == pytest.approx(least + price[-1] * site.arrival_rate, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("proximal", [False, True], ids=["plain", "proximal"])
def test_a_batch_of_one_equals_its_part_of_the_batch(batch, proximal):
    *problem, pull = batch
    together = answer(*problem, pull if proximal else None)
    for node in range(NODES):
        *problem, pull = one_node(batch, node)
        alone = answer(*problem, pull if proximal else None)
        np.testing.assert_allclose(alone.flow, together.flow[batch[1].span(node)], rtol=1e-9, atol=1e-9)
        np.testing.assert_allclose(alone.figures[0], together.figures[node], rtol=1e-9, atol=1e-9)


def test_a_giant_in_the_batch_does_not_round_away_a_dwarf():
    sites = [
        Site(id="giant", arrival_rate=1e12, service_rate=1e12, cloud_rtt_ms=1e6),
        Site(id="dwarf", arrival_rate=1e-5, service_rate=2e-5, cloud_rtt_ms=1e9),
    ]
    columns = Columns(np.array([2, 3]), np.array([1e12, 1e12, 1e-5, 1e-5, 1e-5]))
    reply = answer(sites, columns, np.zeros(5), np.array([1, 1, 9e5, 8e5, 9e5]), None)
    assert columns.load(reply.flow)[1] == pytest.approx(2e-5 - np.sqrt(2e-5 / 8e5), rel=1e-9)


def test_roots_are_found_where_newtons_method_alone_would_diverge():
    roots = np.array([-7.0, 0.0, 3.0, 40.0])

    def residual(x):
        return np.arctan(x - roots), 1 / (1 + (x - roots) ** 2)

    found = rising_root(residual, np.zeros(4), np.full(4, -100.0), np.full(4, 100.0), np.full(4, 1e-12))
    np.testing.assert_allclose(found, roots, atol=1e-11)
