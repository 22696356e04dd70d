"""on_sleep and on_wake in real daemons, with real commands, health checks and HAProxy."""

import asyncio
import contextlib
import itertools
import signal
import sys
import threading
import tomllib
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from fognode.config.configuration import read_configuration
from fognode.energy.hooks import HookError, Hooks
from fognode.model.deadlines import LEAST_RATE
from protocol.errors import InputError
from tests.daemons import wait_for
from tests.fognode.energy.rig import HIGH, LOW, Rig, change


@pytest.fixture
def start(folder):
    with contextlib.ExitStack() as stack:
        yield partial(Rig, stack, folder)


def planned_load(rig):
    return rig.cluster.wait_for_plan()["nodes"]["s1"]["load"]


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_a_server_sleeps_forwards_and_gets_nothing_until_it_is_healthy(start, privacy):
    rig = start(LOW, privacy)
    rig.reach("asleep")
    routes = rig.routes(rig.small, lambda routes: routes["forward"])
    assert (routes["local"], routes["forward"]["s0"]) == (0, pytest.approx(LOW, rel=0.02))

    (rig.folder / "booting").touch()
    rig.big.set(arrival_rate=HIGH)
    rig.reach("waking")
    version = rig.routes(rig.small, lambda routes: routes["inflow"].get("s0", 0) > 100)["version"]
    assert not rig.routes(rig.big, lambda routes: routes["version"] >= version)["forward"]
    assert rig.small.get("/v1/routes")["local"] == 0

    (rig.folder / "booting").unlink()
    rig.routes(rig.big, lambda routes: routes["forward"].get("s1", 0) > 100)
    assert (rig.state, rig.calls) == ("awake", ["sleep", "wake"])


@pytest.mark.parametrize("privacy", ["standard", "sealed"])
def test_the_plan_goes_on_without_a_server_that_fails_to_wake(start, privacy):
    rig = start(LOW, privacy)
    rig.reach("asleep")
    (rig.folder / "broken").touch()
    rig.small.set(arrival_rate=HIGH)
    rig.small.wait_for_log("on_wake exited with status 7: 'no power'; the server is left out")
    # With both servers, s0 would take about 200 requests/s from s1.
    assert rig.routes(rig.small, lambda routes: routes["forward"].get("s0", 0) > 230)["local"] == 0
    (rig.folder / "broken").unlink()
    rig.routes(rig.small, lambda routes: routes["local"] > 200)


def test_a_wake_that_leaves_the_service_unhealthy_has_failed(start):
    rig = start(LOW)
    rig.reach("asleep")
    (rig.folder / "booting").touch()
    rig.small.set(arrival_rate=HIGH, switch_seconds=1)
    rig.small.wait_for_log("1 s after on_wake, the health check answers 503")
    wait_for(lambda: planned_load(rig) == 0)


def test_a_server_is_planned_without_until_it_has_slept_its_dwell(start):
    rig = start(LOW)
    rig.reach("asleep")
    rig.small.set(dwell_seconds=3600, arrival_rate=HIGH)
    rig.routes(rig.small, lambda routes: routes["forward"].get("s0", 0) > 230)
    assert (planned_load(rig), rig.state, rig.calls) == (0, "asleep", ["sleep"])
    rig.small.set(dwell_seconds=1)
    rig.routes(rig.small, lambda routes: routes["local"] > 200)


def test_a_server_sleeps_through_a_crash_and_wakes_for_a_lapsed_lease_or_a_stop(start):
    rig = start(LOW)
    rig.reach("asleep")
    rig.small.stop()
    rig.small.start()
    rig.reach("asleep")
    assert rig.calls == ["sleep", "sleep"]

    rig.coordinator.stop()
    rig.reach("awake")
    assert rig.small.get("/v1/routes")["mode"] == "stand_alone"
    rig.coordinator.start()
    rig.reach("asleep")

    assert rig.small.stop(signal.SIGTERM) == 0
    assert rig.calls[2:] == ["wake", "sleep", "wake"]


def test_a_server_over_its_budget_is_never_woken(start):
    rig = start(HIGH, power_budget_w=5)
    rig.reach("asleep")
    rig.coordinator.stop()
    rig.small.wait_for_log("standing alone")
    assert rig.small.stop(signal.SIGTERM) == 0
    assert rig.calls == ["sleep"] and "node s1 will serve nothing: power_budget_w is 5" in rig.small.log


def test_with_no_health_check_a_daemon_begins_by_waking_and_a_reload_can_forbid_sleep(start):
    rig = start(LOW, health_url=None)
    rig.reach("asleep")
    rig.small.set(can_sleep=False)
    rig.reach("awake")
    assert rig.calls == ["wake", "sleep", "wake"] and "on_sleep will never run" in rig.small.log


def test_the_commands_can_be_removed_and_added_with_no_restart(start):
    rig = start(LOW)
    rig.reach("asleep")
    commands = {key: tomllib.loads(rig.small.config.read_text())[key] for key in ("on_sleep", "on_wake")}
    for values, state in (dict.fromkeys(commands), None), (commands, "asleep"):
        change(rig.small, values)
        rig.small.process.send_signal(signal.SIGHUP)
        rig.reach(state)
    assert rig.calls == ["sleep", "wake", "sleep"]


def test_in_a_swap_a_server_stays_awake_until_the_other_is_up(start):
    rig = start(HIGH)
    rig.reach("awake")
    other = rig.big.config.parent
    commands = {
        key: ["sh", "-c", line] for key, line in (("on_sleep", "touch off"), ("on_wake", "rm -f off"))
    }
    health_url = f"http://{rig.services['s0'].address}/healthz"
    rig.big.set(can_sleep=True, dwell_seconds=1, drain_seconds=1, health_url=health_url, **commands)
    rig.big.set(arrival_rate=LOW, static_w=80)
    rig.small.set(arrival_rate=10 * LOW)
    wait_for((other / "off").exists)
    (other / "booting").touch()
    rig.small.set(static_w=80)
    rig.big.set(static_w=8)
    wait_for(lambda: planned_load(rig) == 0 and not (other / "off").exists())
    waited = rig.cluster.wait_for_plan()["age_seconds"] + 3  # longer than the dwell and the drain together
    wait_for(lambda: rig.cluster.wait_for_plan()["age_seconds"] > waited)
    assert (rig.state, rig.calls) == ("awake", [])
    (other / "booting").unlink()
    rig.reach("asleep")


def test_a_target_sleeps_a_server_outlasts_a_restart_and_says_when_it_cannot_be_met(start):
    rig = start(LOW)
    rig.reach("asleep")

    def aim(target_ms):
        change(rig.coordinator, {"energy_weight": None, "target_mean_ms": target_ms})
        rig.coordinator.process.send_signal(signal.SIGHUP)

    aim(1)
    rig.coordinator.wait_for_log("target_mean_ms is 1, and cannot be met")
    rig.reach("awake")
    assert rig.coordinator.get("/v1/status")["target"]["energy_weight"] == 0
    aim(50)
    rig.reach("asleep")
    rig.coordinator.stop()
    rig.coordinator.start()
    assert wait_for(lambda: (rig.coordinator.get("/v1/status") or {}).get("target"))["energy_weight"] > 0


@contextlib.contextmanager
def users(rig):
    """A steady trickle of requests. Gives the list of who served each."""
    served, done = [], threading.Event()

    def send():
        while not done.wait(0.02):
            served.append(rig.ask())

    with ThreadPoolExecutor() as pool:
        pool.submit(send)
        try:
            yield served
        finally:
            done.set()


def test_behind_haproxy_no_request_is_lost_to_a_sleep_a_wake_or_a_stop(haproxy, start):
    rig = start(HIGH, proxy=True)
    rig.routes(rig.small, lambda routes: routes["local"] > 0)
    held = rig.hold_at_small()
    with users(rig) as served:
        rig.small.set(arrival_rate=LOW)
        rig.reach("draining")
        # 150 requests take over 3 s, and drain_seconds is 1.
        drained = len(served) + 150
        wait_for(lambda: len(served) > drained)
        assert (rig.state, rig.calls) == ("draining", [])
        rig.service.release.set()
        assert held.result() == "s1"
        rig.reach("asleep")
        wait_for(lambda: served[-1] == "s0")

        (rig.folder / "booting").touch()
        rig.small.set(arrival_rate=HIGH)
        rig.reach("waking")
        booted = len(served) + 20
        wait_for(lambda: len(served) > booted)
        (rig.folder / "booting").unlink()
        wait_for(lambda: served[-1] == "s1")

        rig.small.set(arrival_rate=LOW)
        rig.reach("asleep")
        assert rig.small.stop(signal.SIGTERM) == 0
        wait_for(lambda: served[-1] == "s1")
    assert set(served) <= {"s0", "s1", "cloud"} and rig.service.missed == []


def test_behind_haproxy_a_sleep_waits_for_a_live_session_and_takes_no_new_one(haproxy, start):
    rig = start(HIGH, proxy=True)
    rig.routes(rig.small, lambda routes: routes["local"] > 0)
    sessions = (f"{number}" for number in itertools.count())
    session = wait_for(lambda: rig.ask(session=(tried := next(sessions))) == "s1" and tried)
    with users(rig) as served:
        rig.small.set(arrival_rate=LOW)
        rig.reach("draining")
        drained = len(served) + 150  # over 3 s, and drain_seconds is 1
        wait_for(lambda: len(served) > drained)
    assert (rig.state, rig.calls, rig.ask(session=session)) == ("draining", [], "s1")
    assert rig.ask(session="new") != "s1" and "for live sessions: 1" in rig.small.log


def test_behind_haproxy_a_server_wakes_when_the_cloud_fails_and_is_left_out_when_it_fails_itself(
    haproxy, start
):
    rig = start(LOW, proxy=True)
    rig.reach("asleep")
    (rig.cloud.folder / "off").touch()
    rig.reach("awake")
    (rig.cloud.folder / "off").unlink()
    rig.small.set(arrival_rate=HIGH, dwell_seconds=3600)
    wait_for(lambda: planned_load(rig) > 0 and rig.state == "awake")
    (rig.folder / "off").touch()
    wait_for(lambda: planned_load(rig) == 0)


def test_behind_haproxy_with_no_cloud_one_server_stays_up_and_a_burst_wakes_the_other(haproxy, start):
    rig = start(LOW, proxy=True)
    for node in rig.big, rig.small:
        proxy = tomllib.loads(node.config.read_text())["proxy"]
        del proxy["cloud"]
        change(node, {"proxy": proxy, "arrival_rate": None, "cloud_rtt_ms": None, "service_rate": 20.0})
        node.process.send_signal(signal.SIGHUP)
    rig.routes(rig.small, lambda routes: routes["arrival_rate"] == LEAST_RATE and routes["forward"])
    rig.reach("asleep")
    rig.small.set(dwell_seconds=3600)
    with users(rig) as served:
        wait_for(lambda: "s1" in served)
    assert rig.calls == ["sleep", "wake"] and set(served) == {"s0", "s1"}


async def test_arguments_reach_the_command_as_they_are(tmp_path):
    odd = "a b; touch x $(touch y) *"
    script = "import sys; open('said', 'w').write(sys.argv[1])"
    await Hooks(tmp_path).run("on_wake", [sys.executable, "-c", script, odd], 60)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"said": odd}


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["no-such program"], "on_wake cannot run 'no-such program': No such file.* its own item"),
        (["sleep", "600"], "on_wake did not end within 0.2 s"),
    ],
)
async def test_a_command_that_fails_says_how(tmp_path, command, message):
    with pytest.raises(HookError, match=message):
        await Hooks(tmp_path).run("on_wake", command, 0.2)


async def test_a_stopping_daemon_lets_on_sleep_end_before_it_runs_on_wake(tmp_path):
    switch = Hooks(tmp_path)
    slow = asyncio.create_task(switch.run("on_sleep", ["sh", "-c", "sleep 0.2; echo sleep >> calls"], 60))
    await asyncio.sleep(0)
    slow.cancel()
    await switch.run("on_wake", ["sh", "-c", "echo wake >> calls"], 60)
    assert (tmp_path / "calls").read_text().split() == ["sleep", "wake"]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('on_sleep = "halt -p"\non_wake = ["x"]', "on_sleep is 'halt -p'; give a program and its arguments"),
        ('on_sleep = ["x"]', "on_wake is missing; give both"),
        ('on_sleep = []\non_wake = ["x"]', "on_sleep names no program"),
        ('on_sleep = ["x"]\non_wake = ["x", 3]', "on_wake #2 is 3; give text in quotes"),
        ('on_sleep = ["x\\u0000"]\non_wake = ["x"]', "on_sleep #1"),
        ('health_url = "127.0.0.1:8000"', "health_url is '127.0.0.1:8000'; give a URL"),
        ("dwell_seconds = 0", "dwell_seconds is 0; give seconds, from 1"),
    ],
)
def test_bad_sleep_settings_are_named(tmp_path, lines, message):
    site = 'id = "a"\narrival_rate = 1\nservice_rate = 2\ncloud_rtt_ms = 3\n'
    uplink = f'coordinator = "127.0.0.1:1"\ncoordinator_key = "{"0" * 64}"\n'
    (tmp_path / "node.toml").write_text(site + uplink + lines)
    with pytest.raises(InputError, match=message):
        read_configuration(tmp_path / "node.toml")
