"""The daemons as an operator meets them: real processes, signals, files and HTTP."""

import json
import os
import signal
import subprocess
import sys

import pytest
from msgspec import structs

from fogward.scenario.model import Scenario
from tests.daemons import Cluster, fetch, fogward_command, wait_for
from tests.networks.small import small_network
from tests.system.checks import assert_optimal, metrics, optimal_plan, without_east

TOKEN = "a-token-of-enough-length"


@pytest.fixture
def cluster(tmp_path):
    with Cluster(small_network(), tmp_path, node_http=True) as made:
        yield made


def test_the_plan_follows_demand_and_a_bad_reload_changes_nothing(cluster):
    first, hub = optimal_plan(cluster.start()), cluster.nodes["hub"]
    assert_optimal(first, small_network())
    hub.set(arrival_rate="many")
    hub.wait_for_log("the old values stay")
    assert "arrival_rate is 'many'" in hub.log
    assert hub.get("/v1/routes")["arrival_rate"] == 703.7
    hub.set(arrival_rate=500.0)
    whole = small_network()
    sites = (structs.replace(whole.sites[0], arrival_rate=500.0), *whole.sites[1:])
    second = optimal_plan(cluster, after=first["version"])
    assert_optimal(second, Scenario("less", sites, whole.links))
    planned = {name: rate for name, rate in second["nodes"]["hub"]["to"].items() if name != "hub"}
    wait_for(lambda: hub.get("/v1/routes")["forward"] == planned)
    assert metrics(hub)["fogward_site_forward_rate", "east"] == planned["east"]
    assert metrics(cluster.coordinator)["fogward_nodes", "planned"] == 3
    assert fetch(cluster.coordinator.http_port, "/v1/plan", method="POST")[0] == 405


def test_a_killed_or_frozen_node_is_dropped_and_rejoins(cluster):
    east = cluster.start().nodes["east"]
    cluster.wait_for_plan()
    east.stop(signal.SIGKILL)
    assert_optimal(optimal_plan(cluster, ["hub", "west"]), without_east())
    east.start()
    cluster.wait_for_plan()
    east.process.send_signal(signal.SIGSTOP)
    assert_optimal(optimal_plan(cluster, ["hub", "west"]), without_east())
    east.process.send_signal(signal.SIGCONT)
    assert_optimal(optimal_plan(cluster), small_network())


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_a_killed_coordinator_resumes_and_sigterm_stops_everything_cleanly(tmp_path, privacy):
    with Cluster(small_network(), tmp_path, privacy, node_http=True) as cluster:
        before, hub = cluster.start().wait_for_plan(in_force=True), cluster.nodes["hub"]
        assert bool(before["nodes"]) == (privacy == "standard")
        cluster.coordinator.stop(signal.SIGKILL)
        assert fetch(hub.http_port, "/healthz")[0] == 200
        cluster.coordinator.start()
        wait_for(lambda: cluster.coordinator.get("/v1/plan"))
        assert cluster.coordinator.get("/v1/plan")["version"] > before["version"]
        wait_for(
            lambda: (routes := hub.get("/v1/routes"))["version"] > before["version"] and routes["forward"]
        )
        assert hub.stop(signal.SIGTERM) == 0
        cluster.coordinator.wait_for_log("node 'hub': left")
        assert cluster.coordinator.stop(signal.SIGTERM) == 0
        assert "Traceback" not in hub.log + cluster.coordinator.log


def test_a_site_is_revoked_and_enrolled_with_a_new_key_while_the_coordinator_runs(cluster):
    config, east = cluster.coordinator.config, cluster.nodes["east"]
    cluster.start().wait_for_plan()
    assert fogward_command("revoke", "--config", config, "east").returncode == 0
    cluster.wait_for_plan(["hub", "west"])
    east.wait_for_log("wrong key")
    east.stop()
    east.config.with_name("node.key").unlink()
    public = fogward_command("keygen", east.config.with_name("node.key")).stdout.strip()
    east.start()
    cluster.coordinator.wait_for_log(f"refused the key {public}")
    assert fogward_command("enrol", "--config", config, "east", public).returncode == 0
    cluster.wait_for_plan()
    status = fogward_command("status", "--config", config)
    assert "3 planned" in status.stdout
    assert json.loads(fogward_command("status", "--config", config, "--json", "-").stdout)["format"] == 1


def test_a_node_alone_serves_its_stand_alone_optimum_and_logs_json(cluster):
    hub = cluster.nodes["hub"].start(
        os.environ | {"FOGWARD_LOG_FORMAT": "json", "FOGWARD_ARRIVAL_RATE": "900"}
    )
    routes = wait_for(lambda: hub.get("/v1/routes"))
    assert (routes["mode"], routes["arrival_rate"]) == ("stand_alone", 900)
    assert routes["local"] == pytest.approx(411.3 - (411.3 / 0.0937) ** 0.5)
    hub.wait_for_log("no coordinator answers")
    assert all(json.loads(line)["message"] for line in hub.log.splitlines())
    hub.set(coordinator_key="11" * 32)
    cluster.coordinator.start()
    hub.wait_for_log("wrong key")
    assert "coordinator_key" in hub.log


def test_the_api_needs_its_token_and_never_logs_it(cluster):
    coordinator = cluster.coordinator
    coordinator.config.with_name("token").write_text(f"{TOKEN}\n")
    coordinator.start(os.environ | {"FOGWARD_HTTP_TOKEN_FILE": "token", "FOGWARD_LOG_LEVEL": "debug"})
    port = coordinator.http_port
    wait_for(lambda: fetch(port, "/healthz")[0] == 200)
    assert fetch(port, "/readyz")[0] == 503
    for path in ("/v1/status", "/v1/plan", "/metrics"):
        assert fetch(port, path)[0] == 401
        assert fetch(port, path, {"Authorization": f"Bearer {TOKEN}é"})[0] == 401
        assert fetch(port, path, {"Authorization": f"Bearer {TOKEN}"})[0] in (200, 503)
    assert "--token-file" in fogward_command("status", f"127.0.0.1:{port}").stderr
    assert TOKEN not in coordinator.log


def test_with_no_token_the_api_answers_only_to_local_names(cluster):
    port = cluster.coordinator.start().http_port
    wait_for(lambda: fetch(port, "/v1/status", {"Host": f"localhost:{port}"})[0] == 200)
    assert fetch(port, "/v1/status", {"Host": "rebound.example"})[0] == 403
    second = fogward_command("coordinator", "--config", cluster.coordinator.config)
    assert (second.returncode, "cannot listen" in second.stderr) == (1, True)


@pytest.mark.parametrize("command", ["coordinator", "node"])
@pytest.mark.parametrize(
    ("content", "words"), [(b'{"format": 1, "ep', "damaged"), (b'{"format": 9}', "upgrade")]
)
def test_a_state_file_that_cannot_be_read_is_reported_and_left(cluster, command, content, words):
    config = (cluster.coordinator if command == "coordinator" else cluster.nodes["hub"]).config
    config.with_name("state.json").write_bytes(content)
    done = fogward_command(command, "--config", config)
    assert (done.returncode, words in done.stderr, "state.json" in done.stderr) == (2, True, True)
    assert config.with_name("state.json").read_bytes() == content


def test_the_node_imports_nothing_heavy():
    program = "import sys, fognode.daemon; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"scipy", "matplotlib", "rich", "aiohttp", "coordinator"} & set(loaded)
