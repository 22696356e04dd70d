import dataclasses
from fractions import Fraction

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fogward
from fognode.model.queueing import Queues
from fogward.scenario.generate import random_network

workers = st.sampled_from([1, 2, 3, 8, 64, 500, 4096])
rates = st.floats(1e-3, 1e9)


def queue(rate, count):
    return Queues(np.array([rate]), np.array([count]))


def textbook_backlog(count, share):
    """Erlang C by its recurrence, in exact arithmetic."""
    offered, loss = count * share, Fraction(1)
    for k in range(1, count + 1):
        loss = offered * loss / (k + offered * loss)
    return float(offered + loss / (1 - share * (1 - loss)) * share / (1 - share))


@pytest.mark.parametrize("count", [1, 2, 3, 10, 100, 1000])
@pytest.mark.parametrize("percent", [0, 1, 50, 90, 99])
def test_backlog_is_erlang_c(count, percent):
    backlog = queue(400.0, count).backlog(np.array([4.0 * percent]))
    assert backlog[0] == pytest.approx(textbook_backlog(count, Fraction(percent, 100)), rel=1e-10, abs=0)


@given(rates, workers, st.floats(0.01, 0.999))
def test_slopes_are_the_derivatives_of_the_backlog(rate, count, share):
    server, load, step = queue(rate, count), np.array([share * rate]), 1e-5 * (1 - share) * rate
    marginal, curvature = server.slopes(load)
    rise = server.backlog(load + step) - server.backlog(load - step)
    bend = server.slopes(load + step)[0] - server.slopes(load - step)[0]
    assert marginal == pytest.approx(rise / (2 * step), rel=1e-5, abs=0)
    assert curvature == pytest.approx(bend / (2 * step), rel=1e-4, abs=1e-8 * marginal[0] / rate)


@given(rates, workers, st.floats(1.000001, 1e6))
def test_inverses_meet_their_goal(rate, count, service_times):
    server, goal = queue(rate, count), np.array([service_times * count / rate])
    assert server.slopes(server.load_at(goal))[0] == pytest.approx(goal, rel=1e-8, abs=0)
    load = server.load_within(goal)
    assert server.backlog(load) / load == pytest.approx(goal, rel=1e-5, abs=0)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 4, 4096])
def test_goals_out_of_reach_give_no_load_or_all_of_it(count):
    server = queue(400.0, count)
    for inverse in (server.load_at, server.load_within):
        assert inverse(np.array([0.99 * count / 400]))[0] == 0
        assert inverse(np.array([-1.0]))[0] == 0
        assert inverse(np.array([np.inf]))[0] == pytest.approx(400)


def test_a_pool_leaves_the_single_workers_of_its_batch_alone():
    mixed = Queues(np.array([400.0, 400.0]), np.array([1, 8]))
    assert mixed.backlog(np.array([300.0, 300.0]))[0] == 3.0


@pytest.mark.parametrize("counts", [(4,), (1, 2, 8, 16)])
def test_networks_of_pools_are_solved(counts):
    scenario = random_network(30, seed=3)
    sites = [
        msgspec.structs.replace(s, workers=counts[k % len(counts)]) for k, s in enumerate(scenario.sites)
    ]
    pooled = fogward.solve(dataclasses.replace(scenario, sites=tuple(sites)))
    assert pooled.status == "optimal"
    assert pooled.lower_bound_ms > fogward.solve(scenario).mean_response_ms
