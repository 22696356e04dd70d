import json

import numpy as np
import pytest
from click.testing import CliRunner

from fogward.cli import fogward
from fogward.experiments.simulation.replay import replay_of
from fogward.scenario.reader import load_scenario
from fogward.scenario.traces.reader import read_trace
from protocol.errors import InputError

EVEN = "time_s,site,size\n" + "".join(f"{k / 20},a,7\n" for k in range(40))


@pytest.fixture
def town(tmp_path):
    (tmp_path / "nodes.csv").write_text(
        "id,arrival_rate,service_rate,cloud_rtt_ms\na,30,100,500\nb,10,100,500"
    )
    return tmp_path


@pytest.fixture
def fit(town):
    def fit(content, **options):
        (town / "log").write_text(content)
        return replay_of(read_trace([town / "log"]), load_scenario(town), **options)

    return fit


def command(name, town, content, *options):
    (town / "log").write_text(content)
    arguments = [name, str(town), "--trace", str(town / "log"), "--json", "-", *options]
    return CliRunner().invoke(fogward, arguments, catch_exceptions=False)


def demand(replay):
    return [site.arrival_rate for site in replay.scenario.sites]


@pytest.mark.parametrize("policy", ["plan", "split", "leastconn", "first", "local"])
def test_every_request_is_simulated_with_its_own_size(town, policy):
    result = json.loads(command("simulate", town, EVEN, "--policy", policy).stdout)
    # Equal requests 50 ms apart never queue at a server that takes 10 ms.
    assert (result["requests"], result["seconds"]) == (40, pytest.approx(2))
    assert result["mean_response_ms"] == pytest.approx(10)


def test_a_surge_plays_it_faster_and_seconds_cut_it_short(town):
    result = json.loads(command("simulate", town, EVEN, "--surge", "2", "--seconds", "0.49").stdout)
    assert result["requests"] == 20


def test_the_plan_is_made_for_the_traces_own_rates(fit):
    assert demand(fit(EVEN)) == pytest.approx([20, 0])
    assert demand(fit(EVEN, scale=3)) == pytest.approx([60, 0])
    assert demand(fit(EVEN, scale=None)) == pytest.approx([40, 0])


def test_requests_are_dealt_out_to_sites(fit):
    burst = "time_s\n" + "".join(f"{k / 1000}\n" for k in range(4000)) + "40"
    for spread, share in ((None, 0.75), ("even", 0.5), ("shifted", 0.75)):
        replay = fit(burst, spread=spread)
        assert (replay.site == 0).mean() == pytest.approx(share, abs=0.03)
        apart = abs(np.median(replay.time[replay.site == 0]) - np.median(replay.time[replay.site == 1]))
        assert (apart > 1) == (spread == "shifted")


def test_requests_of_one_tick_are_spread_through_it(fit):
    replay = fit("time_s\n" + "0\n" * 50 + "1\n" * 50)
    assert (replay.seconds, len(set(replay.time)), (replay.time < 1).sum()) == (2, 100, 50)


def test_a_site_may_be_in_another_letter_case_unless_that_could_mean_two(fit, town):
    assert demand(fit(EVEN + "9,B,1")) == demand(fit(EVEN + "9,b,1"))
    (town / "nodes.csv").write_text("id,arrival_rate,service_rate,cloud_rtt_ms\na,1,9,9\nab,1,9,9\nAB,1,9,9")
    with pytest.raises(InputError, match='"Ab" is not an id'):
        fit(EVEN + "9,Ab,1")


def test_an_unknown_site_is_named_with_its_line(fit):
    with pytest.raises(InputError, match='log line 42: the site "z" is not an id'):
        fit(EVEN + "9,z,1")
    assert len(fit(EVEN + "9,z,1", spread="demand").time) == 41


def test_one_service_is_replayed_on_its_own_servers(fit, town):
    (town / "servers.csv").write_text("id,service,service_rate\na,web,50\nb,db,70")
    (town / "demand.csv").write_text("id,service,arrival_rate\na,web,5\nb,db,5")
    content = "time_s,service\n0,web\n1,db\n2,db"
    replay = fit(content, service="db")
    assert ([site.service_rate for site in replay.scenario.sites], replay.site.tolist()) == ([0, 70], [1, 1])
    with pytest.raises(InputError, match="--trace-service"):
        fit(content)


@pytest.mark.parametrize(
    "option", ["--burstiness 2", "--service-cv 0", "--trace-scale 0", "--trace-column x"]
)
def test_wrong_or_idle_options_are_refused(town, option):
    done = command("simulate", town, EVEN, *option.split())
    assert (done.exit_code, option.split()[0] in done.stderr) == (2, True)


@pytest.mark.usefixtures("haproxy")
def test_a_load_test_sends_each_request_of_the_trace(town):
    result = json.loads(command("loadtest", town, EVEN, "--policy", "local").stdout)
    assert (result["requests"], result["errors"], result["seconds"]) == (40, 0, pytest.approx(2))
