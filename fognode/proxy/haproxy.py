"""The driver for HAProxy 2.6 and later, which it steers through the runtime socket and never reloads."""

import asyncio
import logging
import os
import re
import shutil
import socket
import time
from pathlib import Path

from fognode.proxy import program
from fognode.proxy.configuration import CONFIGURATION_NAME, SOCKET_NAME, configuration, fingerprint, servers
from fognode.proxy.driver import ProxyError, Reading
from fognode.proxy.rules import Rules
from fognode.proxy.settings import Address, Wiring
from protocol.errors import FogwardError
from protocol.files import write_atomically

log = logging.getLogger(__name__)

LEASE_SECONDS = 12.0  # how long HAProxy goes on using neighbours after its node was last heard from
LOOKUP_SECONDS = 5.0
ANSWER_SECONDS = 5.0
ENTRIES_PER_COMMAND = 100  # a command must fit in one of HAProxy's buffers

_VARIABLES = ("configuration", "started", *program.COUNTERS)
_SHOWN = ("servers state local", "servers state cloud", "stat local 4 -1", "stat for_neighbours 4 -1")
_READ = ";".join([*(f"get var proc.{name}" for name in _VARIABLES), *(f"show {what}" for what in _SHOWN)])
_UP = re.compile(r"^\d+ (\w+) \d+ (\w+) \S+ 2 ", re.MULTILINE)
_PRESENT = re.compile(r"^\w+,(?:service|again),\d*,\d*,(\d+),", re.MULTILINE)


def find_haproxy() -> str:
    """The executable, which Debian keeps outside an ordinary user's PATH."""
    found = shutil.which("haproxy", path=f"{os.environ.get('PATH', '')}:/usr/sbin:/usr/local/sbin")
    if found is None:
        raise FogwardError(
            "HAProxy is not installed; install version 2.6 or later, "
            "on Debian or Ubuntu with: sudo apt-get install haproxy"
        )
    return found


def haproxy_command(directory: Path) -> list[str]:
    """Runs in the foreground. SIGUSR2 reloads it without losing a request."""
    return [find_haproxy(), "-W", "-db", "-f", str(directory / CONFIGURATION_NAME)]


async def ask(path: Path, command: str) -> str:
    """The answer to one line of the runtime API."""
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            reader, writer = await asyncio.open_unix_connection(path)
            try:
                writer.write(command.encode() + b"\n")
                return (await reader.read()).decode(errors="replace").strip()
            finally:
                writer.close()
    except OSError as error:
        raise ProxyError(
            f"HAProxy does not answer at {path} ({error.strerror or 'timed out'}); "
            "start it with `fogward proxy --config node.toml`"
        ) from None


class HAProxy:
    """See `fognode.proxy.driver.Driver`."""

    def __init__(self, wiring: Wiring, lease_seconds: float = LEASE_SECONDS) -> None:
        self._wiring, self._lease_seconds = wiring, lease_seconds
        self._socket = wiring.directory / SOCKET_NAME
        self._fingerprint = fingerprint(wiring)
        self._named = {server: address for server, address in servers(wiring).items() if address.is_name}
        self._run = ""
        self._applied: Rules | None = None
        self._applied_at = 0.0
        self._lookup: asyncio.Future[dict[Address, str]] | None = None
        self._looked_up_at = -LOOKUP_SECONDS
        self._told: dict[str, str] = {}

    def prepare(self, rules: Rules) -> None:
        directory = self._wiring.directory
        directory.mkdir(mode=0o750, parents=True, exist_ok=True)
        write_atomically(directory / program.MAP_NAME, "".join(_map_lines(rules, expires=0)))
        write_atomically(directory / CONFIGURATION_NAME, configuration(self._wiring))

    async def enforce(self, rules: Rules) -> Reading:
        answer = await ask(self._socket, _READ)
        values = dict(re.findall(r"proc\.(\w+): type=\w+ value=<(.*)>", answer))
        if len(values) < len(_VARIABLES):
            raise ProxyError(f"HAProxy at {self._socket} does not run the configuration that Fogward wrote")
        if values["started"] != self._run:
            self._run, self._applied, self._told = values["started"], None, {}
            if values["configuration"] != self._fingerprint:
                log.warning("HAProxy runs an older haproxy.cfg; reload it (SIGUSR2) to use the new addresses")
        now = time.time()
        if rules != self._applied or not 0 <= now - self._applied_at < self._lease_seconds / 4:
            await self._replace_map(_map_lines(rules, now + self._lease_seconds))
            self._applied, self._applied_at = rules, now
        await self._follow_names()
        arrivals, served, busy = (int(values[name]) for name in program.COUNTERS)
        up, present = _UP.findall(answer), sum(map(int, _PRESENT.findall(answer)))
        service_up, cloud_up = ("local", "service") in up, ("cloud", "cloud") in up
        return Reading(self._run, arrivals, served, busy / program.NANO, service_up, cloud_up, present)

    async def _replace_map(self, lines: list[str]) -> None:
        """A request sees the old rules or the new, never a mixture."""
        answer = await ask(self._socket, f"prepare map {program.MAP_NAME}")
        created = re.fullmatch(r"New version created: (\d+)", answer)
        if created is None:
            raise ProxyError(f"HAProxy refused new rules: {answer}")
        draft = f"@{created[1]} {program.MAP_NAME}"
        commands = [
            f"add map {draft} <<\n{''.join(lines[start : start + ENTRIES_PER_COMMAND])}"
            for start in range(0, len(lines), ENTRIES_PER_COMMAND)
        ]
        for command in (*commands, f"commit map {draft}"):
            if answer := await ask(self._socket, command):
                raise ProxyError(f"HAProxy refused new rules: {answer}")

    async def _follow_names(self) -> None:
        """HAProxy looks names up only as it starts. A slow resolver must not hold up the rules."""
        if self._lookup is not None and self._lookup.done():
            found, self._lookup = self._lookup.result(), None
            for server, address in self._named.items():
                if address in found and self._told.get(server) != found[address]:
                    await ask(self._socket, f"set server {server} addr {found[address]}")
                    self._told[server] = found[address]
        if self._named and self._lookup is None and time.monotonic() - self._looked_up_at >= LOOKUP_SECONDS:
            self._looked_up_at = time.monotonic()
            self._lookup = asyncio.get_running_loop().run_in_executor(None, _look_up, {*self._named.values()})


def _map_lines(rules: Rules, expires: float) -> list[str]:
    return [f"{key} {value}\n" for key, value in program.map_entries(rules, expires).items()]


def _look_up(addresses: set[Address]) -> dict[Address, str]:
    """One address for each name that has any: the same one each time, and IPv4 where there is a choice."""
    found = {}
    for address in addresses:
        try:
            answers = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        except OSError:
            continue
        found[address] = min((family, str(place[0])) for family, _, _, _, place in answers)[1]
    return found
