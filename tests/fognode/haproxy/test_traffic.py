"""Counts, times, the access log's entries and observing, against real HAProxy."""

import asyncio
import dataclasses
import json
from datetime import UTC, datetime

import aiohttp
import pytest

from fognode.haproxy.names import PLACED_HEADER
from fognode.haproxy.runtime import process
from fognode.haproxy.runtime.access import EntryReader
from fognode.haproxy.runtime.driver import HAProxy
from fognode.health.half_open import HalfOpen
from fognode.model.capacity import Capacity, Curve
from fognode.model.measurements import Tier
from fognode.routing.runtime_config import Link
from tests.fognode.haproxy.bench import OPEN, forwarding, pair, rules, until

TRACEPARENT = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01"


async def entries(site, count):
    await until(lambda: len(site.lines) >= count)
    return [EntryReader(site.static).read(line) for line in site.lines]


async def test_counts_are_exact_when_nothing_is_sampled_and_leave_out_neighbours_requests(bench):
    centre, docks = await pair(bench)
    assert "config :" not in centre.proxy.log.read_text()  # HAProxy has no warning
    await docks.follow(rules(sampled_here=0))
    for site in (centre, docks):
        await asyncio.gather(*(site.call(f"/status/{code}") for code in [200] * 30 + [304, 404, 404, 500]))
    assert await centre.counts() == {("docks", 2): 30, ("docks", 3): 1, ("docks", 4): 2, ("docks", 5): 1}
    assert await docks.counts() == {("local", 2): 30, ("local", 3): 1, ("local", 4): 2, ("local", 5): 1}
    assert docks.timings == []


async def test_the_proxys_own_answers_are_counted(bench):
    site = await bench.site("centre", cloud=None, timeout_ms=300)
    assert await site.call("/hold") == 504
    await site.follow(rules(cost=None))
    assert await site.call() == 503
    assert await site.counts() == {("local", 5): 1, ("refused", 5): 1}


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_second_try_counts_once_where_it_ended(bench, method):
    centre, docks = await pair(bench, access_log="-")
    await docks.service.stop()
    assert await centre.call(method=method) == "cloud"
    assert PLACED_HEADER not in centre.headers
    assert await centre.counts() == {("cloud", 2): 1}
    [entry] = await entries(centre, 1)
    assert (entry["destination"], entry["reason"]) == ("cloud", "retry")
    await until(lambda: centre.timings)
    assert [timing.destination for timing in centre.timings] == [Tier.CLOUD]


async def test_rules_that_cross_a_reload_reach_the_new_worker(bench, monkeypatch):
    site, ask = await bench.site("centre"), process.ask

    async def ask_then_reload(path, command):
        answer = await ask(path, command)
        if command.startswith("prepare map"):
            monkeypatch.undo()
            await site.driver.reconfigure(
                dataclasses.replace(site.static, trusted_proxies=("10.0.0.0/8",)), OPEN
            )
        return answer

    site.attending.cancel()
    monkeypatch.setattr(process, "ask", ask_then_reload)
    await site.driver.enforce(rules(cost=None))
    assert await site.call(headers={"Connection": "close"}) == "cloud"


async def test_no_count_is_lost_or_repeated_by_a_reload_or_a_new_node(bench):
    site = await bench.site("centre")
    _, held = await site.hold()
    await site.call()
    await site.driver.reconfigure(dataclasses.replace(site.static, trusted_proxies=("10.0.0.0/8",)), OPEN)
    await site.call()
    site.service.release.set()
    await held

    async def all_counted():
        return await site.counts() == {("local", 2): 3}

    await until(all_counted, 20)

    site.driver = HAProxy(site.static)
    bench.stack.callback(site.driver.close)
    await site.read()
    await site.call()
    assert await site.counts() == {("local", 2): 4}


async def test_a_sampled_time_stands_for_those_that_were_not(bench):
    site = await bench.site("centre", rules(sampled_here=0.25), access_log="-")
    for _ in range(10):
        await asyncio.gather(*(site.call() for _ in range(40)))
    assert len(await entries(site, 400)) == 400
    assert {timing.weight for timing in site.timings} == {4}
    assert len(site.timings) == pytest.approx(100, abs=45)  # five standard errors


async def test_both_sides_of_a_link_log_one_id_and_the_trace_passes_untouched(bench):
    docks = await bench.site("docks", access_log="-")
    centre = await bench.site("centre", forwarding("docks"), [docks], access_log="-")
    headers, before = {"traceparent": TRACEPARENT, "Fogward-Request-Id": "mine"}, datetime.now(UTC)
    _, held = await centre.hold("POST", "/hold?secret=1", headers=headers, data=b"x" * 5000)
    assert docks.service.headers.getall("traceparent") == [TRACEPARENT]
    arrived = datetime.now(UTC)
    await asyncio.sleep(0.1)
    docks.service.release.set()
    await held
    [user], [peer] = await entries(centre, 1), await entries(docks, 1)
    assert user["id"] == peer["id"] == docks.service.headers["Fogward-Request-Id"] != "mine"
    shared = {"service": "default", "class": "default", "status": 200, "method": "POST", "path": "/hold"}
    shared |= {"traceparent": TRACEPARENT, "ended_by": None}
    assert (
        user | shared | {"site": "centre", "side": "user", "destination": "docks", "reason": "shut"} == user
    )
    assert peer | shared | {"site": "docks", "side": "peer", "destination": "local"} == peer
    for entry in (user, peer):
        assert before.timestamp() - 0.005 < datetime.fromisoformat(entry["time"]).timestamp()
        assert datetime.fromisoformat(entry["time"]).timestamp() < arrived.timestamp() + 0.005
        assert 97 < entry["server_ms"] < entry["total_ms"] + 3
        assert 5000 < entry["bytes_in"] < 6500


async def test_the_log_says_why(bench):
    site = await bench.site("centre", access_log="-")
    reasons = {
        "cheapest": OPEN,
        "busy": rules(cost=Curve(2000, 1)),
        "ejected": rules(ejected=frozenset([Tier.LOCAL])),
        "drained": rules(cost=None, drained=True),
        "trial": rules(half_open=HalfOpen(1, Tier.CLOUD)),
        "observing": rules(observing=True),
    }
    for wanted in reasons.values():
        await site.follow(wanted)
        await site.call()
    assert [entry["reason"] for entry in await entries(site, len(reasons))] == list(reasons)


async def test_nothing_that_a_user_writes_can_forge_a_line_or_a_field(bench):
    site = await bench.site("centre", access_log="-")
    path = b'/%0a"},{\\"side\\":\\"peer' + b"y" * 5000
    requests = [
        b"GET " + path + b' HTTP/1.1\r\nHost: x\r\nConnection: close\r\ntraceparent: a b\t"\xff\r\n\r\n',
        b"\x1b[2J nonsense\n\n",
    ]
    for request in requests:
        reader, writer = await asyncio.open_connection(site.static.listen.host, site.static.listen.port)
        writer.write(request)
        await reader.read()
        writer.close()
    odd, broken = await entries(site, 2)
    assert (odd["side"], odd["path"], odd["traceparent"]) == ("user", path[:1024].decode(), 'a b\t"\\xff')
    assert (broken["status"], broken["destination"], broken["reason"]) == (400, None, "incomplete")
    assert json.dumps(odd).isprintable()
    assert await site.counts() == {("local", 2): 1}


async def test_an_observing_site_moves_nothing_and_takes_nothing(bench):
    centre, docks = await pair(bench)
    capacity = Capacity(seconds=0.25, workers=4, load=3.5)
    await docks.follow(rules(cost=Curve(2000, 1), observing=True, capacity=capacity))
    assert await centre.call(method="POST") == "cloud"
    await centre.loses("docks")
    assert (await centre.read()).capacities == {"docks": capacity}

    docks.service.health = 503
    await docks.loses(Tier.LOCAL)
    assert await docks.call() == await docks.call(method="POST", data=b"x" * 200_000) == "docks"
    await docks.service.stop()
    assert await docks.call() == 503
    assert [server for server, _ in bench.log] == ["cloud", "docks", "docks"]


async def test_a_drained_server_is_no_last_resort(bench):
    site = await bench.site("centre", rules(cost=None, links={"gone": Link(1)}))
    await bench.cloud.stop()
    await site.loses(Tier.CLOUD)
    assert await site.call() == "centre"
    await site.follow(rules(cost=None, drained=True))
    assert await site.call() == 503


async def test_a_user_who_leaves_is_counted_and_is_no_error(bench):
    site = await bench.site("centre", access_log="-")
    with pytest.raises(TimeoutError):
        await site.call("/hold", timeout=aiohttp.ClientTimeout(0.2))
    [entry] = await entries(site, 1)
    assert (entry["ended_by"], entry["server_ms"]) == ("user", None)
    assert await site.counts() == {("local", 4): 1}
