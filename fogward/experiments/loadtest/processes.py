"""The child processes of a load test, and the ports that they listen on."""

import asyncio
import contextlib
import itertools
import os
import secrets
import signal
import socket
from collections.abc import AsyncIterator, Sequence
from pathlib import Path

from fognode.config.addresses import Address
from protocol.errors import FogwardError

LOOPBACK = "127.0.0.1"
STOP_SECONDS = 5.0

# Below the range from which the kernel gives ports to outgoing connections, which would take ours.
_PORTS = range(10_000, 32_000)
_turns = itertools.count(secrets.randbelow(len(_PORTS)))
_claims: list[socket.socket] = []  # the UDP twin of each port, since its server may be slow to start
MOST_CLAIMS = 256


def free_address() -> Address:
    """A loopback port that nothing listens on, and that no recent call has given, in any process."""
    for _ in _PORTS:
        if len(_claims) >= MOST_CLAIMS:
            _claims.pop(0).close()
        address = Address(LOOPBACK, _PORTS[next(_turns) % len(_PORTS)])
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind((address.host, address.port))
            _claims.append(socket.socket(type=socket.SOCK_DGRAM))
            _claims[-1].bind((address.host, address.port))
            return address
    raise FogwardError(f"no loopback port from {_PORTS[0]} to {_PORTS[-1]} is free")


class Child:
    """A process and whatever it starts, with its output in a file."""

    def __init__(self, name: str, process: asyncio.subprocess.Process, log: Path) -> None:
        self.name, self.process, self.log = name, process, log

    def signal(self, number: int) -> None:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def check_alive(self) -> None:
        if self.process.returncode is not None:
            said = "\n".join(self.log.read_text(errors="replace").splitlines()[-10:])
            raise FogwardError(f"{self.name} ended with status {self.process.returncode}:\n{said}")


@contextlib.asynccontextmanager
async def child(name: str, command: Sequence[str], log: Path) -> AsyncIterator[Child]:
    with log.open("ab") as output:
        process = await asyncio.create_subprocess_exec(
            *command, stdin=asyncio.subprocess.DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
    started = Child(name, process, log)
    try:
        yield started
    finally:
        if process.returncode is None:
            started.signal(signal.SIGTERM)
            started.signal(signal.SIGCONT)
            try:
                await asyncio.wait_for(process.wait(), STOP_SECONDS)
            except TimeoutError:
                started.signal(signal.SIGKILL)
                await process.wait()
