"""`docker compose up`, for real. test_compose.py runs this where there is an engine."""

import json
import shutil
import subprocess

import pytest

from tests.daemons import fetch, wait_for
from tests.deploy.tools import ROOT, run

pytestmark = pytest.mark.timeout(900)

SITES = {"centre", "docks", "campus", "station", "park"}
CLIENTS = {"keys", "users", "other-users"}
PROJECT = "fogward-test"
STANDBY = ("--env-file", "deploy/compose/standby.env", "--profile", "standby")
HAS_V2 = subprocess.run(["docker", "compose", "version"], capture_output=True).returncode == 0


def compose(*arguments):
    program = ["docker", "compose"] if HAS_V2 else ["docker-compose"]
    return run(*program, "--project-name", PROJECT, *arguments, cwd=ROOT)


def containers():
    ids = run("docker", "ps", "-aq", "--filter", f"label=com.docker.compose.project={PROJECT}").split()
    found = json.loads(run("docker", "inspect", *ids))
    return {container["Config"]["Labels"]["com.docker.compose.service"]: container for container in found}


def inside(container, script):
    return run("docker", "exec", container["Id"], "sh", "-c", script)


def wait_for_plan(names, after=0):
    def plan():
        status, text = fetch(8080, "/v1/plan")
        found = json.loads(text) if status == 200 else None
        if found and found["nodes"].keys() == names and found["in_force"] and found["version"] > after:
            forwards = any(row["to"].keys() - {name} for name, row in found["nodes"].items())
            return found if forwards else None
        return None

    return wait_for(plan, f"a plan in which {sorted(names)} forward work", 180)


@pytest.fixture(scope="module", autouse=True)
def stack():
    try:
        compose("up", "--build", "--detach")
        wait_for_plan(SITES)
        yield
    finally:
        print(compose("logs", "--no-color", "--tail", "20"))
        compose(*STANDBY, "down", "--volumes", "--timeout", "1")


def test_the_api_is_published_on_loopback_with_no_token():
    assert fetch(8080, "/v1/status")[0] == 200
    ports = [
        ports for c in containers().values() for ports in (c["HostConfig"]["PortBindings"] or {}).values()
    ]
    assert {binding["HostIp"] for bindings in ports for binding in bindings} == {"127.0.0.1"}


def test_every_container_is_healthy_and_none_is_root():
    def healthy():
        states = [container["State"] for name, container in containers().items() if name not in CLIENTS]
        return all(state["Health"]["Status"] == "healthy" for state in states)

    wait_for(healthy, "every health check to pass")
    assert {container["Config"]["User"] for container in containers().values()} == {"10001:10001"}


def test_each_container_sees_only_its_own_key():
    search = r"find /cluster /var/lib /run /usr/src -name '*.key' -printf '%m ' -exec sha256sum {} \; 2>&-; :"
    seen = {name: inside(c, search).splitlines() for name, c in containers().items() if name != "keys"}
    keys = {name: lines for name, lines in seen.items() if lines}
    assert keys.keys() == {"coordinator", *SITES}
    assert all(len(lines) == 1 and lines[0].startswith("600 ") for lines in keys.values())
    assert len({lines[0].split()[1] for lines in keys.values()}) == len(keys)


def test_a_request_to_the_smallest_site_is_often_served_by_a_neighbour():
    def served_by_a_neighbour():
        status, text = fetch(8081, "/")
        return status == 200 and json.loads(text)["site"] in {"centre", "station"}

    wait_for(served_by_a_neighbour, "a neighbour to answer for park")


def test_the_second_service_is_served_by_the_one_site_that_runs_it():
    wait_for(lambda: fetch(8081, "/map/") == (200, '{"site": "centre"}'), "the centre to answer for park")
    assert json.loads(fetch(8080, "/v1/status")[1])["services"].keys() == {"default", "map"}


def test_the_plan_follows_the_shifting_demand():
    def demand():
        rows = json.loads(fetch(8080, "/v1/plan")[1])["nodes"]
        return {name: sum(row["to"].values()) + row["cloud"] for name, row in rows.items()}

    first = wait_for(lambda: min((now := demand()).values()) > 0 and now, "every site to measure its demand")
    wait_for(lambda: any(abs(rate - first[name]) > 5 for name, rate in demand().items()), "a new plan", 120)


def test_servers_sleep_at_night_and_wake_in_the_morning_and_energy_is_saved():
    def status():
        return json.loads(fetch(8080, "/v1/status")[1])

    def sleeping():
        return sum("asleep" in node.get("sleep", {}).values() for node in status()["nodes"].values())

    wait_for(lambda: sleeping() >= 3, "three servers to sleep", 500)
    at_night = status()["energy"]["saved_kwh"]
    wait_for(lambda: sleeping() <= 2 and status()["energy"]["saved_kwh"] > at_night, "the morning", 300)
    assert "simulated plug" in compose("logs", "--no-color", "park-service")
    assert "Saved about" in inside(containers()["coordinator"], "fogward energy --config coordinator.toml")


def test_a_site_leaves_and_a_second_up_brings_it_back_with_the_same_keys():
    coordinator = containers()["coordinator"]
    enrolled = inside(coordinator, "cat enrolled.toml")
    compose("stop", "park")
    assert containers()["park"]["State"]["ExitCode"] == 0
    without = wait_for_plan(SITES - {"park"})
    assert fetch(8081, "/")[0] == 200
    compose("up", "--detach")
    wait_for_plan(SITES, after=without["version"])
    assert inside(coordinator, "cat enrolled.toml") == enrolled


def test_sealed_the_coordinator_has_totals_and_a_target_and_each_site_its_own_figures():
    compose("--env-file", "deploy/compose/sealed.env", "up", "--detach")

    def summed():
        status = json.loads(fetch(8080, "/v1/status")[1] or "{}")
        is_whole = status.get("privacy") == "sealed" and status["traffic"]["reporting"] == len(SITES)
        return is_whole and status["energy"]["watts"] and status["target"]["mean_ms"] and status

    status = wait_for(summed, "a sum of every site", 180)
    assert status["traffic"]["services"].keys() == {"default", "map"}
    assert all(list(node) == ["state"] for node in status["nodes"].values())
    wait_for(lambda: fetch(8081, "/map/") == (200, '{"site": "centre"}'), "the centre to answer for park")
    assert "Site park, at sealed" in inside(containers()["park"], "fogward status --config node.toml")


def test_with_the_standby_profile_the_second_coordinator_takes_over(tmp_path):
    # The same Debian package as etcd.Dockerfile installs, taken from this host so that no mirror is needed.
    shutil.copy(shutil.which("etcd"), tmp_path)
    (tmp_path / "Dockerfile").write_text(
        "FROM python:3.11-slim\nCOPY etcd /usr/bin/\nRUN install -d -o 10001 -g 10001 /var/lib/fogward-etcd\n"
    )
    run("docker", "build", "--tag", "fogward-etcd", tmp_path)
    ports = {"coordinator": 8080, "standby": 8082}
    before = wait_for(lambda: json.loads(fetch(8080, "/v1/plan")[1] or "{}").get("version"), "a plan")
    compose(*STANDBY[:2], "up", "--detach")

    def leader(after):
        plans = {name: fetch(port, "/v1/plan") for name, port in ports.items()}
        whole = ((name, json.loads(text)) for name, (status, text) in plans.items() if status == 200)
        return next(
            ((n, p["version"]) for n, p in whole if p["nodes"].keys() == SITES and p["version"] > after), None
        )

    first, version = wait_for(lambda: leader(before), "a leader", 180)
    wait_for(lambda: sorted(fetch(port, "/readyz")[0] or 0 for port in ports.values()) == [200, 503])
    compose(*STANDBY[:2], "stop", first)
    second, _ = wait_for(lambda: leader(version), "the other to take over")
    assert second != first
    assert fetch(8081, "/")[0] == 200
