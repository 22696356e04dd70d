"""Daemons, HAProxy and HTTP together."""

import asyncio
import contextlib
import json
import re
import signal
import subprocess
import sys

import aiohttp
import pytest

import fogward
from fognode.config.configuration import read_configuration
from fogward.experiments.loadtest import testbed
from fogward.experiments.loadtest.processes import child, free_address
from fogward.experiments.loadtest.trial import LoadTest, Trial
from fogward.scenario.generate import random_network
from protocol.errors import InputError
from tests.fognode.daemon.traffic import demand, plan_of, two_sites
from tests.fognode.haproxy.bench import reload, until

FOGWARD = [sys.executable, "-m", "fogward"]


@pytest.fixture
async def bed(haproxy, folder):
    async with contextlib.AsyncExitStack() as stack:
        bed = await testbed.Testbed.open(two_sites(), folder, stack)
        yield bed
        for process in bed.children.values():
            print(process.name, process.log.read_text(), sep="\n")


def measured(bed, key):
    said = re.findall(rf"{key} = ([\d.]+)", bed.children["node centre"].log.read_text())
    return float(said[-1]) if said else None


async def test_unstated_values_are_measured_and_the_plan_follows_a_step(bed):
    await bed.run_fogward(unstated=("arrival_rate", "service_rate", "cloud_rtt_ms", "rtt_ms"))

    async def settled(rate):
        # The cloud is too far to be worth a trial, so its work is taken to last as long as it does on site.
        truth = {"arrival_rate": rate, "service_rate": 40, "cloud_rtt_ms": 2500, "rtt_ms to docks": 400}
        best = fogward.solve(two_sites(rate)).nodes["centre"].to
        planned = (await plan_of(bed))["centre"]["to"]
        return all(
            measured(bed, key) == pytest.approx(value, rel=0.1) for key, value in truth.items()
        ) and all(
            planned.get(name, 0) == pytest.approx(best.get(name, 0), abs=0.1 * rate)
            for name in ("centre", "docks")
        )

    for rate in (15, 60):
        async with demand(bed, rate, 5) as replies:
            await until(lambda rate=rate: settled(rate), 120, pause=0.5)
            assert all(reply.served_by for reply in replies)
    assert (await plan_of(bed))["centre"]["to"]["docks"] > 15


async def test_traffic_survives_a_proxy_restart_and_the_daemons_death(bed):
    await bed.run_fogward()
    proxy, node = bed.children["HAProxy centre"], bed.children["node centre"]

    def forwarded_since(replies, start):
        return any(reply.served_by == "docks" for reply in replies[start:])

    async with demand(bed, 60, 0) as replies:
        await until(lambda: forwarded_since(replies, 0))
        await reload(proxy)
        await until(lambda: "Former worker" in proxy.log.read_text())
        reloaded = len(replies)
        await until(lambda: forwarded_since(replies, reloaded + 20))
        node.signal(signal.SIGKILL)
        killed = len(replies)
        await until(lambda: len(replies) > killed + 100)
        assert all(reply.served_by for reply in replies)


async def test_the_plan_goes_round_a_site_whose_proxy_is_gone(bed):
    await bed.run_fogward()
    assert (await plan_of(bed))["docks"]["load"] > 0
    bed.children["HAProxy docks"].signal(signal.SIGKILL)

    async def left_out():
        return (await plan_of(bed))["docks"]["load"] == 0

    await until(left_out, pause=0.2)
    assert "start it with `fogward proxy" in bed.children["node docks"].log.read_text()


@pytest.mark.parametrize("policy", ["plan", "leastconn", "local"])
def test_loadtest(haproxy, tmp_path, policy):
    (tmp_path / "nodes.csv").write_text(
        'id,arrival_rate,service_rate,max_load,cloud_rtt_ms\n"a #1",120,100,90,100\ncloud,10,100,,100\n'
    )
    (tmp_path / "links.csv").write_text('source,target,rtt_ms\n"a #1",cloud,10\n')
    options = ["--policy", policy, "--tuning", "plain", "--slow", "2", "--seconds", "2", "--json", "-"]
    done = subprocess.run([*FOGWARD, "loadtest", tmp_path, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert (result["errors"], result["nodes"]["a #1"]["cap"]) == (0, 45)
    assert result["requests"] == pytest.approx(130, abs=40)
    assert (result["forwarded_share"] > 0) == (policy != "local")
    assert 20 < result["mean_response_ms"] < result["p99_ms"]


@pytest.mark.parametrize(
    ("sites", "trial", "advice"),
    [
        (51, Trial(), "fogward simulate"),
        (20, Trial(slow=1), "give --slow"),
        (2, Trial(seconds=1e6), "at most"),
    ],
)
def test_a_loadtest_that_would_measure_only_the_machine_is_refused(sites, trial, advice):
    with pytest.raises(InputError, match=advice):
        LoadTest(random_network(sites, seed=1), trial)


NODE = f'id = "a"\ncoordinator = "127.0.0.1:1"\ncoordinator_key = "{"0" * 64}"\n'


async def test_the_proxy_and_the_demo_serve_with_no_daemon(haproxy, folder):
    listen, service = free_address(), free_address()
    table = f'[proxy]\nlisten = "{listen}"\nservice = "{service}"\ncloud = "{free_address()}"\n'
    (folder / "node.toml").write_text(NODE + table)
    serve = [*FOGWARD, "demo", "serve", "--name", "demo", "--listen", str(service), "--service-rate", "500"]
    async with (
        child("demo", serve, folder / "log") as demo,
        child("proxy", [*FOGWARD, "proxy", "--config", str(folder / "node.toml")], folder / "log"),
        aiohttp.ClientSession() as session,
    ):

        async def answered():
            async with session.get(f"http://{listen}/") as response:
                return response.ok and await response.json() == {"site": "demo"}

        await until(answered)
        users = ["demo", "demand", f"http://{listen}/", "--rate", "50", "--swing", "0.5", "--seconds", "1"]
        done = await asyncio.to_thread(subprocess.run, [*FOGWARD, *users, "--json", "-"], capture_output=True)
        assert list(json.loads(done.stdout)["served_by"]) == ["a"]
    assert demo.process.returncode == 0


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("", "arrival_rate is missing; give it, or add a .proxy. table"),
        ('links = [{ node = "b", rtt_ms = 5 }]\nPROXY', "has no address"),
        ('links = [{ node = "b", address = "b:1" }]\nPROXY', "give peer_listen"),
        ('links = [{ node = "b", direction = "in" }]\nPROXY\npeer_listen = "a:4"', "has no rtt_ms"),
        ('PROXY\npeer_listen = "8001"', "proxy.peer_listen is '8001'; give a host and port"),
    ],
)
def test_a_node_that_could_not_route_says_why(folder, text, advice):
    table = '[proxy]\nlisten = "a:1"\nservice = "a:2"\ncloud = "a:3"'
    (folder / "node.toml").write_text(NODE + text.replace("PROXY", table))
    with pytest.raises(InputError, match=advice):
        read_configuration(folder / "node.toml")
