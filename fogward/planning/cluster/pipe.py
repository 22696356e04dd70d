"""The private connection between the launcher and each process. Closing it tells the process to end."""

import asyncio
import socket
from typing import Any

import msgpack
import msgspec

# What the launcher asks the spawner to start, as the byte that goes with the new process's end of its pipe.
COORDINATOR, NODES = b"c", b"n"


class Pulse(msgspec.Struct, frozen=True):
    """The coordinator's regular word to the launcher: the solve's step, and the nodes that it waits for."""

    step: int | None = None
    awaited: int = 0
    first_awaited: tuple[str, ...] = ()


class Pipe:
    """A stream of msgpack values over one end of a socket pair."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self._unpacker = msgpack.Unpacker(max_buffer_size=0, read_size=2**14)

    def send(self, *values: object) -> None:
        # A scenario built in Python may hold NumPy's numbers.
        self.connection.sendall(msgspec.msgpack.encode(values, enc_hook=lambda number: number.item()))

    def read(self) -> list[list[Any]]:
        """Wait for data, and give what it completes. Raises EOFError once the other end is gone."""
        try:
            data = self.connection.recv(2**16)
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        self._unpacker.feed(data)
        return list(self._unpacker)

    def receive(self) -> list[Any]:
        """The one value that a process gets before it starts work."""
        while not (values := self.read()):
            pass
        return values[0]

    async def closed(self) -> None:
        gone = asyncio.Event()
        asyncio.get_running_loop().add_reader(self.connection, gone.set)
        await gone.wait()
