"""Asking a running node, through the socket in its proxy's folder.

A command sends one word on each connection, and the node answers with a `Progress` in JSON.
"""

import asyncio
import contextlib
from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct

from protocol.errors import FogwardError

SOCKET_NAME = "node.sock"  # in the proxy's folder
ANSWER_SECONDS = 10.0

Order = Literal["look", "drain", "undo"]


class Progress(Struct, frozen=True, kw_only=True):
    drained: bool
    observing: bool
    elsewhere: list[str]  # what can take the server's work now
    running: int | None  # requests at the server; None while the proxy does not answer
    idle: bool  # it has none, none has come lately, and it waits for no session
    sessions: int = 0  # live ones that are waited for
    sessions_seconds: float = 0.0  # the longest that they still have
    sleep: dict[str, str] = {}  # the state of each service that has on_sleep. An older node gives none
    fault: str | None = None  # why the order was not carried out


class NodeAbsent(FogwardError):
    """No node answers on the socket."""


async def give(order: Order, directory: Path) -> Progress:
    path = directory / SOCKET_NAME
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            reader, writer = await asyncio.open_unix_connection(path)
            with contextlib.closing(writer):
                writer.write(f"{order}\n".encode())
                progress = msgspec.json.decode(await reader.read(), type=Progress)
    except PermissionError:
        raise FogwardError(f"no permission to use {path}; run this as the node's user") from None
    except (OSError, msgspec.DecodeError):
        raise NodeAbsent(f"no node answers at {path}; start it, and try again") from None
    if progress.fault is not None:
        raise FogwardError(progress.fault)
    return progress
