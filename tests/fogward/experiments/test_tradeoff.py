import json
import math
from itertools import pairwise

import pytest
from click.testing import CliRunner

import fogward
from fogward.cli.tradeoff import tradeoff as command
from fogward.experiments.tradeoff.sweep import tradeoff
from fogward.scenario.generate import random_network
from fogward.scenario.writer import write_scenario
from tests.networks.powered import lone, mesh


def response_ms(load):
    return (1000 * load / (400 - load) + 100 * (620 - load)) / 620


@pytest.mark.parametrize("count", ["total", "fog"])
@pytest.mark.parametrize("tolerable_ms", [80, 500])
def test_one_node_follows_the_papers_curve_from_the_fastest_load_to_the_tolerable_one(count, tolerable_ms):
    frontier = tradeoff(lone(), count=count, tolerable_ms=tolerable_ms).with_forwarding
    assert frontier.fastest.mean_response_ms == pytest.approx(response_ms(400 - math.sqrt(400 / 0.1)))
    assert tolerable_ms * (1 - 1e-3) < frontier.most_efficient.mean_response_ms <= tolerable_ms
    assert len(frontier.points) >= 10
    for point in frontier.points:
        load = 620 * (1 - point.cloud_share)
        assert point.mean_response_ms == pytest.approx(response_ms(load))
        assert point.fog_joules_per_request == pytest.approx(10 / load + 0.05)
        assert point.joules_per_request == pytest.approx((10 + 0.05 * load + 0.3 * (620 - load)) / 620)


@pytest.mark.parametrize("count", ["total", "fog"])
def test_forwarding_lets_a_network_be_faster_and_more_efficient(count):
    sleeper = {"can_sleep": True, "arrival_rate": 60}
    result = tradeoff(mesh(sleeper | {"arrival_rate": 380}, sleeper, sleeper), points=4, count=count)
    together, alone = result.with_forwarding, result.without_forwarding
    assert together.fastest.mean_response_ms < 0.6 * alone.fastest.mean_response_ms
    assert together.most_efficient.spent(count) < alone.most_efficient.spent(count)
    assert (together.fastest.asleep, together.most_efficient.asleep) == (0, 1 if count == "total" else 2)
    for faster, slower in pairwise(together.points):
        assert faster.mean_response_ms < slower.mean_response_ms
        assert faster.spent(count) > slower.spent(count)


def test_a_point_is_what_run_gives_at_its_weight():
    scenario = mesh({}, {"arrival_rate": 300, "dynamic_j": 0.2})
    point = tradeoff(scenario, points=5).with_forwarding.points[2]
    result = fogward.solve(scenario, energy_weight=point.energy_weight, tolerance=1e-6)
    objective_ms = point.mean_response_ms + point.energy_weight * point.joules_per_request
    assert objective_ms == pytest.approx(result.objective_ms, rel=2e-4)


def test_the_fastest_plan_has_no_weight_even_where_greater_weights_give_it_too():
    sites = {"arrival_rate": 380}, *({"can_sleep": True, "arrival_rate": rate} for rate in (60, 40))
    frontier = tradeoff(mesh(*sites), points=3).with_forwarding
    assert [(point.energy_weight > 0, point.asleep) for point in frontier.points] == [(False, 0), (True, 1)]


def test_no_point_is_marked_efficient_when_none_is_tolerable():
    assert tradeoff(lone(), tolerable_ms=20).with_forwarding.most_efficient is None


@pytest.mark.parametrize(
    ("scenario", "settings", "message"),
    [
        (random_network(3, 1), {}, "needs power figures"),
        (lone(arrival_rate=0), {}, "needs requests"),
        (lone(), {"tolerable_ms": math.nan}, "tolerable_ms"),
        (lone(), {"points": 1}, "points"),
    ],
)
def test_what_cannot_be_traced_is_refused(scenario, settings, message):
    with pytest.raises(fogward.InputError, match=message):
        tradeoff(scenario, **settings)


@pytest.mark.parametrize(
    "site", [{}, {"max_load": 0}, {"cloud_j": 0, "can_sleep": True}, {"cloud_rtt_ms": 0}]
)
@pytest.mark.parametrize("count", ["total", "fog"])
def test_the_command_gives_a_table_json_and_a_plot(tmp_path, site, count):
    write_scenario(lone(**site), tmp_path / "one")
    outputs = ["--json", str(tmp_path / "curve.json"), "--plot", str(tmp_path / "curve.svg")]
    done = CliRunner().invoke(
        command, [str(tmp_path / "one"), "--count", count, *outputs], catch_exceptions=False
    )
    assert "fastest" in done.stdout and "most efficient" in done.stdout
    assert ("no site gives cloud_j" in done.stderr) == ("cloud_j" in site and count == "total")
    document = json.loads((tmp_path / "curve.json").read_text())
    assert document["with_forwarding"]["points"][-1] == document["with_forwarding"]["most_efficient"]
    assert "Most efficient within 500 ms" in (tmp_path / "curve.svg").read_text()
