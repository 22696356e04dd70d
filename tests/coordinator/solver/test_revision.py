"""Plans that start from the states that servers are really in, and are charged for changing them."""

import numpy as np
import pytest
from msgspec import structs

from benchmarks.energy_reference import exhaustive_optimum_ms, powered_network
from coordinator.solver.options import Options
from coordinator.solver.planner import Planner
from coordinator.solver.termination import Termination
from fognode.energy.machine import Pacing, SleepMachine
from fognode.energy.switching import LEAST_SHARE, Wake, switch_of
from fognode.model.deadlines import charged_nodes
from fognode.model.power import Switch
from fognode.model.standalone import price_hint, stand_alone_load
from fogward.planning.network import Network
from protocol.solver.rounds import Objective
from tests.networks.powered import lone, mesh

SLEEPER = {"can_sleep": True, "sleep_w": 0.4, "arrival_rate": 40.0}


def revised(scenario, awake, watts, weight=200, number=1):
    """Which servers the plan uses, and what it costs with its charges."""
    network, options = Network(scenario), Options(energy_weight=weight)
    problem = network.local_problem(options.objective, [Switch(own, watts) for own in awake])
    planner = Planner(network.layout, price_hint(network.sites, options.objective), options)
    termination = Termination(len(awake), network.total_demand, options, number)
    while termination.status is None:
        planner.follow(termination.review(planner.absorb(problem.answer(planner.query())), 0.0))
    assert network.allows(planner.best)
    return (network.layout.load(planner.best) > 0).tolist(), termination.history[
        -1
    ].cost_ms + network.user_rtt_ms


@pytest.mark.parametrize("awake", [[True, False], [False, True]])
def test_two_near_equal_servers_do_not_swap(awake):
    assert revised(mesh(SLEEPER, SLEEPER | {"static_w": 7.5}), awake, watts=1.0)[0] == awake


def test_a_server_sleeps_only_if_that_saves_more_than_the_switch_costs():
    pair = mesh({"arrival_rate": 40.0}, SLEEPER)
    assert [revised(pair, [True, True], watts)[0][1] for watts in (1.0, 9.0)] == [False, True]


def test_a_server_that_is_needed_is_woken_whatever_the_switch_costs():
    pair = mesh({"arrival_rate": 600.0}, SLEEPER)
    assert revised(pair, [True, False], watts=20.0)[0] == [True, True]


@pytest.mark.parametrize("seed", range(3))
def test_with_free_switches_a_few_revisions_come_close_to_the_optimum(seed):
    scenario = powered_network(5, seed, floors=0.3)
    awake = [True] * 5
    for number in range(4):
        awake, cost_ms = revised(scenario, awake, 0.0, number=number)
    assert cost_ms == pytest.approx(exhaustive_optimum_ms(scenario, 200), rel=0.05)


def test_a_switch_is_dearest_just_after_the_last_and_never_free():
    (site,), machine = lone(**SLEEPER).sites, SleepMachine(Pacing(100, 10))
    assert switch_of(site, machine, Wake(20, 1200), 0) is None
    machine.finish(True, 0)
    watts = [switch_of(site, machine, Wake(20, 1200), now).watts / site.pue for now in (0, 300, 400, 1e6)]
    assert watts == pytest.approx([10, 10, 2.5, LEAST_SHARE * 7.6])


def test_no_weight_makes_it_pay_to_refuse_users_who_have_no_cloud():
    (site,) = lone(**SLEEPER).sites
    site = structs.replace(site, arrival_rate=0.01, cloud_rtt_ms=10_000.0, cloud_j=0.0)
    nodes = [charged_nodes(site, (), classes) for classes in ((), {"default"})]
    served = np.concatenate([stand_alone_load(own, Objective(energy_weight=200)) for own in nodes])
    assert served.tolist() == [0.0, 0.01]
