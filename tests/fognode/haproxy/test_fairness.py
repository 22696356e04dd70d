"""The waiting room, clients' shares and full servers, in real HAProxy."""

import asyncio

import pytest

from fognode.haproxy.names import REFUSED_HEADER, WAITING_ROOM
from fognode.model.capacity import Capacity, Curve
from fognode.model.measurements import Outcome, Tier
from fognode.routing.runtime_config import Room
from tests.fognode.haproxy.bench import forwarding, pair, rules, until

NOISY, QUIET = ({"Authorization": f"Bearer {name}"} for name in ("noisy", "quiet"))
SLOW = Capacity(seconds=10, workers=1)
LIMITED = Room(size=2, opens_at=0, full_at=1)  # while a second place is being tested


async def waiting(site):
    rows = [row.split(",") for row in (await site.ask("show stat -1 4 -1")).splitlines()]
    return next(int(row[2]) for row in rows if row[:2] == [site.ns.held, WAITING_ROOM])


async def queue(site, at, count, **options):
    """Leave so many more in the waiting room of `at`."""
    wanted = await waiting(at) + count
    calls = [asyncio.create_task(site.call("/hold", **options)) for _ in range(count)]

    async def are_there():
        return await waiting(at) == wanted

    await until(are_there)
    return calls


@pytest.mark.parametrize("across_a_link", [False, True])
async def test_the_client_with_the_most_in_flight_waits_longest(bench, across_a_link):
    site, docks = await pair(bench, cloud=None)
    at = docks if across_a_link else site
    await at.follow(rules(cost=Curve(1, 0), capacity=SLOW, room=Room(1, 1), reads_prompts=True))
    at.service.heard.clear()
    for _ in range(2):
        await site.hold(headers=NOISY)
    calls = await queue(site, at, 5, headers=NOISY)
    await site.hold(headers=QUIET)  # with nothing in flight it passes the room by
    calls += await queue(site, at, 1, headers=QUIET)
    at.service.release.set()
    assert set(await asyncio.gather(*calls)) == {at.static.id}
    order = [headers["Authorization"][7] for path, headers in at.service.heard if path == "/hold"]
    assert "".join(order) == "nnqqnnnnn"
    await until(lambda: len(at.samples) == len(site.timings) == 9)
    assert max(sample.found for sample in at.samples) <= 3, "the room is no part of the server's queue"
    assert await site.counts() == {("docks" if across_a_link else "local", 2): 9}


async def test_an_open_stream_takes_no_place_in_the_room(bench):
    site = await bench.site("centre", rules(capacity=SLOW, room=Room(1, 0)), cloud=None)
    async with bench.session.ws_connect(f"http://{site.static.listen}/socket"):
        assert await site.call() == "centre"


async def test_a_request_whose_time_ran_out_in_the_room_is_not_run(bench):
    quick = Capacity(seconds=0.001, workers=1)
    site = await bench.site("centre", rules(capacity=quick, room=Room(1, 0)), cloud=None)
    await site.hold()
    [call] = await queue(site, site, 1, headers={"Fogward-Deadline-Ms": "500"})
    await asyncio.sleep(0.5)  # the deadline itself has to pass
    site.service.release.set()
    assert await call == 503 and len(bench.log) == 1
    assert await site.counts() == {("local", 2): 1, ("refused", 5): 1}


@pytest.mark.parametrize(
    ("noisy", "quiet"),
    [
        (NOISY, QUIET),
        ({"X-Api-Key": "one"}, {}),
        ({"X-Forwarded-For": "192.0.2.1"}, {"X-Forwarded-For": "192.0.2.1, 192.0.2.2"}),
        ({"X-Forwarded-For": "2001:db8:0:1::1"}, {"X-Forwarded-For": "2001:db8:0:2::1"}),
    ],
)
async def test_once_a_quiet_client_has_been_refused_a_place_is_left_for_it(bench, noisy, quiet):
    wanted = rules(cost=Curve(10, 100), capacity=SLOW, cloud=1000, fullest=0)  # room for ten
    site = await bench.site("centre", wanted, cloud=None, trusted_proxies=("127.0.0.1",))
    calls = [(await site.hold(headers=noisy))[1] for _ in range(10)]
    for headers in (noisy, quiet):
        assert await site.call(headers=headers) == 503 and site.headers[REFUSED_HEADER] == "full"
    calls[0].cancel()
    await site.service.left.wait()
    await until(lambda: site.stats.present == 9)
    assert await site.call(headers=noisy) == 503 and site.headers[REFUSED_HEADER] == "fairness"
    assert await site.call(headers=quiet) == "centre"


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("across_a_link", [False, True])
async def test_what_a_full_server_turns_down_goes_elsewhere(bench, status, across_a_link):
    site, docks = await pair(bench)
    at = docks if across_a_link else site
    await at.follow(rules(room=LIMITED))
    at.service.status, at.service.reply_headers = status, {"Retry-After": "7"}
    assert await site.call(method="POST", data=b"once") == "cloud"
    assert bench.log == [(at.static.id, "POST"), ("cloud", "POST")]
    assert await site.counts() == {("cloud", 2): 1}
    await until(lambda: any(each.destination is Tier.LOCAL for each in at.samples))
    outcomes = [each.outcome for each in at.samples if each.destination is Tier.LOCAL]
    assert outcomes == [Outcome.LIMITED if status == 429 else Outcome.UNAVAILABLE]


@pytest.mark.parametrize(
    ("room", "headers", "body"),
    [
        (LIMITED, {}, b"it may have run"),
        (LIMITED, {"Retry-After": "7"}, bytes(50_000)),
        (Room(9, 0, full_at=9), {"Retry-After": "7"}, b"the server has room, so a quota is spent"),
    ],
    ids=["no Retry-After", "too large", "a quota"],
)
async def test_where_a_second_try_is_not_safe_the_user_gets_the_servers_own_answer(
    bench, room, headers, body
):
    site = await bench.site("centre", rules(room=room))
    site.service.status, site.service.reply_headers = 429, headers
    assert await site.call(method="POST", data=body) == 429 and len(bench.log) == 1
    assert site.headers.get("Retry-After") == headers.get("Retry-After")
    assert "Fogward-Status" not in site.headers


@pytest.mark.parametrize("way", ["link", "room", "link and room", "paid cloud"])
@pytest.mark.parametrize("method", ["GET", "POST"])
async def test_a_services_own_425_reaches_the_user_and_runs_once(bench, way, method):
    site, docks = await pair(bench, cloud=f"http://{bench.cloud.address}/paid")
    wanted = {"room": rules(room=LIMITED), "paid cloud": rules(cost=None)}
    await site.follow(wanted.get(way, forwarding("docks")))
    await docks.follow(rules(room=LIMITED if "room" in way else None))
    assert await site.call("/status/425", method) == 425 and len(bench.log) == 1
    assert "Fogward-Status" not in site.headers


async def test_asking_for_the_impossible_makes_nobody_give_way(bench):
    site = await bench.site("centre", rules(cost=Curve(10, 100), capacity=SLOW, fullest=0), cloud=None)
    for _ in range(9):
        await site.hold(headers=NOISY)
    assert await site.call(headers=QUIET | {"Fogward-Deadline-Ms": "1"}) == 503
    assert await site.call(headers=NOISY) == "centre"
