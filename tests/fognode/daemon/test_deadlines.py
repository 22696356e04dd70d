"""A real node and proxy, whose service is too slow for its deadline and then recovers."""

import asyncio

from aiohttp import web

from fognode.supervision.checkup import check_site
from fogward.experiments.loadtest.processes import free_address
from tests.fognode.daemon.sites import RunningSite
from tests.fognode.haproxy.bench import HEALTH_PATH, until


async def test_a_deadline_that_cannot_be_met_is_named_everywhere_until_it_can_be(bench):
    work, address = [1.5], free_address()

    async def handle(request):
        await asyncio.sleep(work[0] * (request.path != HEALTH_PATH))
        return web.Response(text="done")

    runner = web.ServerRunner(web.Server(handle))
    await runner.setup()
    await web.TCPSite(runner, address.host, address.port).start()
    bench.stack.push_async_callback(runner.cleanup)
    site = RunningSite(
        bench, "centre", service=str(address), cloud=None, deadline_ms=1000, access_log="access"
    )
    await site.start()

    async def answers(wanted):
        return await site.call("/detect") == wanted

    await until(lambda: answers(503))
    await site.says("cannot be met even when idle: it is 1,000 ms, and GET /detect takes about 1,")
    await site.says("requests are being refused: no server would answer within their deadline")
    traffic, metrics = await site.get("/v1/traffic"), await site.get("/metrics")
    assert traffic["in_time_share"] == 0 and [*traffic["refusals"]] == ["deadline"]
    label = 'class="default",service="default"}'
    assert f"fogward_site_too_slow_seconds{{{label} 1." in metrics
    assert f'fogward_site_refusals_total{{cause="deadline",{label} 0' not in metrics
    assert 'fogward_site_deadlines_total{class="default",outcome="in_time",service="default"} 0.0' in metrics
    log = site.file.with_name("access")
    await until(lambda: '"deadline_ms": 1000.0, "refused_for": "deadline"' in log.read_text())

    site.children["node"].process.terminate()
    await site.children["node"].process.wait()
    assert site.file.with_name("state-learned.json").exists()
    [finding] = [each for each in await check_site(site.file) if each.subject == "deadline"]
    assert finding.verdict == "failed" and "GET /detect takes about 1," in finding.text

    work[0] = 0.0
    await site.run("node")

    async def is_served_again():
        is_counted = await answers("centre") and (await site.get("/v1/traffic"))["in_time_share"]
        return is_counted and all([await answers("centre") for _ in range(10)])

    await until(is_served_again)
    assert f"too_slow_seconds{{{label} 0.0" in await site.get("/metrics")
