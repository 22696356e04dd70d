"""Open-loop users: each request leaves when it is due, however slow the earlier ones are."""

import asyncio
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from random import Random
from typing import NamedTuple

import aiohttp

from fognode.haproxy.names import SERVED_BY_HEADER

MOST_OPEN = 4000  # a request that is due while so many are unanswered fails unsent
NIGHT_SHARE = 0.1  # of noon's demand; made up


class Call(NamedTuple):
    due: float  # seconds from the start
    site: int
    url: str
    headers: Mapping[str, str] | None = None
    body: bytes | None = None  # with one, it is a POST


class Reply(NamedTuple):
    call: Call
    served_by: str | None  # None if the request failed
    seconds: float  # from when it was due, so that a late start counts against it
    late: float
    refused: bool = False  # at once, by the proxy
    first_byte: float = 0.0  # of `seconds`, until its body began


async def send_all(calls: Iterable[Call], on_reply: Callable[[Reply], None], patience: float) -> None:
    """Return when every call has been answered, has failed, or has waited `patience` seconds."""
    clock, unanswered = asyncio.get_running_loop().time, set[asyncio.Task[None]]()
    start = clock()

    async def send(session: aiohttp.ClientSession, call: Call) -> None:
        late, refused, first_byte = clock() - start - call.due, False, 0.0
        method = "GET" if call.body is None else "POST"
        try:
            async with session.request(
                method, call.url, headers=call.headers, data=call.body, allow_redirects=False
            ) as response:
                await response.content.readany()
                first_byte = clock() - start - call.due
                await response.read()
                served_by = response.headers.get(SERVED_BY_HEADER, "") if response.ok else None
                refused = response.status == 503 and "Retry-After" in response.headers
        except (aiohttp.ClientError, TimeoutError):
            served_by = None
        on_reply(Reply(call, served_by, clock() - start - call.due, late, refused, first_byte))

    connector, timeout = aiohttp.TCPConnector(limit=0), aiohttp.ClientTimeout(total=patience)
    async with (
        aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
        asyncio.TaskGroup() as group,
    ):
        for call in calls:
            await asyncio.sleep(start + call.due - clock())
            if len(unanswered) >= MOST_OPEN:
                on_reply(Reply(call, None, 0.0, 0.0))
                continue
            task = group.create_task(send(session, call))
            unanswered.add(task)
            task.add_done_callback(unanswered.discard)


def shifting_calls(
    urls: Sequence[str], rate: float, swing: float, period: float, seconds: float, random: Random
) -> Iterator[Call]:
    """Poisson calls to each URL at rate × (1 + swing × cos), with the peaks spread over the period."""
    due = 0.0
    while (due := due + random.expovariate(rate * (1 + swing) * len(urls))) < seconds:
        site = random.randrange(len(urls))
        wave = math.cos(math.tau * (due / period - site / len(urls)))
        if random.random() * (1 + swing) < 1 + swing * wave:
            yield Call(due, site, urls[site])


def by_day(calls: Iterable[Call], day_seconds: float, random: Random) -> Iterator[Call]:
    """Those of `calls` that a day's curve keeps: all at noon, when it begins, and few at midnight."""
    for call in calls:
        daylight = (1 + math.cos(math.tau * call.due / day_seconds)) / 2
        if random.random() < NIGHT_SHARE + (1 - NIGHT_SHARE) * daylight:
            yield call
