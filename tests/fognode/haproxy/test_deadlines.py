"""Deadlines in real HAProxy. They are in hours, so that the time a test takes changes nothing."""

import asyncio
import contextlib
import http.client
import json

import pytest

from fognode.haproxy.names import DEADLINE_HEADER, DUE_HEADER, REFUSED_HEADER
from fognode.model.capacity import Capacity, Curve, Margin
from fognode.model.measurements import Cause, Tier
from fognode.routing.deadlines import DOUBTS_PER_TRIAL
from fognode.routing.runtime_config import Link
from tests.fognode.haproxy.bench import rules, until
from tests.fognode.haproxy.test_services import CHEAP, several

HOUR = 3_600_000  # ms
SLACK = 120_000  # that a test may take


def server(hours, **changes):
    """One worker, at which a request takes so long."""
    capacity = Capacity(seconds=3600 * hours, workers=1)
    return rules(**{"capacity": capacity, "cloud_time": 1e5, "cloud": 5e3} | changes)


def to_docks(**changes):
    return server(1, **{"cost": None, "drained": True, "links": {"docks": Link(600)}} | changes)


def within(ms):
    return {"headers": {DEADLINE_HEADER: str(ms)}}


def left_at(service):
    return int(service.headers[DEADLINE_HEADER])


async def causes(site):
    await site.counts()
    return {answer.cause: count for answer, count in site.answered.items() if answer.destination is None}


async def test_a_request_that_would_be_late_is_refused_and_never_run(bench):
    site = await bench.site("centre", server(1), deadline_ms=2.5 * HOUR)
    assert [(await site.hold())[0] for _ in range(2)] == ["centre"] * 2
    assert await site.call(method="POST", json={}) == 503 and len(bench.log) == 2
    assert (site.headers["Retry-After"], site.headers[REFUSED_HEADER]) == ("1", "deadline")
    assert site.headers["Content-Type"] == "application/json"
    assert await causes(site) == {Cause.DEADLINE: 1}


async def test_the_cheapest_destination_that_is_sure_gets_it_before_one_that_is_likely(bench):
    uneven = Capacity(seconds=3600, workers=1, margin=Margin(sure_own=3))
    site = await bench.site("centre", server(1, capacity=uneven, cloud_time=2 * 3600))
    went = [await site.call(**within(int(hours * HOUR))) for hours in (4, 2.5, 1.5, 0.5)]
    assert went == ["centre", "cloud", "centre", 503]


@pytest.mark.parametrize("stated", [None, 2 * HOUR])
async def test_a_user_can_set_or_shorten_a_deadline_and_nothing_else(bench, stated):
    site = await bench.site("centre", server(0.1), deadline_ms=stated)
    bad = "0", "-5", "1.5", "1e3", "ten", "", "5 0", "5,5", "+5", "9" * 30, "86400001", "%[src]"
    for asked, left in [(HOUR, HOUR), (3 * HOUR, stated or 3 * HOUR), *((text, stated) for text in bad)]:
        headers = {DEADLINE_HEADER.lower(): str(asked), DUE_HEADER: "1"}
        assert await site.call(headers=headers) == "centre", asked
        if left is None:
            assert not {DEADLINE_HEADER, DUE_HEADER} & site.service.headers.keys(), asked
        else:
            assert left - SLACK < left_at(site.service) <= left, asked


async def test_grpc_timeout_counts_in_each_unit_and_a_shorter_deadline_does_not_cut_its_stream(bench):
    site = await bench.site("centre", server(0.5), deadline_ms=2 * HOUR)
    for timeout, ms, left in [("1H", HOUR, HOUR), ("300M", 5 * HOUR, 2 * HOUR), ("3600S", HOUR, HOUR)]:
        assert await site.call(headers={"grpc-timeout": timeout}) == "centre"
        assert left - SLACK < left_at(site.service) <= left
        assert ms - SLACK < int(site.service.headers["grpc-timeout"].removesuffix("m")) <= ms
    for timeout in ("99999m", "99999999u", "99999999n"):
        assert await site.call(headers={"grpc-timeout": timeout}) == 503
    for timeout in ("99999999H", "soon"):
        assert await site.call(headers={"grpc-timeout": timeout}) == "centre"
        assert site.service.headers["grpc-timeout"] == timeout


async def test_a_neighbour_is_left_what_the_link_does_not_take_and_checks_again(bench):
    docks = await bench.site("docks", server(1), deadline_ms=1)  # which is for its own users alone
    centre = await bench.site("centre", to_docks(), [docks], deadline_ms=1.5 * HOUR, cloud=None)
    assert (await centre.hold("POST"))[0] == "docks"
    assert 1.5 * HOUR - 600_000 - SLACK < left_at(docks.service) <= 1.5 * HOUR - 600_000
    for method, body in [("GET", None), ("POST", b"small"), ("POST", bytes(50_000))]:
        assert await centre.call(method=method, data=body) == 503
        assert centre.headers[REFUSED_HEADER] == "deadline"
    assert len(bench.log) == 1 and await causes(centre) == {Cause.DEADLINE: 3}
    assert not centre.samples, "a refusal says nothing against the neighbour"


@pytest.mark.parametrize(("cloud_hours", "answer"), [(1, "cloud"), (2, 503)])
async def test_a_second_try_is_made_only_if_it_can_be_in_time(bench, cloud_hours, answer):
    site = await bench.site("centre", server(1, cloud_time=3600 * cloud_hours), deadline_ms=1.5 * HOUR)
    site.service.hangs_up = True
    assert await site.call() == answer


async def test_the_time_that_a_first_try_took_is_not_given_to_the_second(bench):
    site = await bench.site("centre", server(0, cloud_time=0))
    _, call = await site.hold(**within(HOUR))
    first = left_at(site.service)
    bench.cloud.release.set()
    await asyncio.sleep(0.01)  # some of the deadline has to pass
    for connection in site.service.runner.server.connections:
        connection.transport.abort()
    assert await call == "cloud" and first - SLACK < left_at(bench.cloud) < first


async def test_a_few_refusals_let_one_request_through_to_test_the_estimate(bench):
    site = await bench.site("centre", server(1), deadline_ms=HOUR / 2, cloud=None)
    answers = [await site.call() for _ in range(DOUBTS_PER_TRIAL + 2)]
    assert answers == [*[503] * DOUBTS_PER_TRIAL, "centre", 503]
    await until(lambda: site.samples)
    assert site.samples[0].time_left == pytest.approx(1800, abs=SLACK / 1000)


async def test_refusals_in_a_rush_cast_no_doubt_on_the_estimate(bench):
    site = await bench.site("centre", server(1), deadline_ms=1.5 * HOUR, cloud=None)
    _, call = await site.hold()
    assert {await site.call() for _ in range(2 * DOUBTS_PER_TRIAL)} == {503}
    site.service.release.set()
    await call
    await until(lambda: site.stats.present == 0)
    assert await site.call(**within(HOUR // 2)) == 503


async def test_a_stream_is_in_time_by_its_first_byte_and_any_other_answer_by_its_last(bench):
    site = await bench.site("centre", server(0))

    async def is_in_time(path, ms):
        site.service.release, seen = asyncio.Event(), len(site.timings)
        _, call = await site.hold(path=path, **within(ms))
        await asyncio.sleep(0 if ms == HOUR else 1.1 * ms / 1000)  # the deadline itself has to pass
        site.service.release.set()
        assert await call == "centre"
        await until(lambda: len(site.timings) > seen)
        return site.timings[seen].is_in_time

    cases = [("/hold", HOUR), ("/hold", 50), ("/late/", 50), ("/stream", 1500)]
    assert [await is_in_time(*each) for each in cases] == [True, False, False, True]
    assert [sample.is_streamed for sample in site.samples] == [False, False, True, True]


async def test_a_session_is_refused_rather_than_moved(bench):
    site = await bench.site("centre", server(1, cloud_time=1))
    site.service.reply_headers = session = {"Mcp-Session-Id": "one"}
    assert await site.call() == "centre"
    for ms, answer in [(2 * HOUR, "centre"), (HOUR // 2, 503)]:
        assert await site.call(headers=session | {DEADLINE_HEADER: str(ms)}) == answer
    assert await site.call(**within(HOUR // 2)) == "cloud"


async def test_a_site_that_observes_refuses_nothing(bench):
    site = await bench.site("centre", server(1, observing=True), deadline_ms=HOUR / 2)
    assert await site.call() == "centre" and left_at(site.service) <= HOUR / 2


async def test_a_users_deadline_passes_the_gateway_of_several_services(bench):
    site = await several(bench, "centre", server(1, cost=CHEAP))
    assert await site.call("/detect/", **within(2 * HOUR)) == "centre"
    assert await site.call("/detect/", **within(HOUR // 2)) == 503


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"drained": True, "cost": None}, "down"),
        ({"ejected": frozenset([Tier.LOCAL])}, "down"),
        ({"cost": Curve(6e3, 1)}, "refusal_ms"),
        ({"cost": Curve(1, 6e3)}, "full"),
    ],
)
async def test_a_refusal_names_its_cause(bench, changes, cause):
    site = await bench.site("centre", server(1), cloud=None)
    if cause == "full":
        await site.hold()
    await site.follow(server(1, **changes))
    assert await site.call() == 503 and site.headers[REFUSED_HEADER] == cause
    assert [*map(str, await causes(site))] == [cause]


@pytest.mark.parametrize("by", ["its own site", "a neighbour"])
async def test_a_refusal_reaches_a_client_that_is_still_sending(bench, by):
    docks = await bench.site("docks", server(2), cloud=None)
    centre = await bench.site("centre", to_docks(), [docks], cloud=None)
    await docks.hold()

    def post(size):
        """It reads nothing until it has sent it all."""
        address = (docks if by == "its own site" else centre).static.listen
        with contextlib.closing(http.client.HTTPConnection(str(address))) as connection:
            headers = {DEADLINE_HEADER: HOUR, "Content-Type": "application/json"}
            connection.request("POST", "/", bytes(size), headers)
            answer = connection.getresponse()
            return answer.status, answer.headers["Content-Type"], json.load(answer)["error"]["message"]

    for size in [20_000, 200_000, 20_000_000] * 5:
        status, content_type, message = await asyncio.to_thread(post, size)
        assert (status, content_type) == (503, "application/json") and "deadline" in message
