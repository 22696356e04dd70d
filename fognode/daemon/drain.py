"""Taking a site's server out of use: the mark that outlasts a restart, and the socket of `fogward drain`."""

import asyncio
import contextlib
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from pathlib import Path

import msgspec

from fognode.connection.orders import ANSWER_SECONDS, SOCKET_NAME, Progress
from fognode.daemon.service import Service
from fognode.model.measurements import Tier
from fognode.telemetry.events import title_of
from protocol.runtime.files import write_atomically
from protocol.runtime.tasks import off_loop
from protocol.runtime.timer import now

QUIET_SECONDS = 1.5  # with no request, after which every neighbour has heard of a drain and acted on it


class DrainSocket:
    """`on_change` is called once the mark has been stored or removed. `view` is for `fogward status`."""

    def __init__(
        self,
        directory: Path,
        mark: Path,
        services: Sequence[Service],
        on_change: Callable[[bool], None],
        view: Callable[[], object],
    ) -> None:
        self._path, self._mark = directory / SOCKET_NAME, mark
        self._states, self._on_change = [own.state for own in services], on_change
        self._services, self._view = services, view
        self._one_at_a_time, self._ordered_at = asyncio.Lock(), now()

    async def start(self, stack: AsyncExitStack) -> None:
        stack.callback((await asyncio.start_unix_server(self._answer, self._path)).close)
        self._path.chmod(0o660)

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
            order, fault = (await asyncio.wait_for(reader.readline(), ANSWER_SECONDS)).strip(), None
            if order in (b"drain", b"undo"):
                fault = await self._store(order == b"drain")
            writer.write(msgspec.json.encode(self._view() if order == b"status" else self._progress(fault)))
            await writer.drain()

    async def _store(self, drained: bool) -> str | None:
        async with self._one_at_a_time:
            try:
                if drained:
                    await off_loop(write_atomically, self._mark, "`fogward drain --undo` removes this file\n")
                else:
                    await off_loop(self._mark.unlink, True)
            except OSError as error:
                return f"the node cannot change {self._mark}: {error.strerror}; nothing was changed"
            if drained != self._states[0].is_drained:
                self._ordered_at = now()
                self._on_change(drained)
        return None

    def _progress(self, fault: str | None) -> Progress:
        """Of the services with a server here. Their work has somewhere to go only if that of each has."""
        states = [own for own in self._states if own.stated.has_service] or self._states
        places = [{title_of(to, own) for to in own.usable - own.ejected - {Tier.LOCAL}} for own in states]
        running = [own.stats.present for own in states if own.stats]
        waiting = [own.farewell for own in self._services if own.farewell.awaited]
        is_quiet = all(own.read_at >= max(own.in_use_at, self._ordered_at) + QUIET_SECONDS for own in states)
        return Progress(
            drained=states[0].is_drained,
            observing=any(own.stated.observes for own in states),
            elsewhere=sorted(set().union(*places)) if all(places) else [],
            running=sum(running) if running else None,
            idle=is_quiet and not waiting,
            sessions=sum(own.awaited for own in waiting),
            sessions_seconds=max([0.0, *(own.ends_at - now() for own in waiting)]),
            sleep={own.name: own.sleep.machine.state for own in self._services if own.sleep},
            fault=fault,
        )
