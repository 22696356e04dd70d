"""What the audit finds at each level, and from each point of view."""

import numpy as np
import pytest
from msgspec import structs

import fogward
from fognode.model.site import Site
from fognode.solver.sealed.channel import Channel
from fogward.experiments.audit.findings import examine
from fogward.experiments.audit.observers import Audit
from fogward.scenario.model import Links, Scenario
from protocol.boxes import TAG_BYTES
from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.judge import METHODS
from tests.networks.private import KINDS
from tests.networks.small import small_network

every_kind = pytest.mark.parametrize("kind", KINDS)


def coordinators_score(scenario, folder, **options):
    run = Recorded(scenario, folder, **options)
    return run.score(run.audit.coordinator())


@every_kind
def test_a_standard_transcript_gives_away_most_service_rates(tmp_path, kind):
    draw, options = KINDS[kind]
    score = coordinators_score(draw(30, 2), tmp_path, max_rounds=25, **options)
    assert score["service_rate_solved"] >= 24
    assert score["cloud_rtt_recovered"] >= 24
    assert score["wrong"] == 0


@every_kind
def test_a_sealed_transcript_gives_away_nothing(tmp_path, kind):
    draw, options = KINDS[kind]
    score = coordinators_score(draw(30, 2), tmp_path, privacy="sealed", max_rounds=8, **options)
    assert {key: count for key, count in score.items() if key.endswith("recovered") and count} == {}


@pytest.mark.parametrize("method", ["diagonal", "fixed", "subgradient"])
@pytest.mark.parametrize("kind", ["tight caps", "power"])
def test_every_method_leaks(tmp_path, kind, method):
    draw, options = KINDS[kind]
    score = coordinators_score(draw(30, 4), tmp_path, max_rounds=25, **options, **METHODS[method])
    assert score["service_rate_recovered"] >= 24
    assert score["rtt_recovered"] >= score["links"] / 5
    assert kind != "tight caps" or score["max_load_recovered"] >= 24
    assert score["wrong"] == 0


@pytest.mark.parametrize("name", ["dublin-200", "melbourne-125"])
def test_real_cities_leak(shared, tmp_path, name):
    score = coordinators_score(fogward.load_scenario(shared / "scenarios" / name), tmp_path)
    assert score["service_rate_solved"] >= 0.8 * score["nodes"]
    assert score["wrong"] == 0


def test_one_round_of_the_published_method_is_enough(standard, tmp_path):
    score = coordinators_score(standard.scenario, tmp_path, metric="fixed", max_rounds=1)
    assert score["service_rate_recovered"] >= 24


def test_a_site_that_no_demand_reaches_is_only_guessed_at(tmp_path):
    rates = {"a": 200, "b": 300, "c": 350, "idle": 0}
    sites = tuple(Site(id=n, arrival_rate=r, service_rate=417.3, cloud_rtt_ms=90) for n, r in rates.items())
    found = Recorded(Scenario("alike", sites), tmp_path).audit.coordinator()
    assert (found["idle"].service_rate, found["idle"].guessed) == (pytest.approx(417.3), ("service_rate",))
    assert found["a"].guessed == ()


def test_the_same_methods_read_a_sealed_transcript_whose_sealing_is_broken(sealed, tmp_path, monkeypatch):
    """So finding nothing in a sound one is owed to the sealing, and not to an audit that does not look."""
    monkeypatch.setattr(Channel, "seal", lambda self, step, plain: bytes(TAG_BYTES) + plain)
    monkeypatch.setattr(Channel, "open", lambda self, step, box: box[TAG_BYTES:])
    monkeypatch.setattr(Channel, "mask", lambda self, step, size: 0)
    score = coordinators_score(sealed.scenario, tmp_path, privacy="sealed")
    assert score["service_rate_solved"] >= 24
    assert score["arrival_rate_recovered"] == 30


def test_the_truth_only_scores(standard):
    sites = tuple(structs.replace(s, service_rate=2 * s.service_rate) for s in standard.scenario.sites)
    false = examine(Audit(standard.path), (), Scenario("false", sites, standard.scenario.links))
    assert false.views["coordinator"].estimates == standard.audit.coordinator()
    assert false.views["coordinator"].score.service_rate_recovered == 0


@pytest.mark.parametrize("level", ["standard", "sealed"])
def test_a_neighbour_learns_the_demand_and_seldom_more(request, level):
    run = request.getfixturevalue(level)
    score = run.score(*(run.audit.neighbour([name]) for name in run.names[::6]))
    assert score["arrival_rate_recovered"] == score["nodes"] > 15
    assert score["service_rate_recovered"] <= 0.15 * score["nodes"]


def test_one_neighbour_adds_little_to_a_sealed_coordinator_and_all_of_them_much(sealed):
    one = sealed.score(*(sealed.audit.together([name]) for name in sealed.names[::10]))
    assert one["service_rate_recovered"] <= 0.15 * one["nodes"]
    assert sealed.score(*map(sealed.surrounded, sealed.names[::6]))["service_rate_solved"] >= 4


def test_a_sealed_server_is_open_to_its_only_source(tmp_path):
    sites = (
        Site(id="busy", arrival_rate=703.7, service_rate=411.3, cloud_rtt_ms=93.7),
        Site(id="idle", arrival_rate=0, service_rate=387.7, cloud_rtt_ms=107.9),
    )
    scenario = Scenario("pair", sites, Links.both_ways(np.array([[0, 1]]), np.array([17.3])))
    found = Recorded(scenario, tmp_path, privacy="sealed").audit.neighbour(["busy"])["idle"]
    assert (found.service_rate, found.rtt_ms) == (pytest.approx(387.7), {"busy": pytest.approx(17.3)})


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_the_price_of_a_site_that_overflows_tells_its_neighbour_the_cloud_round_trip(tmp_path, privacy):
    found = Recorded(small_network(), tmp_path, privacy=privacy).audit.neighbour(["east"])["hub"]
    assert found.cloud_rtt_ms == pytest.approx(93.7, rel=0.02)
