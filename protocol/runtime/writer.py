"""Storing a daemon's state in the background, so that a slow, full or absent store stops nothing else."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

from protocol.errors import FogwardError

log = logging.getLogger("fogward")

T = TypeVar("T")

RETRY_SECONDS = 1.0
STALL_SECONDS = 2.0


class Writer(Generic[T]):
    """Writes the latest value that it was given, one write at a time, and tries until that succeeds.

    `on_stored` is called only when no later value waits. `trouble` says why a write has failed or
    stalled, and is logged once, with `meanwhile`: what the daemon does without it.
    """

    def __init__(
        self, write: Callable[[T], Awaitable[None]], on_stored: Callable[[T], None], meanwhile: str
    ) -> None:
        self.trouble: str | None = None
        self._write, self._on_stored, self._meanwhile = write, on_stored, meanwhile
        self._waiting: T | None = None
        self._task: asyncio.Task[None] | None = None

    def submit(self, value: T) -> None:
        self._waiting = value
        if self._task is None:
            self._task = asyncio.create_task(self._work())
            self._task.add_done_callback(lambda ended: ended.cancelled() or ended.result())

    def close(self) -> None:
        if self._task is not None:
            self._task.cancel()

    async def _work(self) -> None:
        while (value := self._waiting) is not None:
            if not await self._try(value):
                await asyncio.sleep(RETRY_SECONDS)
            elif value is self._waiting:
                self._waiting = None
                self._on_stored(value)
        self._task = None

    async def _try(self, value: T) -> bool:
        stalled = f"storing the state has taken over {STALL_SECONDS:g} s"
        warning = asyncio.get_running_loop().call_later(
            STALL_SECONDS, lambda: self._report(self.trouble or stalled)
        )
        try:
            await self._write(value)
        except FogwardError as error:
            self._report(str(error))
            return False
        finally:
            warning.cancel()
        if self.trouble is not None:
            self.trouble = None
            log.info("the state is being stored again")
        return True

    def _report(self, trouble: str) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            log.error("%s; %s", trouble, self._meanwhile)
