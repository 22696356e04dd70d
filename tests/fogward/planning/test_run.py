"""`fogward run` and `run_cluster`, on real processes and sockets."""

import json
import os
import pty
import signal
import subprocess
import sys

import msgpack
import numpy as np
import psutil
import pytest

import fogward
from fogward.scenario.generate import random_network
from fogward.scenario.writer import write_scenario
from protocol.transcript import read_transcript
from tests.daemons import wait_for
from tests.networks.private import numbers_in
from tests.networks.small import small_network

COMMAND = [sys.executable, "-m", "fogward", "run"]
ENDLESS = ["--algorithm", "subgradient", "--tolerance", "0", "--max-rounds", "10000000"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "small"
    write_scenario(small_network(), path)
    return path


def run(*arguments):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, check=False)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"metric": "diagonal"},
        {"metric": "fixed", "rho": 0.2},
        {"algorithm": "subgradient"},
        {"privacy": "sealed"},
    ],
    ids=str,
)
def test_processes_reach_the_plan_that_one_process_does(options):
    here, there = fogward.solve(small_network(), **options), fogward.run_cluster(small_network(), **options)
    assert (there.status, there.rounds, there.processes) == ("optimal", here.rounds, 4)
    assert there.lower_bound_ms == pytest.approx(here.lower_bound_ms)
    for name, plan in here.nodes.items():
        assert there.nodes[name].to == pytest.approx(plan.to)
        assert there.nodes[name].load == pytest.approx(plan.load)


def test_nodes_can_share_processes():
    scenario, joined = random_network(30, seed=4), []
    result = fogward.run_cluster(scenario, processes=2, on_join=joined.append)
    assert (result.processes, joined[-1]) == (3, 30)
    assert result.mean_response_ms == pytest.approx(fogward.solve(scenario).mean_response_ms, rel=1e-3)


def test_dublin_on_200_processes_passes_the_oracle(shared, tmp_path):
    scenario, result = shared / "scenarios" / "dublin-200", tmp_path / "result.json"
    assert run(scenario, "--json", result).returncode == 0
    assert json.loads(result.read_text())["processes"] == 201
    subprocess.run([sys.executable, shared / "tools" / "oracle.py", "check", scenario, result], check=True)


def test_no_private_value_is_in_any_message(tmp_path):
    scenario = small_network()
    fogward.run_cluster(scenario, transcript=tmp_path / "wire")
    seen = np.array(
        [n for record in read_transcript(tmp_path / "wire") for n in numbers_in(msgpack.unpackb(record.data))]
    )

    def appears(value):
        return any(np.isclose(seen, value * unit, rtol=1e-12, atol=0).any() for unit in (1, 1e-3))

    assert all(appears(site.arrival_rate) for site in scenario.sites)  # so the search can find things
    private = [(s.service_rate, s.max_load, s.cloud_rtt_ms, s.user_rtt_ms) for s in scenario.sites]
    assert [v for values in (*private, scenario.links.rtt_ms) for v in values if v and appears(v)] == []


def test_with_no_scenario_it_plans_a_city_and_prints_a_summary():
    done = run("--processes", 2)
    assert (done.returncode, done.stderr) == (0, "")
    for words in ("without forwarding", "of the best", "rounds", "in the cloud", "Busiest sites"):
        assert words in done.stdout


def test_json_has_standard_output_to_itself_and_a_short_stop_exits_3(folder):
    done = run(folder, "--json", "-", "--max-rounds", 3)
    result = json.loads(done.stdout)
    assert (done.returncode, result["format"], result["status"], len(result["history"])) == (
        3,
        1,
        "round_limit",
        3,
    )
    hub = result["nodes"]["hub"]
    assert sum(hub["to"].values()) + hub["cloud"] == pytest.approx(703.7)


def test_a_terminal_shows_progress(folder):
    screen, terminal = pty.openpty()
    process = subprocess.Popen(
        [*COMMAND, folder, *ENDLESS], stderr=terminal, env=os.environ | {"TERM": "xterm"}
    )
    os.close(terminal)
    shown = b""
    try:
        while b"best plan" not in shown:
            shown += os.read(screen, 4096)
    finally:
        process.kill()
        process.wait()
        os.close(screen)
    assert b"Round " in shown


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--tolerance", "nan"], "tolerance is nan"),
        (["--tolerance", "-1"], "tolerance is -1"),
        (["--max-rounds", "0"], "max_rounds is 0"),
        (["--rho", "0"], "rho is 0"),
        (["--rho", "1", "--metric", "coupled"], "no effect"),
        (["--processes", "0"], "--processes"),
        (["--privacy", "sealed", "--algorithm", "subgradient"], "sealed"),
        (["--json", "no/such/folder.json"], "does not exist"),
        (["--transcript", "no/such/folder"], "does not exist"),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_a_bad_option_exits_2_and_says_why(folder, arguments, words):
    done = run(folder, *arguments)
    assert done.returncode == 2
    assert words in done.stderr
    assert "Traceback" not in done.stderr


def running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def endless(folder):
    """A run in mid-solve, and its processes: the spawner, the coordinator, then hub, east and west."""
    # A shell starts a background job with SIGINT ignored, and the launcher would inherit that from pytest.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    launcher = subprocess.Popen([*COMMAND, folder, *ENDLESS], stderr=subprocess.PIPE, text=True)
    signal.signal(signal.SIGINT, inherited)

    def solving():
        family = sorted(
            psutil.Process(launcher.pid).children(recursive=True), key=lambda p: (p.create_time(), p.pid)
        )
        return len(family) == 5 and family[-1].num_ctx_switches().voluntary > 100 and family

    try:
        family = wait_for(solving, "the solve")
        yield launcher, family
        wait_for(lambda: not any(map(running, family)), "every process to end")
    finally:
        launcher.kill()
        launcher.communicate()


@pytest.mark.parametrize(
    ("victim", "how", "words"),
    [
        (3, signal.SIGKILL, "node 'east' (process {pid}) died"),
        (3, signal.SIGSTOP, "node 'east' (process {pid}) has hung"),
        (1, signal.SIGKILL, "the coordinator (process {pid}) died"),
        (1, signal.SIGSTOP, "the coordinator (process {pid}) has hung"),
        (0, signal.SIGKILL, "the process that starts the nodes has died"),
    ],
    ids=["node dies", "node hangs", "coordinator dies", "coordinator hangs", "spawner dies"],
)
def test_a_process_that_dies_or_hangs_is_named_and_none_is_left(endless, victim, how, words):
    launcher, family = endless
    family[victim].send_signal(how)
    assert launcher.wait() == 1
    assert words.format(pid=family[victim].pid) in launcher.stderr.read()


@pytest.mark.parametrize(
    ("how", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, -15), (signal.SIGKILL, -9)]
)
def test_no_process_outlives_the_launcher_even_a_stopped_one(endless, how, status):
    launcher, family = endless
    family[4].send_signal(signal.SIGSTOP)
    launcher.send_signal(how)
    assert launcher.wait() == status
    assert "Traceback" not in launcher.stderr.read()


def test_a_finished_run_leaves_no_process_or_descriptor():
    me = psutil.Process()
    before = set(me.children(recursive=True)), me.num_fds()
    family = []
    fogward.run_cluster(small_network(), on_join=lambda _: family.extend(me.children(recursive=True)))
    assert len(set(family) - before[0]) == 5
    assert not any(map(running, set(family) - before[0]))
    assert me.num_fds() <= before[1]
