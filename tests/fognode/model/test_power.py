"""The power model, the limits that come from it, and what is said of bad figures."""

import json
import subprocess
import sys

import msgpack
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import fogward
from benchmarks.energy_reference import audited_objective_ms, exhaustive_optimum_ms, powered_network
from fognode.model.limits import limit_warnings
from fogward.scenario.generate import random_network
from protocol.transcript import read_transcript
from tests.networks.powered import lone, mesh
from tests.networks.private import numbers_in


def run(folder, rows, *arguments):
    (folder / "nodes.csv").write_text(rows)
    command = [sys.executable, "-m", "fogward", "run", str(folder), "--in-process", *arguments]
    return subprocess.run(command, capture_output=True, text=True)


def test_results_count_the_servers_and_the_cloud():
    idle = {"arrival_rate": 0, "max_load": 0}
    result = fogward.solve(
        mesh({"max_load": 200}, idle, idle | {"can_sleep": True, "sleep_w": 0.8}), energy_weight=50
    )
    nodes = result.to_dict()["nodes"]
    assert [node["power_w"] for node in nodes.values()] == pytest.approx([10 + 0.05 * 200, 10, 1])
    assert [node["asleep"] for node in nodes.values()] == [False, False, True]
    assert [node["joules_per_request"] for node in nodes.values()] == [pytest.approx(0.1), None, None]
    assert nodes["s0"]["cloud_w"] == result.cloud_w == pytest.approx(0.3 * 420)
    assert result.total_w == pytest.approx(31 + 126)
    assert result.joules_per_request == pytest.approx(157 / 620)
    assert result.objective_ms == pytest.approx(result.mean_response_ms + 50 * 157 / 620)
    assert result.history[-1].mean_response_ms == pytest.approx(result.mean_response_ms)
    assert result.history[-1].objective_ms == result.objective_ms


@pytest.mark.parametrize("weight", [0, 30, 1000, 100_000])
@pytest.mark.parametrize("cloud_j", [0, 0.3])
@pytest.mark.parametrize("demand", [15, 620])
def test_a_lone_node_agrees_with_a_numerical_minimiser(weight, cloud_j, demand):
    def objective_ms(load, server_w):
        delay_ms = 1000 * load / (400 - load) + 100 * (demand - load)
        return (delay_ms + weight * (server_w + cloud_j * (demand - load))) / demand

    awake = minimize_scalar(
        lambda load: objective_ms(load, 10 + 0.05 * load),
        bounds=(0, min(demand, 399.999)),
        method="bounded",
        options={"xatol": 1e-9},
    )
    scenario = lone(arrival_rate=demand, cloud_j=cloud_j, can_sleep=True, sleep_w=0.8)
    result = fogward.solve(scenario, energy_weight=weight, tolerance=1e-6)
    assert result.objective_ms == pytest.approx(min(awake.fun, objective_ms(0, 1)), rel=1e-5)
    assert result.nodes["s0"].asleep == (objective_ms(0, 1) < awake.fun)
    assert result.without_forwarding_ms == pytest.approx(result.mean_response_ms, rel=0.02)


@pytest.mark.parametrize("seed", range(8))
def test_without_sleep_or_floors_the_plan_is_within_a_thousandth(seed):
    scenario, weight = powered_network(10, seed, sleepers=0, floors=0), 10 ** (1 + seed % 4)
    result, optimum = fogward.solve(scenario, energy_weight=weight), exhaustive_optimum_ms(scenario, weight)
    assert result.status == "optimal"
    assert result.lower_bound_ms <= optimum * (1 + 1e-6)
    assert audited_objective_ms(scenario, result, weight) <= optimum * 1.001


@pytest.mark.parametrize(
    ("limit", "load"),
    [
        ({"power_budget_w": 15}, 100),
        ({"power_budget_w": 15, "max_load": 80}, 80),
        ({"max_response_ms": 10}, 300),
        ({"max_response_ms": 10, "user_rtt_ms": 5}, 200),
        # M/M/2 at half its rate: 1 / (200 (1 − 0.5²)) s.
        ({"max_response_ms": 20 / 3, "workers": 2}, 200),
        # 1.1 × 10 is not 11 in floating point.
        ({"power_budget_w": 11, "pue": 1.1, "static_w": 10, "dynamic_j": 0, "max_load": 90}, 90),
        ({"max_joules_per_request": 0.1, "max_load": 200}, 200),
    ],
)
def test_a_limit_sets_the_load(limit, load):
    assert fogward.solve(lone(**limit), tolerance=1e-7).nodes["s0"].load == pytest.approx(load, rel=1e-5)


@pytest.mark.parametrize(
    ("limit", "reason"),
    [
        ({"power_budget_w": 9}, "power_budget_w is 9, and its idle draw (pue × static_w) is already 10 W"),
        ({"max_joules_per_request": 0.04}, "max_joules_per_request is 0.04, which no load reaches"),
        ({"max_joules_per_request": 0.09, "power_budget_w": 20}, "200 requests/s, it uses 0.1 J a request"),
        ({"max_response_ms": 7, "user_rtt_ms": 5}, "max_response_ms is 7, and an idle server takes 7.5 ms"),
    ],
)
def test_a_server_that_cannot_keep_a_limit_is_named_and_gets_nothing(limit, reason):
    scenario = mesh({}, limit)
    [warning] = limit_warnings(scenario.sites)
    assert warning.startswith("node s1 will serve nothing") and reason in warning
    result = fogward.solve(scenario, energy_weight=10)
    assert result.status == "optimal"
    assert result.nodes["s1"].load == 0 < result.nodes["s0"].load


def test_a_site_with_no_server_is_no_cause_for_a_warning():
    assert limit_warnings(mesh({"service_rate": 0, "power_budget_w": 1}, {"max_load": 0}).sites) == []


def test_a_server_that_draws_more_asleep_stays_awake():
    scenario = lone(arrival_rate=0, can_sleep=True, sleep_w=9)
    assert "node s0 will never sleep" in limit_warnings(scenario.sites)[0]
    node = fogward.solve(scenario, energy_weight=10).nodes["s0"]
    assert (node.asleep, node.power_w) == (False, 10)


def test_power_figures_change_nothing_until_they_have_a_weight():
    powered = mesh({}, {"arrival_rate": 90, "can_sleep": True})
    nothing = {"pue": 1, "static_w": 0, "dynamic_j": 0, "cloud_j": 0}
    plain = mesh(nothing, nothing | {"arrival_rate": 90})
    first, second = fogward.solve(powered), fogward.solve(plain)
    assert (first.rounds, first.nodes["s0"].to) == (second.rounds, second.nodes["s0"].to)


def test_a_scenario_without_power_figures_reports_no_energy():
    document = fogward.solve(random_network(5, 1)).to_dict()
    assert not document.keys() & {"total_w", "cloud_w", "joules_per_request", "objective_ms"}
    assert document["nodes"]["n0000"].keys() == {"to", "cloud", "load"}
    assert document["history"][0].keys() == {"round", "mean_response_ms", "lower_bound_ms"}


def test_no_power_figure_is_in_any_message(tmp_path):
    scenario = powered_network(4, 1, floors=1)
    fogward.solve(scenario, energy_weight=170, transcript=tmp_path / "wire")
    records = read_transcript(tmp_path / "wire")
    seen = np.array([number for record in records for number in numbers_in(msgpack.unpackb(record.data))])
    keys = ("pue", "static_w", "dynamic_j", "cloud_j", "sleep_w", "power_budget_w", "max_joules_per_request")
    found = {
        key
        for site in scenario.sites
        for key in (*keys, "arrival_rate")
        if getattr(site, key) and np.isclose(seen, getattr(site, key), rtol=1e-12, atol=0).any()
    }
    assert found == {"arrival_rate"}


HEADER = "id,arrival_rate,service_rate,cloud_rtt_ms"


@pytest.mark.parametrize(
    ("rows", "arguments", "message"),
    [
        (f"{HEADER},pue\na,1,2,3,0.9\n", [], "line 2: pue"),
        (f"{HEADER},static_w\na,1,2,3,-4\n", [], "line 2: static_w"),
        *(
            (f"{HEADER},{column}\na,1,2,3,-1\n", [], f"line 2: {column}")
            for column in ("dynamic_j", "cloud_j", "sleep_w", "power_budget_w", "max_joules_per_request")
        ),
        (f"{HEADER},static_w\na,1,2,3,4\n", ["--energy-weight", "-5"], "give milliseconds per joule"),
        (f"{HEADER}\na,1,2,3\n", ["--energy-weight", "5"], "an energy weight needs power figures"),
    ],
)
def test_bad_energy_input_exits_2(tmp_path, rows, arguments, message):
    finished = run(tmp_path, rows, *arguments)
    assert finished.returncode == 2
    assert message in finished.stderr and "Traceback" not in finished.stderr


def test_run_warns_of_a_shut_server_and_shows_the_energy(tmp_path):
    rows = f"{HEADER},static_w,power_budget_w,can_sleep,cloud_j\nmast,10,400,100,12,5,true,0.5\n"
    finished = run(tmp_path, rows, "--json", str(tmp_path / "plan.json"))
    assert finished.returncode == 0
    assert "node mast will serve nothing: power_budget_w is 5" in finished.stderr
    assert "0.5 J a request; 5 W, of which 5 W in the cloud; 1 server asleep" in finished.stdout
    assert json.loads((tmp_path / "plan.json").read_text())["nodes"]["mast"]["asleep"] is True
