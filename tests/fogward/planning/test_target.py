"""The plan of least energy within a target for the mean response."""

import json

import pytest
from click.testing import CliRunner

import fogward
from benchmarks.energy_reference import audited_objective_ms, powered_network
from coordinator.daemon.config import read_config
from fogward.cli.membership import init
from fogward.cli.run import run
from fogward.cli.tradeoff import tradeoff
from fogward.scenario.writer import write_scenario
from protocol.transcript import read_transcript
from tests.networks.classed import write_classed
from tests.networks.least_energy import exhaustive_least_w
from tests.networks.powered import lone, mesh
from tests.networks.small import small_network

SLEEPER = {"can_sleep": True, "sleep_w": 0.8}
THREE = mesh({"arrival_rate": 380}, SLEEPER | {"arrival_rate": 60}, SLEEPER | {"arrival_rate": 40})


def invoke(command, tmp_path, scenario, *arguments):
    write_scenario(scenario, tmp_path / "city")
    done = CliRunner().invoke(command, [str(tmp_path / "city"), *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0
    return " ".join(done.output.split())


@pytest.mark.parametrize(
    ("sites", "seed", "slack"),
    [
        (3, 5, 1.15),  # for this one and the next, no weight alone comes within 3% of the best
        (4, 6, 1.5),
        (7, 14, 1.5),
        (5, 2, 1.5),
        (6, 3, 2.5),
    ],
)
def test_the_plan_is_the_best_of_every_set_of_servers(sites, seed, slack):
    scenario = powered_network(sites, seed, floors=0)
    target_ms = slack * fogward.solve(scenario).mean_response_ms
    result, least_w = (
        fogward.solve(scenario, target_mean_ms=target_ms),
        exhaustive_least_w(scenario, target_ms),
    )
    assert result.target.met and audited_objective_ms(scenario, result, 0) <= target_ms * (1 + 1e-9)
    assert least_w * (1 - 1e-5) <= result.total_w <= least_w * 1.005
    assert not (result.target.held and result.status == "optimal")


def test_a_smooth_curve_takes_few_solves_and_the_weight_gives_the_plan_again():
    scenario = lone()
    result = fogward.solve(scenario, target_mean_ms=80)
    assert result.target.solves <= 12 and not result.target.held
    assert fogward.solve(scenario, energy_weight=result.target.energy_weight).flows == result.flows


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_every_way_of_running_gives_the_plan(tmp_path, privacy):
    scenario = powered_network(3, 5, floors=0)
    options = {"target_mean_ms": 1.15 * fogward.solve(scenario).mean_response_ms, "privacy": privacy}
    recorded = fogward.solve(scenario, transcript=tmp_path / "wire", **options)
    launched = fogward.run_cluster(scenario, **options)
    assert launched.processes == 4 and list(read_transcript(tmp_path / "wire"))
    for result in recorded, launched:
        assert result.target.met and result.target.held
        assert result.total_w == pytest.approx(exhaustive_least_w(scenario, result.target.mean_ms), rel=0.01)


def test_services_share_one_target(tmp_path):
    servers = "id,service,service_rate,static_w,can_sleep\npark,detect,500,10,yes\npark,map,500,900,yes\n"
    scenario = fogward.load_scenario(write_classed(tmp_path, servers=servers))
    one_asleep = fogward.solve(scenario, energy_weight=100)
    result = fogward.solve(scenario, target_mean_ms=1.001 * one_asleep.mean_response_ms)
    assert (result.total_w, result.target.always_on_w) == (10, 910)


def test_the_time_limit_is_of_the_whole_search():
    result = fogward.solve(THREE, target_mean_ms=1000, time_limit=1e-9)
    assert (result.status, result.target.solves) == ("time_limit", 1)


@pytest.mark.parametrize(
    ("scenario", "target_ms", "said"),
    [
        (THREE, 9, ["met at an energy weight of", "Saved 9 W, or 16.7% of the 54 W of always-on"]),
        (THREE, 2, ["cannot be met", "the least mean that can be had is 6.19"]),
        (small_network(), 500, ["there is nothing to save"]),
    ],
    ids=["saves", "too-low", "no-power"],
)
def test_run_says_what_came_of_the_target(tmp_path, scenario, target_ms, said):
    flags = "--in-process", "--target-mean-ms", target_ms, "--report", tmp_path / "plan.html"
    output = invoke(run, tmp_path, scenario, *flags)
    assert [words for words in said if words not in output] == []


def test_tradeoff_marks_the_plan_that_run_gives(tmp_path):
    file = tmp_path / "curve.json"
    output = invoke(tradeoff, tmp_path, lone(), "--target-mean-ms", 80, "--points", 2, "--json", file)
    assert (
        json.loads(file.read_text())["at_target"]["total_w"]
        == fogward.solve(lone(), target_mean_ms=80).total_w
    )
    assert "0 target " in output and "put target_mean_ms = 80 in coordinator.toml" in output


def test_init_writes_the_target_and_a_weight_beside_it_is_refused(tmp_path):
    invoke(init, tmp_path, THREE, tmp_path / "fog", "--target-mean-ms", 150)
    file = tmp_path / "fog/coordinator/coordinator.toml"
    assert read_config(file).options.target_mean_ms == 150
    file.write_text("energy_weight = 0\n" + file.read_text())
    with pytest.raises(fogward.InputError, match="remove energy_weight"):
        read_config(file)


@pytest.mark.parametrize("target_ms", [0, -1, float("nan"), float("inf"), "soon"])
def test_a_target_is_a_positive_number(target_ms):
    with pytest.raises(fogward.InputError, match=r"target_mean_ms is .*; give milliseconds above 0"):
        fogward.solve(THREE, target_mean_ms=target_ms)
