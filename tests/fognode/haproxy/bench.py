"""Real HAProxy processes in front of services that a test can watch and hold."""

import asyncio
import contextlib
import dataclasses
import re
import signal
from collections import Counter
from pathlib import Path

import aiohttp
from aiohttp import web
from msgspec import structs

from fognode.config.proxy import ProxyTable, static_config, with_service
from fognode.haproxy.names import SERVED_BY_HEADER, SOCKET_NAME, namespaces
from fognode.haproxy.runtime.driver import HAProxy
from fognode.haproxy.runtime.process import ProxyError, ask, haproxy_command
from fognode.model.capacity import Curve
from fognode.model.measurements import name_of
from fognode.routing.runtime_config import Link, RuntimeConfig
from fogward.experiments.loadtest.processes import child, free_address

HEALTH_PATH = "/healthz"

# Whole seconds, so that the time a test takes is small beside every price.
OPEN = RuntimeConfig(cost=Curve(10, 10), cloud=1000)


def rules(**changes):
    return structs.replace(OPEN, **changes)


def forwarding(to):
    """RuntimeConfig under which a neighbour is the first choice, and the cloud the second."""
    return rules(cost=None, links={to: Link(1, on_wire=1000)})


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
    """Answers with its name. /hold waits for `release`, /stream does so in mid-body, /status/N gives N.

    Any path under /late/ gives its headers at once, and its body at `release`.
    """

    def __init__(self, name, log):
        self.name, self.log, self.address = name, log, free_address()
        self.release, self.left, self.headers = asyncio.Event(), asyncio.Event(), None
        self.status, self.health, self.answers_checks = 200, 200, asyncio.Event()
        self.answers_checks.set()
        self.hangs_up, self.reply_headers = False, {}
        self.body = None  # in place of its name
        self.heard = []  # the path and headers of every request, checks too

    async def handle(self, request):
        self.heard.append((request.raw_path, request.headers))
        if request.path.endswith(HEALTH_PATH):
            await self.answers_checks.wait()
            return web.Response(status=self.health if request.method == "GET" else 405)
        self.headers = request.headers
        if request.path == "/socket":
            socket = web.WebSocketResponse()
            await socket.prepare(request)
            async for message in socket:
                await socket.send_str(message.data)
            return socket
        self.log.append((self.name, request.method))
        await request.content.read()
        if request.path == "/break" or self.hangs_up:
            request.transport.abort()
        response = web.Response(
            text=self.body or self.name,
            status=int(request.path.partition("/status/")[2] or self.status),
            headers=self.reply_headers,
        )
        if request.path.startswith("/late/"):
            response = web.StreamResponse()
            await response.prepare(request)
            await self.release.wait()
            await response.write(self.name.encode())
        if request.path == "/stream":
            response = web.StreamResponse()
            await response.prepare(request)
            await response.write((self.body or self.name).encode())
        if request.path in ("/hold", "/stream"):
            try:
                await self.release.wait()
            except asyncio.CancelledError:
                self.left.set()
                raise
        return response

    async def start(self, tls=None):
        self.runner = web.ServerRunner(
            web.Server(self.handle, handler_cancellation=True), shutdown_timeout=0.01
        )
        await self.runner.setup()
        if self.address.unix:
            return await web.UnixSite(self.runner, self.address.host).start()
        return await web.TCPSite(self.runner, self.address.host, self.address.port, ssl_context=tls).start()

    async def stop(self):
        self.release.set()
        self.answers_checks.set()
        await self.runner.cleanup()


class Site:
    """A proxy and its driver, under rules that the test chooses."""

    def __init__(self, bench, static, service):
        self.bench, self.static, self.service = bench, static, service
        self.ns = namespaces(static)[0]
        self.driver, self.samples, self.rules = HAProxy(static), [], OPEN
        self.driver.on_sample = self.samples.append
        self.timings, self.lines, self.answered = [], [], Counter()
        self.driver.on_timing, self.driver.on_access = self.timings.append, self.lines.append
        self._steering = asyncio.Lock()
        bench.stack.callback(self.driver.close)

    async def launch(self):
        command = haproxy_command(self.static.directory)
        log = self.static.directory / "log"
        self.proxy = await self.bench.stack.enter_async_context(child("HAProxy", command, log))

    async def read(self):
        """Do what a node does each second."""
        async with self._steering:
            [self.stats] = await self.driver.read()
            await self.driver.enforce(self.rules)
            return self.stats

    async def counts(self):
        """Of users' requests so far, by destination and the first digit of the status."""
        await until(self.read)
        self.answered.update(self.driver.answered())
        return {(name_of(answer.destination), answer.code): n for answer, n in self.answered.items()}

    async def follow(self, wanted):
        self.rules = wanted
        await until(lambda: self.proxy.check_alive() or self.read())
        assert "parsing [" not in (said := self.proxy.log.read_text()), said

    def attend(self):
        async def steer():
            while True:
                await until(self.read, 600)
                await asyncio.sleep(0.1)

        self.attending = asyncio.create_task(steer())
        self.bench.stack.push_async_callback(_abandon, self.attending)

    async def ask(self, command):
        return await ask(self.static.directory / SOCKET_NAME, command)

    async def all_up(self):
        stats = await self.read()
        return stats.up == stats.sent.keys()

    async def loses(self, destination):
        await until(lambda: destination not in self.stats.up)

    async def sample_of(self, request):
        """The first that is reported after `request` begins."""
        seen = len(self.samples)
        await request
        await until(lambda: len(self.samples) > seen)
        return self.samples[seen]

    async def call(self, path="/", method="GET", *, as_neighbour=False, **options):
        """Who served a request, or its status if it failed."""
        address = self.static.peer_listen if as_neighbour else self.static.listen
        async with self.bench.session.request(method, f"http://{address}{path}", **options) as response:
            self.headers = response.headers
            await response.read()
            return response.headers.get(SERVED_BY_HEADER) if response.ok else response.status

    async def breaks(self, method="POST", **options):
        """Whether a request fails when the service drops it. From 3.0, HAProxy may drop its user likewise."""
        try:
            return await self.call("/break", method, **options) == 502
        except aiohttp.ServerDisconnectedError:
            return True

    async def hold(self, method="GET", path="/hold", **options):
        """Leave a request open at a service. Returns that service's name, and the task that awaits it."""
        log = self.bench.log
        before, task = len(log), asyncio.create_task(self.call(path, method, **options))
        self.bench.stack.push_async_callback(_abandon, task)
        await until(lambda: len(log) > before)
        return log[before][0], task


async def pair(bench, **table):
    """`centre`, which sends all that it can to `docks`."""
    docks = await bench.site("docks")
    return await bench.site("centre", forwarding("docks"), [docks], **table), docks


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

    async def service(self, name, tls=None, address=None):
        service = Service(name, self.log)
        service.address = address or service.address
        await service.start(tls)
        self.stack.push_async_callback(service.stop)
        return service

    async def wire(self, name, neighbours=(), senders=("centre", "docks"), **table):
        """A site whose proxy has yet to start. `neighbours` are sites, or names with addresses."""
        service, self.sites = await self.service(name), self.sites + 1
        if not isinstance(neighbours, dict):
            neighbours = {other.static.id: str(other.static.peer_listen) for other in neighbours}
        usual = {
            "listen": str(free_address()),
            "peer_listen": str(free_address()),
            "service": str(service.address),
            "cloud": str(self.cloud.address),
            "directory": str(self.sites),
            "health_path": HEALTH_PATH,
            "health_timeout_ms": 20_000,
            "timeout_ms": 200_000,
        }
        proxy, file = ProxyTable(**usual | table), self.folder / "node.toml"
        return Site(
            self, with_service(static_config(proxy, name, neighbours, file, senders), proxy, file), service
        )

    async def site(self, name, wanted=OPEN, neighbours=(), *, healthy=True, **table):
        site = await self.wire(name, neighbours, **table)
        site.driver.prepare(OPEN)
        await site.launch()
        await site.follow(wanted)
        site.attend()
        if healthy:
            await until(site.all_up)
        return site
