"""The driver for HAProxy 2.6 and later. Only a new static configuration reloads it."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from fognode.config.proxy import StaticConfig
from fognode.haproxy import names
from fognode.haproxy.names import Namespace, namespaces
from fognode.haproxy.render.bindings import map_lines
from fognode.haproxy.render.configuration import carrying, configuration, fingerprint, variables
from fognode.haproxy.render.servers import Resolved, backends_with_slots
from fognode.haproxy.runtime import counters, dns, process
from fognode.haproxy.runtime.feed import Feed
from fognode.haproxy.runtime.files import NO_SERVER_STATE, prepare, write_files, write_map, write_static_maps
from fognode.haproxy.runtime.preflight import check_files, check_ports
from fognode.haproxy.runtime.process import ProxyError
from fognode.haproxy.runtime.samples import SampleReader
from fognode.haproxy.runtime.sessions import SessionKeeper
from fognode.haproxy.runtime.stats import stats_of, wanted_variables
from fognode.haproxy.runtime.status import QUESTION, Status, read_status, read_variables
from fognode.model.measurements import Answer, Sample, Stats, Timing
from fognode.routing.runtime_config import RuntimeConfig
from protocol.errors import InputError
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

LEASE_SECONDS = 12.0  # for which HAProxy keeps to an ejection after its node was last heard from
RELOAD_SECONDS = 10.0
PER_COMMAND = 100  # entries or variables; a command must fit in one of HAProxy's buffers
THIN_SHARE = 1 / 8  # of requests reported, under which the feed is read less often
BUSY_REQUESTS = 3  # a server is busy, and not dead, for this many times as long as its last request took

_DRAFT_NAME = "next.cfg"


class HAProxy:
    """It runs the static `config`. Runtime configurations and stats are of each service in turn."""

    def __init__(self, static: StaticConfig, lease_seconds: float = LEASE_SECONDS) -> None:
        self.on_sample: Callable[[Sample], None] = lambda sample: None  # each request that is reported
        self.on_timing: Callable[[Timing], None] = lambda timing: None  # each of those that is a user's
        self.on_access: Callable[[str], None] = lambda line: None
        self._lease_seconds = lease_seconds
        self._socket = static.directory / names.SOCKET_NAME
        self._born_us = time.time_ns() // 1000
        self._counters = counters.Counters(self._born_us)
        rings = {names.SAMPLES: self._take_line, names.ACCESS: lambda line: self.on_access(line)}
        self.sessions = SessionKeeper(static.directory)
        self._feed = Feed(static.directory, rings, self._counters.read, self.sessions.take_over)
        self._run = ""
        self._applied: tuple[tuple[RuntimeConfig, ...], float] = (), 0.0
        self._resolver = dns.Resolver()
        self._adopt(static)

    def prepare(self, *runtime: RuntimeConfig) -> None:
        prepare(self.config, *runtime)

    async def save(self, *runtime: RuntimeConfig) -> None:
        """Have it start with these next time."""
        await asyncio.to_thread(write_map, self.config, runtime)

    def close(self) -> None:
        self._feed.close()
        self.sessions.close()

    async def read(self) -> list[Stats]:
        """Call it about once a second, and before any `enforce`."""
        status = await self._status()
        if not status.is_current:
            raise ProxyError(
                f"HAProxy at {self._socket} does not run the configuration that Fogward wrote; reload it"
            )
        if status.variables["started"] != self._run:
            self._run, self._applied, self._resolver = status.variables["started"], ((), 0.0), dns.Resolver()
        self._feed.follow(status.pid, int(self._run) >= self._born_us)
        self._counters.read(await process.ask(self._socket, ";".join(counters.QUESTIONS)))
        found, earlier = self._resolver.poll(self.config), await self._feed.left_behind(status.pid)
        for old in earlier:
            self.sessions.follow(old.pid)
        await self.sessions.read()
        each_stats = []
        for ns, samples in zip(namespaces(self.config), self._samples, strict=True):
            for command in [*_tend(ns, status, samples), *dns.commands(ns, status, found)]:
                await process.ask(self._socket, command)
            present = sum(each.backend(ns.server).present for each in (status, *earlier))
            each_stats.append(stats_of(ns, status, await self._variables(wanted_variables(ns)), present))
        return each_stats

    def live_sessions(self) -> list[int]:
        """At this site's server, as `read` last found them."""
        return [self.sessions.live[ns.prefix] for ns in namespaces(self.config)]

    def answered(self) -> Mapping[Answer, int]:
        """The users' requests that `read` has found to have ended, since this was last called."""
        return self._counters.take()

    async def enforce(self, *runtime: RuntimeConfig) -> None:
        """A request sees the old configuration or the new, never a mixture."""
        clock = time.time()
        last, applied_at = self._applied
        if runtime == last and 0 <= clock - applied_at < self._lease_seconds / 4:
            return
        lines = map_lines(self.config, runtime, clock + self._lease_seconds)
        try:
            await self._replace_map(lines)
        except ProxyError:  # a reload between two commands loses the draft
            await self._replace_map(lines)
        if sizes := ";".join(_room_sizes(self.config, runtime)):
            await process.ask(self._socket, sizes)
        self._applied = runtime, clock
        self._feed.thinned = all(own.sampled_here < THIN_SHARE for own in runtime)

    async def _replace_map(self, lines: list[str]) -> None:
        answer = await process.ask(self._socket, f"prepare map {names.MAP_NAME}")
        if (created := re.fullmatch(r"New version created: (\d+)", answer)) is None:
            raise ProxyError(f"HAProxy refused a new map: {answer}")
        draft = f"@{created[1]} {names.MAP_NAME}"
        for command in (
            *(f"add map {draft} <<\n{''.join(part)}" for part in _parts(lines)),
            f"commit map {draft}",
        ):
            if answer := await process.ask(self._socket, command):
                raise ProxyError(f"HAProxy refused a new map: {answer}")

    async def reconfigure(self, static: StaticConfig, *runtime: RuntimeConfig) -> None:
        """Raises InputError if `static` is at fault. HAProxy then runs on as it was."""
        await asyncio.to_thread(check_files, static)
        mark, status = await asyncio.to_thread(fingerprint, static), await self._status()
        if status.variables.get("configuration") == mark:
            self._adopt(static)
            return
        check_ports(static, self.config)
        held = {name: ips for name, ips in dns.in_use(static, status).items() if any(ips)}
        resolved: Resolved = {**await asyncio.to_thread(dns.look_up, dns.names_in(static) - {*held}), **held}
        draft = await asyncio.to_thread(configuration, static, mark, resolved)
        await asyncio.to_thread(write_static_maps, static)
        await asyncio.to_thread(write_files, static, {_DRAFT_NAME: draft})
        if objections := await process.objections(static.directory / _DRAFT_NAME):
            raise InputError(f"HAProxy refuses the new configuration: {objections}")
        await asyncio.to_thread(write_map, static, runtime, time.time() + self._lease_seconds)
        carried = await self._variables(variables(static)) if status.is_current else {}
        texts = {
            names.SERVER_STATE_NAME: await process.ask(self._socket, "show servers state") + "\n",
            names.CONFIGURATION_NAME: carrying(draft, carried),
        }
        try:
            await asyncio.to_thread(write_files, static, texts)
            await self.sessions.read(at_once=True)
            await self.sessions.save()
            await process.reload(static.directory, status.pid)
            await self._wait_for(mark)
            self.sessions.follow(status.pid)
            self._applied = (), 0.0  # the new worker has the map of the file
        finally:
            # What is carried over now would be stale at a later start.
            fresh = {names.SERVER_STATE_NAME: NO_SERVER_STATE, names.CONFIGURATION_NAME: draft}
            await asyncio.to_thread(write_files, static, fresh)
        self._adopt(static)
        log.info("reloaded HAProxy")

    async def reconfigure_stopped(self, static: StaticConfig, *runtime: RuntimeConfig) -> None:
        await asyncio.to_thread(prepare, static, *runtime)
        self._adopt(static)

    def _adopt(self, static: StaticConfig) -> None:
        self.config, self._samples = static, [SampleReader(ns) for ns in namespaces(static)]
        self._readers = {backend: reader for reader in self._samples for backend in reader.backends}
        self._counters.add_names(static)

    def _take_line(self, line: str) -> None:
        """Each line starts with its backend."""
        reader = self._readers.get(line.partition(" ")[0].partition(".")[0])
        sample, timing = reader.read(line, now()) if reader else (None, None)
        if sample is not None:
            self.on_sample(sample)
        if timing is not None:
            self.on_timing(timing)

    async def _status(self) -> Status:
        return read_status(await process.ask(self._socket, QUESTION))

    async def _variables(self, wanted: list[str]) -> dict[str, str]:
        found: dict[str, str] = {}
        for part in _parts([f"get var proc.{name};" for name in wanted]):
            found |= read_variables(await process.ask(self._socket, "".join(part)))
        return found

    async def _wait_for(self, mark: str) -> None:
        until = now() + RELOAD_SECONDS
        while now() < until:
            await asyncio.sleep(0.05)
            with contextlib.suppress(ProxyError):
                if await self._variables(["configuration"]) == {"configuration": mark}:
                    return
        raise ProxyError("HAProxy did not take the new configuration, and runs on with the old; see its log")


def _room_sizes(static: StaticConfig, runtime: Sequence[RuntimeConfig]) -> Iterator[str]:
    """A proxy of an earlier release has no waiting room, and says so to no harm."""
    for ns, config in zip(namespaces(static), runtime, strict=True):
        if ns.service.server and config.room:
            yield f"set maxconn server {ns.held}/{names.WAITING_ROOM} {config.room.size}"


def _tend(ns: Namespace, status: Status, samples: SampleReader) -> Iterator[str]:
    """Tell busy from dead, which to a health check both look like silence."""
    for server in status.backend(ns.server).servers:
        if server.timed_out and server.present and (last := samples.last_served.get(server.name)):
            at, seconds = last
            if now() < at + BUSY_REQUESTS * seconds + ns.service.health.timeout_ms / 1000:
                yield f"set server {ns.server}/{server.name} health up"
    # A neighbour that drains still answers, and one that stops refuses. Only a dead one says nothing.
    for neighbour in ns.site.neighbours:
        for server in status.backend(ns.backend(neighbour)).servers:
            if server.timed_out and not server.up:
                yield ";".join(
                    f"shutdown sessions server {b}/{server.name}" for b in backends_with_slots(ns, neighbour)
                )


def _parts(items: list[str]) -> list[list[str]]:
    return [items[start : start + PER_COMMAND] for start in range(0, len(items), PER_COMMAND)]
