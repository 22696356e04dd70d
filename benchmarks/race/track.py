"""A course on loopback: its services, the distances between them, and its users."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from aiohttp import ClientError, ClientSession, web

from benchmarks.race.courses import Course
from fognode.config.addresses import Address
from fognode.model.site import Site
from fogward.experiments.demo.service import HEALTH_PATH, DemoService
from fogward.experiments.demo.users import Call, Reply, send_all
from fogward.experiments.loadtest.distance import at_a_distance
from fogward.experiments.loadtest.processes import LOOPBACK, Child, free_address
from fogward.experiments.simulation.engine import paths_of
from fogward.experiments.simulation.events import Events
from fogward.experiments.simulation.servers import ServerKind, server_of
from fogward.experiments.simulation.workload import Workload

PATIENCE_SECONDS = 30.0


class RealTime(Events):
    def at(self, time: float, action: Callable[[Any, float], None], subject: Any) -> None:
        asyncio.get_running_loop().call_at(time, action, subject, time)


class LiveServer(DemoService):
    """One of the simulator's servers, behind HTTP and on the real clock. With no `site` it has no queue."""

    def __init__(self, site: Site | None, kind: ServerKind = "queue", seconds: float = 0.0) -> None:
        self.model = site and server_of(site, kind, RealTime(), lambda done, _: done.set())
        self.seconds, self.failing = seconds, False

    async def handle(self, request: web.BaseRequest) -> web.Response:
        if request.path == HEALTH_PATH:
            return web.Response()
        if self.failing:
            return web.Response(status=500)
        work, done = float(request.query["work"]), asyncio.Event()
        if self.model is None:
            await asyncio.sleep(work * self.seconds)
        else:
            self.model.take(done, work, asyncio.get_running_loop().time())
            await done.wait()
        return web.Response(text="done")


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


@dataclass
class Track:
    course: Course
    folder: Path
    servers: list[LiveServer]
    lanes: list[Lane]

    @classmethod
    async def lay(cls, course: Course, folder: Path, stack: AsyncExitStack) -> "Track":
        enter, anywhere, sites = stack.enter_async_context, Address(LOOPBACK, 0), course.scenario.sites
        cloud = await enter(LiveServer(None, seconds=course.cloud_work).serving(anywhere))
        servers, peers = [LiveServer(site, course.servers) for site in sites], [free_address() for _ in sites]
        lanes = [
            Lane(
                listen=free_address(),
                peer_listen=peer,
                service=await enter(server.serving(anywhere)),
                cloud=await enter(at_a_distance(cloud, site.cloud_rtt_ms / 1000 - course.cloud_work)),
                neighbours={
                    link.target: await enter(at_a_distance(peers[link.target], link.rtt))
                    for link in paths.links
                },
            )
            for site, server, peer, paths in zip(
                sites, servers, peers, paths_of(course.scenario), strict=True
            )
        ]
        return cls(course, folder, servers, lanes)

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

    async def run(self, workload: Workload) -> Finish:
        """A slowdown or a failure comes a third of the way through the measured time."""
        loop, replies = asyncio.get_running_loop(), list[Reply]()
        loop.call_later((2 * workload.warm_up + workload.end) / 3, self._upset)
        calls = (
            Call(due, site, f"http://{self.lanes[site].listen}/?work={work:.4f}")
            for due, site, work in workload.requests()
        )
        await send_all(calls, replies.append, PATIENCE_SECONDS)
        measured = [reply for reply in replies if reply.call.due >= workload.warm_up]
        times = 1000 * np.array([reply.seconds for reply in measured if reply.served_by is not None])
        late_ms = 1000 * np.mean([reply.late for reply in measured])
        return Finish(times.mean(), np.percentile(times, 99), 1 - len(times) / len(measured), late_ms)

    def _upset(self) -> None:
        server = self.servers[self.course.largest]
        server.failing = self.course.kind == "failure"
        if self.course.kind == "slowdown" and server.model is not None:
            server.model.service_time *= 5
