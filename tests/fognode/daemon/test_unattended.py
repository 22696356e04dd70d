"""Real daemons and proxies that were given only addresses, and are left to it."""

import asyncio
import contextlib
import random
import signal
import ssl

import aiohttp
import pytest

from fognode.haproxy.runtime.preflight import expiry
from fogward.experiments.demo.service import DemoService
from fogward.experiments.loadtest.processes import free_address
from tests.certificates import certificates
from tests.fognode.daemon.sites import RunningSite
from tests.fognode.haproxy.bench import until


async def pool(bench, workers, seconds):
    service = DemoService("pool", workers / seconds, lambda _: 1.0, workers)
    return str(await bench.stack.enter_async_context(service.serving(free_address())))


async def far_cloud(bench):
    return str(
        await bench.stack.enter_async_context(
            DemoService("cloud", None, lambda _: 0, delay=1).serving(free_address())
        )
    )


@contextlib.asynccontextmanager
async def users(site, count, pause=0.0, **options):
    """Each asks again a mean `pause` after its answer. Gives who served them, or what went wrong."""
    answers, done = [], asyncio.Event()

    async def user(number):
        draw = random.Random(number)
        while not done.is_set():
            try:
                answers.append(await site.call(method="POST", data=b"{}", **options))
            except aiohttp.ClientError as error:
                answers.append(repr(error))
            await asyncio.sleep(pause * draw.expovariate(1))

    everyone = asyncio.gather(*map(user, range(count)))
    try:
        yield answers
    finally:
        done.set()
        await everyone


async def test_a_server_is_learned_shown_and_remembered(bench):
    site = await RunningSite(bench, "a", service=await pool(bench, 3, 0.2), cloud=None).start()

    async def learned():
        server = (await site.get("/v1/model"))["server"]
        return server["workers"] == 3 and server["service_rate_high"] and 190 < server["service_ms"] < 240

    # It must be seen both full and with room. With equal pauses these users, who fill 2.5 of its 3 workers,
    # would fall into a rota in which none waits, and nothing would show its size. So the pauses are random.
    async with users(site, 8, pause=0.45) as answers:
        await until(learned, pause=0.2)
    assert set(answers) == {"a"}
    assert "fogward_site_workers " in await site.get("/metrics")
    before = (await site.get("/v1/model"))["server"]
    site.children["node"].signal(signal.SIGTERM)
    await site.children["node"].process.wait()
    await site.run("node")
    await site.says("steering the proxy", times=2)
    after = (await site.get("/v1/model"))["server"]
    assert (after["requests"], after["service_rate"]) == (0, pytest.approx(before["service_rate"], rel=0.1))


async def test_with_no_coordinator_sites_share_work_and_go_round_one_that_breaks(bench):
    cloud = await far_cloud(bench)
    busy, spare = (
        RunningSite(bench, "busy", service=await pool(bench, 1, 0.2), cloud=cloud),
        RunningSite(bench, "spare"),
    )
    busy.link(spare)
    spare.link(busy)
    await asyncio.gather(busy.start(), spare.start())
    await busy.says("sharing work with neighbours by their load reports")
    assert (await busy.get("/v1/routes"))["sharing"] == "quotes"
    assert 'fogward_site_sharing{mode="quotes"} 1' in await busy.get("/metrics")
    async with users(busy, 4, pause=0.005) as answers:
        await until(lambda: answers.count("spare") > 20)
        assert set(answers) <= {"busy", "spare", "cloud"}
        spare.service.status = 500  # its health path still says 200
        await busy.says("the neighbour 'spare' is ejected")
        assert (await busy.get("/v1/model"))["neighbours"]["spare"]["state"] == "ejected"
        since = len(answers)
        await until(lambda: len(answers) > since + 20)
        assert answers[since:].count(500) <= 4
        spare.service.status = 200
        await busy.says("the neighbour 'spare' is back in use")


async def test_twenty_reloads_under_load_lose_no_request(bench):
    """The site only forwards, so it would refuse requests if a reload lost what it knows of its neighbour."""
    edge, core = RunningSite(bench, "edge", service=None, cloud=None), RunningSite(bench, "core")
    edge.link(core)
    core.link(edge)
    edge.proxy["timeout_ms"] = core.proxy["timeout_ms"] = 300_000
    await asyncio.gather(edge.start(), core.start())

    async def forwards():
        return await edge.call() == "core"

    await until(forwards)
    async with (
        aiohttp.ClientSession() as kept_alive,
        users(edge, 3, 0.002, session=kept_alive) as answers,
        users(edge, 2, 0.002) as fresh,
    ):
        held = asyncio.create_task(edge.call("/hold", "PUT"))
        await until(lambda: ("core", "PUT") in bench.log)
        for turn in range(20):
            site = (edge, core)[turn % 2]
            site.proxy["timeout_ms"] = 200_000 + turn
            site.reload()
            await site.says("reloaded HAProxy", times=turn // 2 + 1)
        core.service.release.set()
        assert await held == "core"
    assert set(answers) == set(fresh) == {"core"}


async def test_a_renewed_certificate_is_taken_in_and_a_broken_one_is_not(bench):
    (first,), (second,) = (certificates(bench.folder, f"ca{n}", f"site{n}") for n in (1, 2))
    file = bench.folder / "users.pem"
    file.write_bytes((bench.folder / "site1.pem").read_bytes())
    site = await RunningSite(bench, "a", certificate=str(file)).start()
    site.url = site.url.replace("http", "https")

    async def shows(files):
        async with bench.session.get(
            site.url, ssl=trusting(files), server_hostname=files.certificate[-9:-4]
        ) as response:
            return response.ok and site.service.headers["X-Forwarded-Proto"] == "https"

    assert await shows(first) and expiry(file) is not None
    async with users(site, 2, 0.002, ssl=False) as answers:
        file.write_text("half written")
        await site.says("the proxy keeps its old configuration: proxy.certificate is")
        assert await shows(first)
        file.write_bytes((bench.folder / "site2.pem").read_bytes())
        await until(lambda: shows(second))
    assert set(answers) <= {"a", "cloud"}


def trusting(files):
    context = ssl.create_default_context(cafile=files.ca)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context


async def test_a_port_that_is_taken_is_named_and_the_old_one_serves_on(bench):
    site = await RunningSite(bench, "a").start()
    site.proxy["listen"] = str((await bench.service("squatter")).address)
    site.reload()
    await site.says("the proxy keeps its old configuration: proxy.listen is")
    assert await site.call() in ("a", "cloud")
    await site.run("proxy")
    assert await site.children["proxy"].process.wait() == 2
    assert "address already in use; give a free port" in site.log("proxy")


async def test_a_proxy_that_was_started_by_hand_is_reloaded_by_signal(bench):
    site = await RunningSite(bench, "a").start()
    (site.file.parent / "haproxy/master.sock").unlink()
    other = await bench.service("other")
    site.proxy["service"] = str(other.address)
    site.reload()
    await site.says("reloaded HAProxy")

    async def moved():
        await site.call()
        return bench.log[-1][0] == "other"

    await until(moved)


async def test_a_failed_probe_logs_its_cause_once(bench):
    site = RunningSite(bench, "a", cloud=f"https://localhost:{bench.cloud.address.port}")
    site.settings["links"] = [{"node": "b", "address": str((await bench.service("b")).address)}]
    await site.start()
    await site.says("it does not speak TLS")
    await until(lambda: bench.log.count(("b", "HEAD")) >= 4)  # each round probes the link and the cloud
    assert site.log().count("it does not speak TLS") == 1
    assert "warning: proxy.cloud is localhost" in site.log("proxy")


async def test_a_reload_that_the_proxy_refuses_changes_nothing(bench):
    site = await RunningSite(bench, "a").start()
    listen, site.proxy["listen"] = site.proxy["listen"], str((await bench.service("squatter")).address)
    site.proxy["mode"], site.settings["services"] = (
        "observe",
        [{"name": "default", "classes": [{"name": "all"}]}],
    )
    site.reload()
    await site.says("the proxy keeps its old configuration")

    async def shown():
        traffic = await site.get("/v1/traffic")
        return traffic["mode"], [flow["class"] for flow in traffic["flows"]]

    assert await shown() == ("route", ["default"])
    site.proxy["listen"] = listen
    site.reload()
    await site.says("observing")
    assert await shown() == ("observe", ["all"])


async def test_what_was_learned_of_one_service_is_not_taken_for_the_next(bench):
    site = await RunningSite(bench, "a", service=await pool(bench, 1, 0.3), cloud=None).start()

    async def has_learned_from(requests):
        return (await site.get("/v1/model"))["server"]["requests"] == requests

    assert [await site.call() for _ in range(3)] == ["a"] * 3
    await until(lambda: has_learned_from(3))
    site.proxy["service"] = await pool(bench, 1, 0.001)
    site.reload()
    await until(lambda: has_learned_from(0))
    site.children["node"].signal(signal.SIGTERM)
    await site.children["node"].process.wait()
    file = site.file.with_name("state-learned.json")
    assert not file.exists() or site.proxy["service"] not in file.read_text()
