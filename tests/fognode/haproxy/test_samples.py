"""What real HAProxy reports of each kind of request, and what it counts as work."""

import asyncio

import pytest

from fognode.haproxy.names import key_of
from fognode.haproxy.render.servers import slots_of
from fognode.haproxy.runtime.samples import SampleReader
from fognode.model.capacity import Curve
from fognode.model.measurements import DEFAULT_LABEL, Outcome, Tier
from fogward.experiments.loadtest.distance import at_a_distance
from tests.fognode.haproxy.bench import forwarding, pair, rules, until

ONE_AT_A_TIME = rules(cost=Curve(0.01, 5000))  # a request that finds another goes to the cloud


async def test_a_sample_has_the_queue_that_a_request_found_and_left(bench):
    docks = await bench.site("docks")
    held = [(await docks.hold())[1] for _ in range(3)]
    sample = await docks.sample_of(docks.call(as_neighbour=True))
    assert (sample.destination, sample.outcome, sample.found, sample.left) == (
        Tier.LOCAL,
        Outcome.SERVED,
        3,
        3,
    )
    docks.service.release.set()
    await asyncio.gather(*held)
    await until(lambda: len(docks.samples) == 4)
    assert sorted((sample.found, sample.sender) for sample in docks.samples[1:]) == [
        (0, None),
        (1, None),
        (2, None),
    ]
    stats = await docks.read()
    assert (stats.arrivals, stats.sent) == (3, {Tier.LOCAL: 4, Tier.CLOUD: 0})


async def test_an_error_is_not_a_completion_and_a_bad_request_is_not_a_failure(bench):
    docks = await bench.site("docks")
    assert (await docks.sample_of(docks.breaks())).outcome is Outcome.FAILED
    expected = {204: Outcome.SERVED, 404: Outcome.REJECTED, 501: Outcome.REJECTED}
    for status, outcome in (
        expected | {429: Outcome.LIMITED, 500: Outcome.FAILED, 503: Outcome.FAILED}
    ).items():
        assert (await docks.sample_of(docks.call(f"/status/{status}"))).outcome is outcome, status
    # The first break was on a fresh connection. From 3.0, HAProxy does not report one on a reused connection.
    if (await docks.ask("show version")).startswith("2."):
        assert (await docks.sample_of(docks.breaks())).outcome is Outcome.FAILED
    (await docks.hold())[1].cancel()
    await until(lambda: docks.samples[-1].outcome is Outcome.ABANDONED)


async def test_a_streamed_reply_is_work_until_its_last_byte(bench):
    docks, clock = await bench.site("docks", ONE_AT_A_TIME), asyncio.get_running_loop().time
    asked = clock()
    _, stream = await docks.hold(path="/stream")
    began = clock()
    assert [await docks.call() for _ in range(20)] == ["cloud"] * 20
    least = clock() - began
    docks.service.release.set()
    await stream
    await until(lambda: docks.samples[-1].destination is Tier.LOCAL)
    assert least - 0.003 <= docks.samples[-1].seconds <= clock() - asked + 0.003


@pytest.mark.parametrize("across", [False, True])
async def test_an_idle_websocket_is_not_work(bench, across):
    centre, docks = await pair(bench)
    await docks.follow(ONE_AT_A_TIME)
    url = f"http://{(centre if across else docks).static.listen}/socket"
    async with bench.session.ws_connect(url) as first, bench.session.ws_connect(url) as second:
        assert [await site.call() for site in (docks, centre)] == ["docks", "docks"]
        for socket in (first, second):
            await socket.send_str("echo")
            assert await socket.receive_str() == "echo"
        assert (await docks.read()).present == 2  # a drain waits for them
    await until(lambda: len(docks.samples) == 4)
    assert [sample.seconds is None for sample in docks.samples] == [False, False, True, True]


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize(("size", "sized"), [(5_000, True), (4_000_000, True), (5_000, False)])
async def test_a_slow_upload_is_not_work(bench, across, size, sized):
    centre, docks = await pair(bench)
    await docks.follow(ONE_AT_A_TIME)
    begun, more, rest, start = asyncio.Event(), asyncio.Event(), asyncio.Event(), min(size // 2, 50_000)

    async def body():
        yield b"x"
        begun.set()
        await more.wait()
        yield b"x" * (start - 1)
        await rest.wait()
        yield b"x" * (size - start)

    headers = {"Content-Length": str(size)} if sized else {}
    upload = asyncio.create_task(
        (centre if across else docks).call(method="POST", data=body(), headers=headers)
    )
    await begun.wait()
    assert [await docks.call() for _ in range(5)] == ["docks"] * 5
    more.set()
    fits = size == 5_000 and sized
    if not fits:
        await until(lambda: ("docks", "POST") in bench.log)
    assert await docks.call() == "docks"
    rest.set()
    assert await upload == "docks"
    await until(lambda: len(docks.samples) == 7)
    sample = docks.samples[-1]
    assert (sample.seconds is not None and not sample.upload_seconds) == fits


@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_link_is_timed_without_the_work_at_its_end(bench, method):
    docks = await bench.site("docks", neighbours={"centre": "127.0.0.1:1"}, healthy=False)
    far = await bench.stack.enter_async_context(at_a_distance(docks.static.peer_listen, 0.2))
    centre = await bench.site("centre", forwarding("docks"), {"docks": str(far)})
    _, request = await centre.hold(method)
    for _ in range(3):
        await centre.call(method=method)
    docks.service.release.set()
    await request
    await until(lambda: len(centre.samples) == len(docks.samples) == 4)
    held = centre.samples[-1]
    assert held.destination == "docks" and 0.19 < held.link_seconds < held.seconds - 0.55
    assert (docks.samples[-1].sender, docks.samples[-1].link_seconds) == ("centre", 1)  # as its rules have it


async def test_only_a_share_of_requests_is_reported_when_asked(bench):
    docks = await bench.site("docks", rules(sampled_here=0.25))
    for _ in range(400):
        await docks.call()
    await docks.follow(rules())
    await docks.call("/status/404")
    await until(lambda: docks.samples[-1].outcome is Outcome.REJECTED)
    assert len(docks.samples) == pytest.approx(100, abs=45)  # five standard errors


@pytest.mark.parametrize("step_ns", [3600 * 10**9, -3600 * 10**9])
async def test_a_step_of_the_wall_clock_does_not_change_a_time(bench, step_ns):
    ns = (await bench.wire("docks")).ns
    reader, [slot] = SampleReader(ns), slots_of(ns, Tier.LOCAL)
    users = f"{key_of(DEFAULT_LABEL)} - 65536 - 42"
    line = f"service {slot.name} - 200 - -- 0 40 2 {42 * 10**6 + step_ns} - 1 1 0 - - - {users}"
    assert [each.seconds for each in reader.read(line, 0.0)] == pytest.approx([0.042, 0.042])
    assert reader.read(line.replace(slot.name, "moved"), 0.0)[0] is None
    assert reader.read("users <NOSRV> garbage", 0.0) == (None, None)
