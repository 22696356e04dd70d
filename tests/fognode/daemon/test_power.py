"""A real node and HAProxy, with a plug that is added by a reload."""

import asyncio
import json
import signal

import pytest
from aiohttp import web

from fogward.experiments.loadtest.processes import free_address
from tests.fognode.daemon.sites import RunningSite
from tests.fognode.haproxy.bench import until

IDLE_W, REQUEST_J = 20.0, 1.5


class Plug:
    """As a Shelly answers. Its watts follow the requests that the service has had since it was last asked."""

    def __init__(self, bench):
        self.bench, self.address, self.asked, self.is_broken = bench, free_address(), 0, False
        self._last = 0, 0.0

    async def start(self):
        runner = web.ServerRunner(web.Server(self._answer))
        await runner.setup()
        self.bench.stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, self.address.host, self.address.port).start()
        return self

    async def _answer(self, request):
        (before, then), self._last = self._last, (len(self.bench.log), asyncio.get_running_loop().time())
        self.asked += 1
        watts = IDLE_W + REQUEST_J * (self._last[0] - before) / (self._last[1] - then)
        return web.json_response({"id": 0, "apower": -5 if self.is_broken else watts})


async def test_a_node_learns_from_a_plug_keeps_it_while_that_is_broken_and_recalls_it(bench):
    site, plug = RunningSite(bench, "a", mode="observe"), await Plug(bench).start()
    site.settings |= {"service_rate": 60, "workers": 1}
    await site.start()
    assert (await site.get("/v1/model"))["power"] is None
    site.settings["power_meter"] = f"http://admin:hunter2@{plug.address}/rpc/Switch.GetStatus?id=0"
    site.reload()

    async def has_learned_from_bursts():
        if plug.asked % 10 >= 5:
            await site.call()
        return plug.asked >= 15 and "the server draws" in site.log()

    await until(has_learned_from_bursts)
    plug.is_broken = True
    await site.says("reads -5 W")
    power, metrics = (await site.get("/v1/model"))["power"], await site.get("/metrics")
    assert power["static_w"]["value"] == pytest.approx(IDLE_W, rel=0.4)
    assert power["dynamic_j"]["value"] == pytest.approx(REQUEST_J, rel=0.4)
    assert (power["static_w"]["source"], power["sleep_w"]["source"]) == ("learned", "guess")
    assert power["watts"] == pytest.approx(power["static_w"]["value"])
    assert "fogward_site_meter_failing 1" in metrics and "fogward_site_idle_watts " in metrics

    site.children["node"].process.send_signal(signal.SIGTERM)
    await site.children["node"].process.wait()
    assert (
        "hunter2" not in site.log() + json.dumps(power) + site.file.with_name("state-power.json").read_text()
    )
    await site.run("node")

    async def recalls():
        return (await site.get("/v1/model"))["power"]["seconds"] == power["seconds"]

    await until(recalls)
