"""A service's `SleepController`, which comes and goes with the two commands in node.toml."""

import asyncio
from collections.abc import Callable
from contextlib import AsyncExitStack

from fognode.energy.controller import Situation, SleepController, SleepSettings
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now


class Switchboard:
    """When the commands are removed, the old `on_wake` runs once more if the server is asleep."""

    def __init__(self, situation: Callable[[], Situation], on_change: Callable[[], None]) -> None:
        self.controller: SleepController | None = None
        self._situation, self._on_change = situation, on_change
        self._settings: SleepSettings | None = None
        self._given, self._removed = asyncio.Event(), asyncio.Event()

    def configure(self, settings: SleepSettings | None, is_up: bool = False) -> None:
        """A server that `is_up` is not shut for a first check."""
        self._settings = settings
        if settings is None:
            if self.controller is not None:
                self._removed.set()
        elif self.controller is None:
            self.controller = SleepController(settings, self._situation, self._on_change)
            if is_up:
                self.controller.machine.finish(True, now())
            self._given.set()
        else:
            self.controller.reconfigure(settings)

    def start(self, stack: AsyncExitStack) -> None:
        stack.push_async_callback(self._stop)
        run_in_background(stack, self._follow())

    async def _stop(self) -> None:
        if self.controller is not None:
            await self.controller.leave_awake()

    async def _follow(self) -> None:
        while True:
            await self._given.wait()
            assert self.controller is not None
            async with AsyncExitStack() as stack:
                run_in_background(stack, self.controller.follow())
                await self._removed.wait()
            await self.controller.leave_awake(even_if_unusable=True)
            self.controller = None
            self._given.clear()
            self._removed.clear()
            self.configure(self._settings)
            self._on_change()
