"""Observing and draining, with real daemons and proxies."""

import asyncio
import json
import signal

import pytest

from fognode.haproxy.names import HOP_HEADER
from protocol.names import digest
from tests.daemons import fogward_command
from tests.fognode.daemon.sites import RunningSite
from tests.fognode.haproxy.bench import until


async def drain(site, *options):
    return await asyncio.to_thread(fogward_command, "drain", "--config", site.file, *options)


async def sees(site, destination, state):
    async def is_so():
        model = await site.get("/v1/model")
        return ((model | model["neighbours"]).get(destination) or {}).get("state") == state

    await until(is_so)


async def test_a_reload_switches_between_observing_and_routing_and_leaves_haproxy_running(bench):
    site = RunningSite(bench, "a", mode="observe", access_log="access.log")
    await site.start()
    nulls = dict.fromkeys(["rate", "mean_ms", "p99_ms", "error_share", "predicted_mean_ms"])
    assert (await site.get("/v1/traffic")).items() >= (nulls | {"mode": "observe"}).items()
    site.service.health = 503
    await sees(site, "local", "down")
    assert await site.call() == "a"
    for mode, server in (("route", "cloud"), ("observe", "a")):
        site.proxy["mode"] = mode
        site.reload()

        async def is_served(server=server):
            return await site.call() == server

        await until(is_served)
    assert "reloaded HAProxy" not in site.log()
    file = site.file.with_name("access.log")
    await until(lambda: file.exists() and file.read_text().count("\n") == len(bench.log))
    assert {json.loads(line)["reason"] for line in file.read_text().splitlines()} == {"observing", "down"}


async def test_a_drain_waits_for_running_requests_lasts_through_restarts_and_is_undone_slowly(bench):
    site = await RunningSite(bench, "a").start()
    await sees(site, "cloud", "up")
    assert await site.call() == "a"
    held = asyncio.create_task(site.call("/hold"))
    await until(lambda: len(bench.log) == 2)

    late = await drain(site, "--timeout", "2")
    assert (late.returncode, "new requests go to the cloud" in late.stdout) == (1, True)
    assert "1 request is still running" in late.stderr
    assert await site.call() == "cloud"
    site.service.release.set()
    assert await held == "a"
    assert "is idle" in (await drain(site)).stdout

    for child in site.children.values():
        child.signal(signal.SIGTERM)
        await child.process.wait()
    assert "no node answers" in (await drain(site, "--undo")).stderr
    await site.run("proxy")
    await until(site.call)
    assert await site.call() == "cloud"
    await site.run("node")
    await site.says("steering the proxy", times=2)
    assert (await site.call(), (await site.get("/v1/traffic"))["drained"]) == ("cloud", True)

    assert (await drain(site, "--undo")).returncode == 0

    async def is_warming():
        return (await site.get("/v1/model"))["server"]["warmth"] < 1 and await site.call() == "a"

    await until(is_warming)


async def test_a_drain_with_nowhere_to_send_the_work_says_so_first(bench):
    site = await RunningSite(bench, "a", cloud=None).start()
    refused = await drain(site)
    assert (refused.returncode, "nowhere to send" in refused.stderr, await site.call()) == (1, True, "a")
    forced = await drain(site, "--force")
    assert (forced.returncode, "will be refused" in forced.stderr, await site.call()) == (0, True, 503)
    await site.says("requests are being refused")


async def test_several_services_and_classes_are_labelled_forecast_observed_and_drained(bench):
    site = RunningSite(bench, "a", service=None, cloud=None, mode="observe", access_log="access.log")
    cloud = str(bench.cloud.address)
    servers = {name: await bench.service(name) for name in ("detect", "map")}
    site.settings["services"] = [
        {"name": name, "path_prefix": f"/{name}", "service": str(server.address), "cloud": cloud}
        for name, server in servers.items()
    ]
    site.settings["services"][0]["classes"] = [{"name": "control", "header": "X-Class: control"}]
    await site.start()
    calls = {
        ("detect", "control"): ("/detect", {"X-Class": "control"}),
        ("detect", "default"): ("/detect", {}),
        ("map", "default"): ("/map", {}),
    }

    async def everyone():
        return [await site.call(path, headers=headers) for path, headers in calls.values()]

    async def is_forecast():
        assert await everyone() == ["a"] * 3
        flows = (await site.get("/v1/traffic"))["flows"]
        return {(flow["service"], flow["class"]) for flow in flows if flow["predicted_mean_ms"]} == {*calls}

    await until(is_forecast, pause=0.2)
    assert (await drain(site)).returncode == 0
    assert await everyone() == ["cloud"] * 3
    series = 'fogward_site_requests_total{{class="{1}",code="2xx",destination="cloud",service="{0}"}} 1.0'

    async def is_counted():
        metrics = await site.get("/metrics")
        return all(series.format(*flow) in metrics for flow in calls)

    await until(is_counted)
    lines = map(json.loads, site.file.with_name("access.log").read_text().splitlines())
    assert [(line["service"], line["class"]) for line in lines if line["reason"] == "drained"] == [*calls]


@pytest.mark.parametrize("direction", [None, "out"])
async def test_a_link_carries_work_only_while_its_receiver_lists_the_sender(bench, direction):
    edge, core = RunningSite(bench, "edge", service=None, cloud=None), RunningSite(bench, "core")
    edge.link(core)
    unlisted = [{"node": "edge", "address": edge.proxy["peer_listen"], "direction": direction}] * bool(
        direction
    )
    core.settings["links"] = unlisted
    await asyncio.gather(edge.start(), core.start())
    await sees(edge, "core", "closed")
    assert [await edge.call(method=method) for method in ("GET", "POST")] == [503, 503]

    async def as_an_older_proxy(may_be_turned_away):
        """It does not name itself in its health checks, so it finds out from its requests."""
        hop = {HOP_HEADER: f"{digest('edge')}/1/{may_be_turned_away:d}/0/link"}
        async with bench.session.post(f"http://{core.proxy['peer_listen']}/", headers=hop) as response:
            return response.status

    assert ([await as_an_older_proxy(True), await as_an_older_proxy(False)], bench.log) == ([425, 503], [])
    core.settings["links"] = [{"node": "edge", "rtt_ms": 1, "direction": "in"}]
    core.reload()

    async def forwards():
        return await edge.call() == "core"

    await until(forwards)


async def test_a_cloud_that_is_only_described_takes_nothing_and_bars_nothing(bench):
    edge, core = RunningSite(bench, "edge", service=None, cloud=None), RunningSite(bench, "core")
    edge.link(core)
    core.link(edge)
    edge.settings |= {"arrival_rate": 7, "cloud_rtt_ms": 50}
    edge.settings["links"][0]["rtt_ms"] = 80
    await asyncio.gather(edge.start(), core.start())
    await sees(edge, "core", "up")
    assert await edge.call() == "core"
    routes = await edge.get("/v1/routes")
    assert (routes["cloud"], routes["refused"]) == (0, 7)
