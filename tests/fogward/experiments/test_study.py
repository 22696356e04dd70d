import csv
import json
import re
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import fogward
from fogward import cli
from fogward.experiments.study import findings
from fogward.experiments.study.central import CentralAdmm
from fogward.experiments.study.city import PowerFigures, make_city
from fogward.experiments.study.claims import verdict
from fogward.experiments.study.generated import generated_inputs
from fogward.experiments.study.sweep import outcome
from fogward.planning.network import Network
from fogward.scenario.generate import random_network
from fogward.scenario.gtfs.traffic import read_traffic
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.assembly import Assumptions
from fogward.scenario.importing.places import Places, Selection, read_places
from protocol.errors import InputError


def study(*arguments):
    """The whole command, with fewer loads and iterations."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(findings, "LOADS", ())
        patch.setattr(findings, "DRAWN_ITERATIONS", 20)
        patch.setattr(findings, "SWEPT_ITERATIONS", 15)
        return CliRunner().invoke(cli.fogward, ["study", *map(str, arguments)], catch_exceptions=False)


def city_of(places, traffic, count=200):
    return make_city("test", places, traffic, count, Assumptions(), PowerFigures(), Account())


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    """A study of five far-apart pairs of sites, one of each pair with all the demand."""
    folder = tmp_path_factory.mktemp("pairs")
    lines = [f"=s{k},{50 + k // 2 / 10 + k % 2 / 1000},8,{k % 2 * 800}" for k in range(10)]
    (folder / "<b>.csv").write_text("\n".join(["id,lat,lon,demand", *lines]))
    done = study("--sites", folder / "<b>.csv", "-o", folder / "out", "--json", "-")
    return folder / "out", json.loads(done.stdout), done.stderr


def test_claims_are_measured_rightly_where_the_answer_is_known(pairs):
    _, summary, _ = pairs
    assert summary["loads"] == [0.5, 1]
    cut, frames, rural, _ = (claim["trials"] for claim in summary["claims"])
    # A server fills until its marginal delay μ / (μ − x)² meets the cloud's, less the link's.
    busy, helper = (400 - np.sqrt(400 / seconds) for seconds in (0.1, 0.08))
    alone_ms = 5 + (1000 * busy / (400 - busy) + 100 * (800 - busy)) / 800
    saved_ms = (80 * helper - 1000 * helper / (400 - helper)) / 800
    assert cut[0]["values"][1] == pytest.approx(saved_ms / alone_ms, abs=1e-3)
    assert frames[0]["values"][1] == pytest.approx((busy + helper) / busy, abs=0.01)
    assert frames[0]["holds"] == [False, True]
    assert frames[0]["verdict"] == "Holds only at 100% load"
    assert rural[0]["verdict"] == "Holds at every load"


def test_the_page_links_every_file_and_keeps_names_as_text(pairs):
    folder, summary, progress = pairs
    page = (folder / "index.html").read_text()
    linked = set(re.findall(r'(?:href|src)="([^"]+)"', page))
    assert (
        linked | {"index.html"}
        == set(summary["files"])
        == {f.name for f in folder.iterdir()} - {"study.json"}
    )
    assert sum((folder / name).read_bytes().startswith(b"\x89PNG") for name in linked) == 7
    assert "<b>" not in page
    assert rows(folder / "4-sites.csv")[0]["id"] == "'=s0"
    assert "[2/4] the city at 50% load" in progress


def test_one_node_runs_from_the_closed_form_to_the_tolerated_time(pairs):
    best = [row for row in rows(pairs[0] / "1-one-node.csv") if row["on_tradeoff"] == "true"]
    loads = [float(row["processed_per_s"]) for row in best if row["arriving_per_s"] == "600"]
    assert (loads[0], loads[-1]) == pytest.approx((400 - np.sqrt(4000), 398), abs=0.5)
    assert float(best[0]["joules_per_frame"]) == pytest.approx(1.2 * (10 / loads[0] + 0.05))


def test_the_two_node_surface_bottoms_out_at_the_solvers_optimum(pairs):
    least = min(float(row["response_ms"]) for row in rows(pairs[0] / "2-two-nodes.csv"))
    fastest = next(row for row in rows(pairs[0] / "2-tradeoff.csv") if row["forwarding"] == "true")
    assert least == pytest.approx(float(fastest["response_ms"]), rel=0.005)


def test_a_generated_study_gives_the_same_files_each_time(tmp_path):
    contents = []
    for _ in range(2):
        assert "Verdict" in study("--count", 12, "-o", tmp_path).stdout
        contents.append({file.name: file.read_bytes() for file in tmp_path.iterdir()})
    assert contents[0] == contents[1]


def test_a_study_that_cannot_be_made_is_refused_at_once(tmp_path):
    assert "--gtfs needs --sites" in study("--gtfs", "feed.zip", "-o", tmp_path).stderr
    assert "none would be used" in study("--cloud-rtt-ms", 1, "-o", tmp_path).stderr
    with pytest.raises(InputError, match="needs 10 sites"):
        city_of(Places(["a"], np.ones(1), np.ones(1)), None)
    (tmp_path / "index.html").write_text("mine")
    with pytest.raises(InputError, match="would be replaced"):
        study("-o", tmp_path)


@pytest.mark.parametrize("model", ["mean", "paper"])
def test_response_times_by_area_add_up_to_the_solvers(model):
    city = city_of(*generated_inputs(40, 1))
    city = replace(
        city, assumptions=replace(city.assumptions, link_rule=replace(Assumptions().link_rule, ms_per_km=9))
    )
    result = fogward.solve(city.scenario("nearest", 0.8), model=model, tolerance=1e-4)
    plan = outcome(city, model, "nearest", 0.8)
    assert plan.response_ms() == pytest.approx(result.mean_response_ms)
    assert plan.arriving_per_node() == pytest.approx(0.8 * 400)


def test_centralised_admm_makes_feasible_plans_that_reach_the_optimum():
    scenario = random_network(15, 1)
    network = Network(scenario)
    admm = CentralAdmm(network, rho=0.2)
    for _ in range(400):
        plan = admm.step()
        assert network.allows(plan)
        np.testing.assert_allclose(network.layout.sent(plan), network.layout.demand)
    optimum = fogward.solve(scenario, tolerance=1e-5).mean_response_ms
    assert network.mean_response_ms(plan) == pytest.approx(optimum, rel=1e-3)


def test_a_verdict_names_each_span_of_loads():
    loads = [0.018, 0.1, 0.2, 0.5]
    assert verdict(loads, [True, True, False, True]) == "Holds only at 1.8% to 10%, and at 50% load"
    assert verdict(loads, [False] * 4) == "Does not hold at any load"


def test_dublin_gives_two_hundred_sites_that_thin_out_along_the_routes(shared):
    places = read_places(shared / "data/site-lists/ireland_base_stations.csv", Selection(), Account())
    city = city_of(places, read_traffic(shared / "data/dublin/gtfs.zip"))
    assert np.bincount(city.ring).tolist() == [40] * 5
    assert (city.demand > 0).all()
    assert np.abs(city.places.lat[city.ring == 0] - 53.35).max() < 0.02
