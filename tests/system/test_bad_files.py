"""Files that are missing, cut short, unwritable or stalled, under running daemons."""

import os
import signal
import subprocess
import sys

import pytest

from coordinator.membership.enrolment import enrolled_text, read_enrolled, read_whole_enrolled
from protocol.errors import InputError
from tests.daemons import Cluster, fetch, fogward_command, wait_for
from tests.networks.small import small_network
from tests.system.checks import metrics


@pytest.fixture
def cluster(tmp_path):
    with Cluster(small_network(), tmp_path, node_http=True) as made:
        yield made


def test_no_part_of_a_members_file_passes_for_the_whole(tmp_path):
    path, nodes = tmp_path / "enrolled.toml", {name: name.encode() * 32 for name in "abc"}
    text = enrolled_text(nodes)
    for length in range(len(text) - 1):
        path.write_text(text[:length])
        with pytest.raises(InputError):
            read_whole_enrolled(path)
    path.write_text("".join(line for line in text.splitlines(True) if not line.startswith("c =")))
    assert list(read_enrolled(path)) == ["a", "b"]


def test_a_missing_empty_or_cut_file_evicts_nobody_even_at_a_reload(cluster):
    coordinator, plan = cluster.coordinator, cluster.start().wait_for_plan()
    members, settings = coordinator.config.with_name("enrolled.toml"), coordinator.config.read_text()
    whole = members.read_text()
    members.unlink()
    coordinator.process.send_signal(signal.SIGHUP)
    coordinator.wait_for_log("stay as they were: cannot read")
    assert fogward_command("enrol", "--config", coordinator.config, "new", "11" * 32).returncode == 2
    for text, words in (("", "has no [nodes]"), (whole[: whole.index("west")], "seems cut short")):
        members.write_text(text)
        coordinator.wait_for_log(words)
    coordinator.config.write_text("")
    coordinator.process.send_signal(signal.SIGHUP)
    coordinator.wait_for_log("has no settings")
    assert metrics(coordinator)["fogward_store_failing",] == 1
    coordinator.config.write_text(settings)
    members.write_text(whole)
    coordinator.wait_for_log("in order again")
    assert cluster.wait_for_plan()["version"] >= plan["version"]
    assert "revoked" not in coordinator.log


@pytest.mark.parametrize("text", ["", "# to be filled in\n", "format = 1\n"])
def test_a_coordinator_with_no_settings_does_not_start(cluster, text):
    cluster.coordinator.config.write_text(text)
    done = fogward_command("coordinator", "--config", cluster.coordinator.config)
    assert (done.returncode, "has no settings" in done.stderr) == (2, True)


def test_a_reload_does_not_drop_the_token_because_its_line_is_missing(cluster):
    coordinator = cluster.coordinator
    coordinator.config.with_name("token").write_text("a-token-of-enough-length")
    without = coordinator.config.read_text()
    coordinator.append('token_file = "token"\n')
    coordinator.start().wait_for_log("listening on")
    coordinator.config.write_text(without)
    coordinator.process.send_signal(signal.SIGHUP)
    coordinator.wait_for_log("token_file has gone")
    assert fetch(coordinator.http_port, "/v1/status")[0] == 401


def test_a_coordinator_whose_nodes_have_all_gone_is_not_ready(cluster):
    cluster.start().wait_for_plan()
    for node in cluster.nodes.values():
        node.stop(signal.SIGTERM)
    assert cluster.wait_for_plan([])["status"] == "waiting"
    assert fetch(cluster.coordinator.http_port, "/readyz")[0] == 503


def test_daemons_that_cannot_write_their_state_say_so_and_go_on(cluster):
    coordinator, east = cluster.coordinator, cluster.nodes["east"]
    for daemon in (coordinator, east):
        daemon.set(state_file="absent/state.json")
    cluster.start().coordinator.wait_for_log("cannot write")
    assert fetch(coordinator.http_port, "/healthz")[0] == 200
    assert "cannot write" in fogward_command("status", "--config", coordinator.config).stdout
    coordinator.config.with_name("absent").mkdir()
    cluster.wait_for_plan(in_force=True)
    east.wait_for_log("cannot write")
    failing = {name: metrics(node)["fogward_site_store_failing",] for name, node in cluster.nodes.items()}
    assert failing == {"east": 1, "hub": 0, "west": 0}


def test_a_write_that_hangs_holds_up_the_next_plan_and_nothing_else(cluster):
    coordinator, hub = cluster.coordinator, cluster.nodes["hub"]
    cluster.start().wait_for_plan(in_force=True)
    state = coordinator.config.with_name("state.json")
    os.mkfifo(pipe := state.with_name("pipe"))  # writing blocks until somebody reads
    pipe.replace(state)
    hub.set(arrival_rate=500.0)
    coordinator.wait_for_log("has taken over")
    version, heard = (
        coordinator.get("/v1/plan")["version"],
        metrics(coordinator)["fogward_messages_total", "received"],
    )
    wait_for(
        lambda: metrics(coordinator)["fogward_messages_total", "received"] > heard + 15,
        "five heartbeats each",
    )
    assert (hub.get("/v1/routes")["version"], "lost" in coordinator.log) == (version, False)
    assert coordinator.stop(signal.SIGTERM) == 0


def test_a_terminal_that_has_only_ascii_is_no_failure(tmp_path):
    (tmp_path / "pings.csv").write_text("source,target,rtt_ms\nZürich,Genève,4.5\n", encoding="utf-8")
    only_ascii = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    for words in (["import", "--latency", "pings.csv", "-o", "swiss"], ["run", "swiss", "--in-process"]):
        command = [sys.executable, "-m", "fogward", *words]
        done = subprocess.run(command, cwd=tmp_path, env=only_ascii, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert "Zürich,Genève" in (tmp_path / "swiss/links.csv").read_text(encoding="utf-8")
