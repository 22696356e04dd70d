"""Asking a running node, through the socket in its proxy's folder.

A command sends one word on each connection, and the node answers in JSON: with a `Progress`, or its status.
"""

import asyncio
import contextlib
from pathlib import Path
from typing import Any, Literal, TypeVar

import msgspec
from msgspec import Struct

from protocol.errors import FogwardError

SOCKET_NAME = "node.sock"  # in the proxy's folder
ANSWER_SECONDS = 10.0

T = TypeVar("T")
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
    progress = await _ask(order, directory, Progress)
    if progress.fault is not None:
        raise FogwardError(progress.fault)
    return progress


async def ask_status(directory: Path) -> dict[str, Any]:
    return await _ask("status", directory, dict[str, Any])


async def _ask(word: str, directory: Path, kind: type[T]) -> T:
    path = directory / SOCKET_NAME
    try:
        async with asyncio.timeout(ANSWER_SECONDS):
            reader, writer = await asyncio.open_unix_connection(path)
            with contextlib.closing(writer):
                writer.write(f"{word}\n".encode())
                return msgspec.json.decode(await reader.read(), type=kind)
    except PermissionError:
        raise FogwardError(f"no permission to use {path}; run this as the node's user") from None
    except (OSError, msgspec.DecodeError):
        raise NodeAbsent(f"no node answers at {path}; start it, and try again") from None
