"""Retries, and telling a draining or busy server from a dead one, against real HAProxy."""

import asyncio
import signal

import pytest

from fognode.haproxy.render.frontends import RETRY_BURST, RETRY_EVERY
from fognode.haproxy.render.servers import slots_of
from fognode.model.measurements import Tier
from fognode.routing.runtime_config import Link
from fogward.experiments.loadtest.distance import at_a_distance
from fogward.experiments.loadtest.processes import free_address
from tests.fognode.haproxy.bench import HEALTH_PATH, forwarding, pair, rules, until


@pytest.mark.parametrize("fault", ["killed", "frozen", "service stopped"])
async def test_a_lost_neighbour_costs_no_idempotent_request_and_replays_no_post(bench, fault):
    centre, docks = await pair(bench, health_timeout_ms=1000)
    held = {method: await centre.hold(method) for method in ("GET", "PUT", "POST")}
    assert {server for server, _ in held.values()} == {"docks"}
    bench.cloud.release.set()
    if fault == "service stopped":
        await docks.service.runner.cleanup()
    else:
        docks.proxy.signal(signal.SIGKILL if fault == "killed" else signal.SIGSTOP)
    later = [centre.call(method="PUT", data=b"x" * 4000) for _ in range(5)]
    assert await asyncio.gather(held["GET"][1], held["PUT"][1], *later) == ["cloud"] * 7
    outcome = (await asyncio.gather(held["POST"][1], return_exceptions=True))[0]
    docks.proxy.signal(signal.SIGKILL)
    assert outcome != "cloud"
    assert [server for server, method in bench.log if method == "POST"] == ["docks"]


async def test_a_post_that_was_never_sent_goes_to_the_cloud(bench):
    centre = await bench.site("centre", forwarding("docks"), {"docks": str(free_address())}, healthy=False)
    link, [slot] = centre.ns.backend("docks"), slots_of(centre.ns, "docks")
    await centre.ask(f"disable health {link}/{slot.name}; set server {link}/{slot.name} health up")
    await centre.ask(f"experimental-mode on; set var proc.{link}.open int(1)")
    assert await centre.call(method="POST", data=b"once") == "cloud"
    assert bench.log == [("cloud", "POST")]


async def test_a_post_that_a_neighbour_could_not_deliver_goes_to_the_next_cheapest(bench):
    docks, park = await bench.site("docks"), await bench.site("park")
    wanted = rules(cost=None, links={"docks": Link(1), "park": Link(50)})
    centre = await bench.site("centre", wanted, [docks, park], cloud=None)
    await docks.service.stop()
    assert await centre.call(method="POST", data=b"once") == "park"
    assert bench.log == [("park", "POST")]


@pytest.mark.parametrize("method", ["PUT", "POST"])
async def test_a_body_too_large_to_repeat_crosses_a_link_and_is_not_repeated(bench, method):
    centre, _ = await pair(bench)
    assert await centre.call(method=method, data=b"x" * 200_000) == "docks"
    assert await centre.breaks(method, data=b"x" * 200_000)
    assert bench.log == [("docks", method)] * 2


async def test_the_cloud_and_the_service_stand_in_for_each_other(bench):
    centre = await bench.site("centre", cloud_host="api.example")
    await centre.service.stop()
    assert [await centre.call(method=method) for method in ("POST", "GET")] == ["cloud", "cloud"]
    assert bench.cloud.headers["Host"] == "api.example"
    await centre.service.start()
    await centre.follow(rules(cost=None))
    await until(centre.all_up)
    await bench.cloud.stop()
    for _ in range(2):  # the first may not know yet
        assert await centre.call(method="POST", headers={"Host": "site.example"}) == "centre"
        assert centre.service.headers["Host"] == "site.example"


@pytest.mark.parametrize("where", ["centre", "docks", "cloud"])
async def test_a_slow_request_is_not_repeated(bench, where):
    docks = await bench.site("docks", timeout_ms=500)
    wanted = {"centre": rules(), "docks": forwarding("docks"), "cloud": rules(cost=None)}[where]
    centre = await bench.site("centre", wanted, [docks], timeout_ms=500)
    assert await centre.call("/hold") == 504
    assert bench.log == [(where, "GET")]


async def test_retries_stop_at_their_budget(bench):
    centre, _ = await pair(bench)
    requests = 2 * RETRY_BURST
    for _ in range(requests):
        assert await centre.call("/status/503") == 503
    retries = len(bench.log) - requests
    assert retries == pytest.approx(RETRY_BURST + requests / RETRY_EVERY, abs=2)


@pytest.mark.parametrize("key", ["service", "cloud"])
async def test_a_post_does_not_meet_a_server_that_closes_idle_connections(bench, key):
    """A connection that this server has left idle for its timeout takes one more request, and drops it."""
    served, clock = [], asyncio.get_running_loop().time

    async def serve(reader, writer):
        answered_at = clock()
        while not reader.at_eof() and (head := await reader.read(4096)) and clock() < answered_at + 1:
            served.append(head)
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
            answered_at = clock()
        writer.close()

    address = free_address()
    await bench.stack.enter_async_context(await asyncio.start_server(serve, address.host, address.port))
    far = await bench.stack.enter_async_context(at_a_distance(address, 0.02))
    centre = await bench.site("centre", rules() if key == "service" else rules(cost=None), **{key: str(far)})

    def checks():
        return sum(HEALTH_PATH.encode() in head for head in served)

    for _ in range(2):
        assert await centre.call(method="POST") == ("centre" if key == "service" else "cloud")
        before = checks()  # three checks take over two seconds
        await until(lambda before=before: checks() >= before + 3)
    assert sum(head.startswith(b"POST") for head in served) == 2


@pytest.mark.parametrize("how", ["health path", "rules", "proxy stops"])
async def test_a_drain_lets_streams_finish(bench, how):
    centre, docks = await pair(bench, health_timeout_ms=1000)
    streams = [(await centre.hold(method, "/stream"))[1] for method in ("GET", "POST")]
    if how == "health path":
        docks.service.health = 503
    elif how == "rules":
        await docks.follow(rules(cost=None))
    else:
        docks.proxy.process.send_signal(signal.SIGUSR1)
    await centre.loses("docks")
    await centre.read()
    assert await centre.call() == "cloud"
    docks.service.release.set()
    assert await asyncio.gather(*streams) == ["docks", "docks"]


async def test_a_busy_server_stays_up_and_a_stuck_one_does_not(bench):
    centre = await bench.site("centre", health_timeout_ms=500, cloud=None)
    _, held = await centre.hold()
    centre.service.answers_checks.clear()
    timeouts = set()

    async def three_checks_have_timed_out():
        assert await centre.call() == "centre"
        row = (await centre.ask("show stat service 4 -1")).splitlines()
        timeouts.add(dict(zip(row[0].split(","), row[1].split(","), strict=True))["chkfail"])
        return len(timeouts) > 3

    await until(three_checks_have_timed_out)
    await centre.loses(Tier.LOCAL)
    assert not held.done()


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("across", [False, True])
async def test_a_user_who_leaves_is_missed_by_the_service(bench, method, across):
    centre, docks = await pair(bench)
    _, request = await (centre if across else docks).hold(method)
    request.cancel()
    await until(docks.service.left.is_set)
    await until(lambda: docks.stats.present == 0)


async def test_a_health_check_is_a_get_with_the_statuses_that_were_asked_for(bench):
    centre = await bench.site("centre", health_status="200,418")
    centre.service.health = 204
    await centre.loses(Tier.LOCAL)
    assert centre.stats.faults[Tier.LOCAL] == "it answers 204"
    centre.service.health = 418
    await until(centre.all_up)
