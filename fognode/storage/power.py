"""What outlasts a restart of a server's power: its fit, its sleeping draw, and what a wake takes."""

import asyncio
import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from fognode.estimation.power.fit import OCTAVES, PowerFit, are_sums
from fognode.estimation.power.readings import MOST_WATTS
from fognode.routing.state import RoutingState
from fognode.storage.files import file_of, read_or_warn
from protocol.errors import FogwardError
from protocol.runtime.stored import Stored, write_stored
from protocol.runtime.tasks import run_in_background

log = logging.getLogger("fognode")

POWER_FORMAT = 1
LEAST_SECONDS, MOST_SECONDS = 5.0, 300.0  # between writes, which wear a small board's flash memory

Amount = Annotated[float, Meta(ge=0, le=1e60)]
Watts = Annotated[float, Meta(ge=0, le=MOST_WATTS)]


class LearnedPower(Stored, frozen=True, kw_only=True):
    service: tuple[str, ...]  # its addresses. What was learned of another service is not used
    meter: str | None  # nor are the watts of another meter. This is its name, which has no password
    sums: Annotated[list[tuple[Amount, Amount, Amount, Amount, Amount, Amount]], Meta(max_length=OCTAVES)]
    sleep_w: Watts | None
    sleep_error: Watts
    wake_seconds: Annotated[float, Meta(ge=0, le=1e6)] | None
    wake_j: Annotated[float, Meta(ge=0, le=1e12)] | None

    def __post_init__(self) -> None:
        if not all(map(are_sums, self.sums)):
            raise ValueError("no readings have such sums")


class PowerFile:
    """It can all be learned again, so neither a damaged file nor a full disk stops anything."""

    def __init__(self, state_file: Path, service: str, state: RoutingState) -> None:
        self._path, self._state = file_of(state_file, "power", service), state
        self._written: LearnedPower | None = None
        self._is_failing = False

    def recall(self) -> None:
        """Once the meter has been named."""
        stored, model = read_or_warn(self._path, LearnedPower, POWER_FORMAT), self._state.own.power
        if stored is None or stored.service != self._state.stated.server_address:
            return
        cycle = model.cycle
        cycle.wake_seconds = stored.wake_seconds
        if stored.meter == model.meter:
            cycle.sleep_w, cycle.sleep_error, cycle.wake_j = stored.sleep_w, stored.sleep_error, stored.wake_j
            model.describe(self._state.own.latest.service_rate, self._state.own.unit)
            model.resume(PowerFit(stored.sums))

    def start(self, stack: AsyncExitStack) -> None:
        stack.push_async_callback(self.remember)
        run_in_background(stack, self._keep_remembering())

    async def _keep_remembering(self) -> None:
        """A young fit changes fastest."""
        while True:
            await asyncio.sleep(
                min(LEAST_SECONDS + self._state.own.power.curve.fit.seconds / 4, MOST_SECONDS)
            )
            await self.remember()

    async def remember(self) -> None:
        model = self._state.own.power
        if model.curve.line is None and model.cycle.wake_seconds is None:
            return
        learned = LearnedPower(
            format=POWER_FORMAT,
            service=self._state.stated.server_address,
            meter=model.meter,
            sums=model.curve.fit.sums,
            sleep_w=model.cycle.sleep_w,
            sleep_error=model.cycle.sleep_error,
            wake_seconds=model.cycle.wake_seconds,
            wake_j=model.cycle.wake_j,
        )
        try:
            if learned != self._written:
                await asyncio.to_thread(write_stored, self._path, learned)
            self._written, self._is_failing = learned, False
        except FogwardError as error:
            if not self._is_failing:
                log.warning("%s", error)
            self._is_failing = True
