"""A web service that takes its time like a queue, without using the processor to do so."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from aiohttp import web

from fognode.config.addresses import Address
from fogward.experiments.demo.plug import SimulatedPlug

HEALTH_PATH = "/healthz"
LONGEST_WAIT = 60.0  # seconds; a request that would wait longer is refused

Work = Callable[[web.BaseRequest], float]  # how much a request asks for, in mean service times


class DemoService:
    """`workers` share `service_rate`, first come first served. With no rate there is no queue."""

    def __init__(
        self,
        name: str,
        service_rate: float | None,
        work: Work,
        workers: int = 1,
        delay: float = 0.0,
        plug: SimulatedPlug | None = None,
    ) -> None:
        self._name, self._work, self._delay, self._plug = name, work, delay, plug
        self._service_time = 0.0 if service_rate is None else workers / service_rate
        self._free_at = [0.0] * workers

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if self._plug and not self._plug.is_up:
            return web.Response(status=503, text="switched off, or still starting\n")
        if request.path == HEALTH_PATH:
            await asyncio.sleep(self._delay)
            return web.Response(text="ok\n")
        # The queue is kept as a timetable, so a timer that fires late delays one response and no other.
        now = asyncio.get_running_loop().time()
        start = max(self._free_at[0], now)
        if start - now > LONGEST_WAIT:
            return web.Response(status=503, text="overloaded\n")
        done = start + self._work(request) * self._service_time
        heapq.heapreplace(self._free_at, done)
        await asyncio.sleep(done - now + self._delay)
        if self._plug:
            self._plug.note_request()
        return web.json_response({"site": self._name})

    def serving(self, address: Address) -> AbstractAsyncContextManager[Address]:
        return serving(self.handle, address)


@asynccontextmanager
async def serving(
    handle: Callable[[web.BaseRequest], Awaitable[web.Response]], address: Address
) -> AsyncIterator[Address]:
    """Gives the address that was bound, which matters when its port is 0."""
    runner = web.ServerRunner(web.Server(handle, access_log=None), shutdown_timeout=0.5)
    await runner.setup()
    try:
        await web.TCPSite(runner, address.host, address.port, backlog=1024).start()
        yield address._replace(port=runner.addresses[0][1])
    finally:
        await runner.cleanup()
