"""Real HAProxy processes in front of services that a test can watch and hold."""

import asyncio
import contextlib
import csv
import dataclasses
import re
import signal
from pathlib import Path

import aiohttp
from aiohttp import web
from msgspec import structs

from fognode.proxy.configuration import SERVED_BY_HEADER, SOCKET_NAME
from fognode.proxy.driver import ProxyError
from fognode.proxy.haproxy import HAProxy, ask, haproxy_command
from fognode.proxy.rules import Hop, Line, Rules
from fognode.proxy.settings import ProxyTable, wiring_of
from fogward.loadtest.processes import child, free_address

# Whole seconds, so that the time a test takes is small beside every price.
OPEN = Rules(line=Line(10, 10, 0), workers=1, cap=1e6, burst=100, cloud=1000, memory=1000, hops={})


def rules(**changes):
    return structs.replace(OPEN, **changes)


def forwarding(to):
    """Rules under which a neighbour is the first choice, and the cloud the second."""
    return rules(cap=0, hops={to: Hop(1, 1000)})


async def until(condition, seconds=60, pause=0.02):
    async with asyncio.timeout(seconds):
        while True:
            with contextlib.suppress(ProxyError, aiohttp.ClientError):
                met = condition()
                if await met if asyncio.iscoroutine(met) else met:
                    return
            await asyncio.sleep(pause)


async def reload(proxy):
    """HAProxy's master ignores the signal for a moment after it logs that it has loaded."""

    def listens():
        status = Path(f"/proc/{proxy.process.pid}/status").read_text()
        caught = int(re.search(r"SigCgt:\s*(\w+)", status)[1], 16)
        return "Loading success" in proxy.log.read_text() and caught >> (signal.SIGUSR2 - 1) & 1

    await until(listens)
    proxy.process.send_signal(signal.SIGUSR2)


class Service:
    """Answers with its name. A request for /hold waits for `release`."""

    def __init__(self, name, log):
        self.name, self.log, self.address = name, log, free_address()
        self.release, self.headers = asyncio.Event(), None

    async def handle(self, request):
        if request.method != "HEAD":
            await request.read()
            self.headers = request.headers
            self.log.append((self.name, request.method))
        if request.path == "/hold":
            await self.release.wait()
        return web.Response(text=self.name)

    async def start(self, tls=None):
        self.runner = web.ServerRunner(web.Server(self.handle), shutdown_timeout=0.01)
        await self.runner.setup()
        await web.TCPSite(self.runner, self.address.host, self.address.port, ssl_context=tls).start()

    async def stop(self):
        self.release.set()
        await self.runner.cleanup()


class Site:
    def __init__(self, bench, wiring, service):
        self.bench, self.wiring, self.service = bench, wiring, service
        self.driver = HAProxy(wiring)

    async def launch(self):
        command = haproxy_command(self.wiring.directory)
        log = self.wiring.directory / "log"
        self.proxy = await self.bench.stack.enter_async_context(child("HAProxy", command, log))

    async def follow(self, wanted):
        async def enforced():
            self.proxy.check_alive()
            return await self.driver.enforce(wanted)

        await until(enforced)

    async def ask(self, command):
        return await ask(self.wiring.directory / SOCKET_NAME, command)

    async def states(self):
        rows = csv.DictReader((await self.ask("show stat -1 4 -1")).removeprefix("# ").splitlines())
        return {f"{row['pxname']}/{row['svname']}": row["status"] for row in rows}

    async def all_up(self):
        return all(state.startswith("UP") for state in (await self.states()).values())

    async def call(self, path="/", method="GET", *, as_neighbour=False, **options):
        """Who served a request, or its status if it failed."""
        address = self.wiring.peer_listen if as_neighbour else self.wiring.listen
        async with self.bench.session.request(method, f"http://{address}{path}", **options) as response:
            self.headers = response.headers
            await response.read()
            return response.headers[SERVED_BY_HEADER] if response.ok else response.status

    async def hold(self, method="GET"):
        """Leave a request open at a service. Returns that service's name, and the task that awaits it."""
        log = self.bench.log
        before, task = len(log), asyncio.create_task(self.call("/hold", method))
        self.bench.stack.push_async_callback(_abandon, task)
        await until(lambda: len(log) > before)
        return log[before][0], task


async def _abandon(task):
    task.cancel()
    await asyncio.gather(task, return_exceptions=True)


@dataclasses.dataclass
class Bench:
    stack: contextlib.AsyncExitStack
    folder: object
    session: aiohttp.ClientSession
    log: list = dataclasses.field(default_factory=list)  # (service, method) of every request served
    sites: int = 0

    @classmethod
    async def open(cls, stack, folder):
        # With no connection reused, the client never retries, and so cannot hide a lost request.
        session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0, force_close=True))
        session._retry_connection = False
        bench = cls(stack, folder, await stack.enter_async_context(session))
        bench.cloud = await bench.service("cloud")
        return bench

    async def service(self, name, tls=None):
        service = Service(name, self.log)
        await service.start(tls)
        self.stack.push_async_callback(service.stop)
        return service

    async def wire(self, name, neighbours=(), **table):
        """A site whose proxy has yet to start. `neighbours` are sites, or names with addresses."""
        service, self.sites = await self.service(name), self.sites + 1
        if not isinstance(neighbours, dict):
            neighbours = {other.wiring.site: str(other.wiring.peer_listen) for other in neighbours}
        usual = {
            "listen": str(free_address()),
            "peer_listen": str(free_address()),
            "service": str(service.address),
            "cloud": str(self.cloud.address),
            "directory": str(self.sites),
            "health_timeout_ms": 20_000,
            "timeout_ms": 200_000,
        }
        return Site(
            self, wiring_of(ProxyTable(**usual | table), name, neighbours, self.folder / "node.toml"), service
        )

    async def site(self, name, wanted=OPEN, neighbours=(), *, healthy=True, **table):
        site = await self.wire(name, neighbours, **table)
        site.driver.prepare(OPEN)
        await site.launch()
        await site.follow(wanted)
        if healthy:
            await until(site.all_up)
        return site
