"""A web service that takes its time like a queue, without using the processor to do so."""

import asyncio
import heapq
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from fognode.config.addresses import Address

HEALTH_PATH = "/healthz"
LONGEST_WAIT = 60.0  # seconds; a request that would wait longer is refused

Work = Callable[[web.BaseRequest], float]  # how much a request asks for, in mean service times


class DemoService:
    """`workers` share `service_rate`, first come first served. With no rate there is no queue."""

    def __init__(
        self, name: str, service_rate: float | None, work: Work, workers: int = 1, delay: float = 0.0
    ) -> None:
        self._name, self._work, self._delay = name, work, delay
        self._service_time = 0.0 if service_rate is None else workers / service_rate
        self._free_at = [0.0] * workers

    async def handle(self, request: web.BaseRequest) -> web.Response:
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
        return web.json_response({"site": self._name})

    @asynccontextmanager
    async def serving(self, address: Address) -> AsyncIterator[Address]:
        """Gives the address that was bound, which matters when its port is 0."""
        runner = web.ServerRunner(web.Server(self.handle, access_log=None), shutdown_timeout=0.5)
        await runner.setup()
        try:
            await web.TCPSite(runner, address.host, address.port, backlog=1024).start()
            yield address._replace(port=runner.addresses[0][1])
        finally:
            await runner.cleanup()
