"""A course on loopback: its services, the distances between them, and its users."""

import asyncio
import hashlib
import json
import math
from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path
from random import Random
from typing import Any, NamedTuple

import numpy as np
from aiohttp import ClientError, ClientSession, web

from benchmarks.race.courses import CLASS_HEADER, Course
from fognode.config.addresses import Address
from fognode.model.kinds import Kind
from fognode.model.site import Site
from fogward.experiments.demo.service import HEALTH_PATH, DemoService
from fogward.experiments.demo.users import Call, Reply, send_all
from fogward.experiments.loadtest.distance import Uplink, at_a_distance
from fogward.experiments.loadtest.processes import LOOPBACK, Child, free_address
from fogward.experiments.simulation.events import Events
from fogward.experiments.simulation.paths import paths_of
from fogward.experiments.simulation.servers import LanguageModel, ServerKind, server_of
from fogward.experiments.simulation.workload import Detail, Prompt, Workload

PATIENCE_SECONDS = 30.0


class RealTime(Events):
    def at(self, time: float, action: Callable[[Any, float], None], subject: Any) -> None:
        asyncio.get_running_loop().call_at(time, action, subject, time)


class _Job(NamedTuple):
    started: asyncio.Event
    done: asyncio.Event


class LiveServer(DemoService):
    """One of the simulator's servers, behind HTTP and on the real clock. With no `site` it has no queue."""

    def __init__(self, site: Site | None, kind: ServerKind = "queue", seconds: float = 0.0) -> None:
        self.model = site and server_of(site, kind, RealTime(), lambda job, _: job.done.set())
        if isinstance(self.model, LanguageModel):
            self.model.started = lambda job, _: job.started.set()
        self.seconds, self.failing = seconds, False

    async def handle(self, request: web.BaseRequest) -> web.StreamResponse:
        if request.path == HEALTH_PATH:
            return web.Response()
        if self.failing:
            return web.Response(status=500)
        await request.read()
        work, job = float(request.query["work"]), _Job(asyncio.Event(), asyncio.Event())
        now = asyncio.get_running_loop().time()
        if self.model is None or not work:
            await asyncio.sleep(work * self.seconds)
        elif isinstance(self.model, LanguageModel):
            size, *prompt = map(int, request.query["prompt"].split("-"))
            self.model.ask(job, work, Detail(Kind("POST", request.path), size, Prompt(*prompt)), now)
            return await _stream(request, job)
        else:
            self.model.take(job, work, now)
            await job.done.wait()
        return web.Response(text="done")


async def _stream(request: web.BaseRequest, job: _Job) -> web.StreamResponse:
    response = web.StreamResponse(headers={"Content-Type": "text/event-stream"})
    with suppress(ConnectionError):  # the balancer may have given up on it
        await response.prepare(request)
        for event in job:
            await event.wait()
            await response.write(b"data: {}\n\n")
    return response


def _call(due: float, site: int, address: Address, work: float, detail: Detail | None) -> Call:
    """The query tells the server what the request takes. No balancer reads it."""
    path = detail.kind.path.replace("*", str(round(1e6 * due))) if detail else "/"
    url = f"http://{address}{path}?work={work:.4f}"
    if detail is None or detail.kind.method == "GET":
        return Call(due, site, url)
    if (prompt := detail.prompt) is None:
        return Call(due, site, url, body=bytes(detail.body_bytes))
    said = _text(-prompt.conversation, detail.body_bytes - prompt.instruction_bytes)
    parts = _text(prompt.instructions, prompt.instruction_bytes), said[:200], said[200:]
    messages = [
        {"role": role, "content": text}
        for role, text in zip(("system", "user", "assistant"), parts, strict=True)
    ]
    url += "&prompt=" + "-".join(map(str, (detail.body_bytes, *prompt)))
    return Call(due, site, url, body=json.dumps({"model": detail.kind.model, "messages": messages}).encode())


def _text(name: int, length: int) -> str:
    return hashlib.shake_128(str(name - 0.5).encode()).hexdigest(length // 2)


class Lane(NamedTuple):
    """One site's addresses. Those of the cloud and of its neighbours' proxies already carry the distance."""

    listen: Address
    peer_listen: Address
    service: Address
    cloud: Address
    neighbours: dict[int, Address]


class Finish(NamedTuple):
    mean_ms: float
    p99_ms: float
    errors: float  # as a share
    late_ms: float  # by which requests left on average
    first_byte_ms: float

    @classmethod
    def of(cls, replies: list[Reply]) -> "Finish":
        times = 1000 * np.array([reply.seconds for reply in replies if reply.served_by is not None])
        late_ms = 1000 * np.mean([reply.late for reply in replies])
        first_ms = 1000 * np.mean([reply.first_byte for reply in replies if reply.served_by is not None])
        return cls(times.mean(), np.percentile(times, 99), 1 - len(times) / len(replies), late_ms, first_ms)


@dataclass
class Track:
    course: Course
    folder: Path
    servers: list[LiveServer]
    lanes: list[Lane]
    uplink: float = math.inf  # bytes/s

    @classmethod
    async def lay(
        cls, course: Course, folder: Path, stack: AsyncExitStack, uplink: float = math.inf
    ) -> "Track":
        enter, anywhere, sites = stack.enter_async_context, Address(LOOPBACK, 0), course.scenario.sites
        cloud = await enter(LiveServer(None, seconds=course.cloud_work).serving(anywhere))
        servers, peers = [LiveServer(site, course.servers) for site in sites], [free_address() for _ in sites]
        lanes = [
            Lane(
                listen=free_address(),
                peer_listen=peer,
                service=await enter(server.serving(anywhere)),
                cloud=await enter(at_a_distance(cloud, site.cloud_rtt_ms / 1000 - course.cloud_work, line)),
                neighbours={
                    link.target: await enter(at_a_distance(peers[link.target], link.rtt, line))
                    for link in paths.links
                },
            )
            for site, server, peer, paths, line in zip(
                sites, servers, peers, paths_of(course.scenario), [Uplink(uplink) for _ in sites], strict=True
            )
        ]
        return cls(course, folder, servers, lanes, uplink)

    async def wait_until_serving(self, children: list[Child]) -> None:
        waiting = [address for lane in self.lanes for address in (lane.peer_listen, lane.listen)]
        async with asyncio.timeout(120), ClientSession() as session:
            while waiting:
                for each in children:
                    each.check_alive()
                with suppress(ClientError):
                    async with session.get(f"http://{waiting[0]}{HEALTH_PATH}") as response:
                        del waiting[: response.ok]
                await asyncio.sleep(0.1)

    async def run(self, workload: Workload) -> list[Reply]:
        """The measured replies. A slowdown or a failure comes a third of the way through their time."""
        loop, replies = asyncio.get_running_loop(), list[Reply]()
        loop.call_later((2 * workload.warm_up + workload.end) / 3, self._upset)
        requests = zip(workload.requests(), chain(workload.details, repeat(None)), strict=False)
        calls: Iterable[Call] = (
            _call(due, site, self.lanes[site].listen, work, detail) for (due, site, work), detail in requests
        )
        if classes := [{CLASS_HEADER: name} for name in self.course.deadlines]:
            random = Random(self.course.seed)
            calls = (call._replace(headers=random.choice(classes)) for call in calls)
        await send_all(calls, replies.append, PATIENCE_SECONDS)
        return [
            reply
            for reply in replies
            if reply.call.due >= workload.warm_up and not reply.call.url.endswith("work=0.0000")
        ]

    def _upset(self) -> None:
        server = self.servers[self.course.largest]
        server.failing = self.course.kind == "failure"
        if self.course.kind == "slowdown" and server.model is not None:
            server.model.service_time *= 5
