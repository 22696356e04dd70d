"""The part of the node daemon that reads a server's power meter, and says each second what it drew."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from pathlib import Path

from fognode.config.configuration import ServiceSettings
from fognode.config.meter import MeterSetting
from fognode.energy.machine import State
from fognode.energy.meters import Meter, MeterError, meter_of
from fognode.estimation.power.cycle import Phase
from fognode.estimation.power.load import Workload
from fognode.estimation.power.model import Span
from fognode.model.draw import Draw
from fognode.model.measurements import Outcome, Sample, Stats, Tier
from fognode.routing.state import READ_SECONDS, RoutingState
from protocol.names import about_service
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

PROMPT_SECONDS = 0.25  # for which a tick waits for its reading. A later one serves the next
LASTING_TICKS = 3  # of a fault, or of its end, before the log hears of it

_PHASES: dict[State, Phase] = {
    "awake": "awake",
    "draining": "awake",
    "stopping": "stopping",
    "asleep": "asleep",
    "waking": "waking",
    "failed": "failed",
}


class ServerPower:
    """Call `observe` when the sleep state changes. `on_change` is called when the planner's figures do."""

    def __init__(
        self,
        service: str,
        state: RoutingState,
        sleep_state: Callable[[], State],
        planned_load: Callable[[], float],
        on_change: Callable[[], None],
    ) -> None:
        self.on_draw: Callable[[Draw], None] = lambda draw: None
        self._service, self._state, self._model = service, state, state.own.power
        self._sleep_state, self._planned_load, self._on_change = sleep_state, planned_load, on_change
        self._setting: MeterSetting | None = None
        self._meter: Meter | None = None
        self._reading: asyncio.Task[None] | None = None
        self._retired: list[tuple[Meter, asyncio.Task[None] | None]] = []
        self._counted = asyncio.Event()
        self._work, self._ticked_at, self._has_health_url = Workload(), now(), False
        self._is_failing, self._changed_for, self._told_fit = False, 0, False

    @property
    def watts(self) -> float | None:
        """The draw now: measured, or else from the figures."""
        return self._model.watts

    @property
    def fault(self) -> str | None:
        """What is wrong with the meter."""
        return self._model.fault

    @property
    def is_simulated(self) -> bool:
        """Whether its meter says so. Then the figures that were learned from it are made up too."""
        return self._meter is not None and self._meter.is_simulated

    def configure(self, service: ServiceSettings, folder: Path) -> None:
        setting, self._has_health_url = service.meter, service.values.health_url is not None
        self._model.cycle.switch_seconds = service.values.switch_seconds
        if setting != self._setting:
            self._retire()
            self._setting, self._meter = setting, None if setting is None else meter_of(setting, folder)
            self._model.use_meter(None if self._meter is None else str(self._meter))
            self._is_failing, self._changed_for = False, 0

    def start(self, stack: AsyncExitStack) -> None:
        self._ticked_at = now()
        stack.push_async_callback(self._stop)
        run_in_background(stack, self._follow())

    def observe(self) -> None:
        # A health_url may know of a sleep that the proxy's own check cannot see.
        is_up = self._state.stats is not None and not (self._is_down or self._has_health_url)
        self._model.cycle.enter(_PHASES.get(self._sleep_state(), "down"), is_up, now())

    def take_sample(self, sample: Sample) -> None:
        if sample.destination is Tier.LOCAL:
            kinds, is_work = self._state.own.kinds, sample.outcome in (Outcome.SERVED, Outcome.ABANDONED)
            work = kinds.work_of(sample.request) / kinds.usual if sample.request and kinds.usual else 1.0
            self._work.add_sample(work * is_work, sample.weight)

    def take_stats(self, stats: Stats | None) -> None:
        own, site = self._state.own, self._state.own.latest
        self._work.add_stats(stats, site.workers * site.batch_gain, own.base, now())
        self._counted.set()

    @property
    def _is_down(self) -> bool:
        return self._state.stats is not None and Tier.LOCAL in self._state.stats.faults

    async def _follow(self) -> None:
        """It keeps in step with the readings of the proxy, so that watts and load are of the same second."""
        began = now()
        while True:
            self._counted.clear()
            due = began + READ_SECONDS * (1.5 if self._state.stated.addresses else 1)
            with suppress(TimeoutError):
                async with asyncio.timeout(due - now()):
                    await self._counted.wait()
            began = now()
            await self._close_retired()
            if self._meter is not None:
                if self._reading is None or self._reading.done():
                    self._reading = asyncio.create_task(self._read(self._meter))
                await asyncio.wait([self._reading], timeout=PROMPT_SECONDS)
            self._tick()

    async def _read(self, meter: Meter) -> None:
        feed = self._model.feed
        try:
            feed.add(await meter.read(), now())
        except MeterError as error:
            feed.error = f"the meter {error}"
        except Exception as error:  # no meter may stop the node. The text might hold its password
            feed.error = f"the meter {meter} could not be read ({type(error).__name__})"

    def _tick(self) -> None:
        model, own, at = self._model, self._state.own, now()
        seconds, self._ticked_at = at - self._ticked_at, at
        self.observe()
        if not self._state.stated.addresses:
            self._work.add_planned(self._planned_load() * (model.cycle.phase == "awake"), seconds)
        planned = own.planned
        model.describe(own.latest.service_rate, own.unit)
        span = Span(seconds, *self._work.take(), self._work.load, not self._is_down)
        if (draw := model.tick(span, at)) is not None:
            self.on_draw(draw)
        self._tell_log()
        if own.planned != planned:
            self._on_change()

    def _tell_log(self) -> None:
        model, line = self._model, self._model.line
        self._changed_for = self._changed_for + 1 if (model.fault is not None) != self._is_failing else 0
        if self._changed_for >= LASTING_TICKS:
            self._is_failing, self._changed_for = not self._is_failing, 0
            if model.fault is None:
                self._log(logging.INFO, f"the meter {model.meter} reads again")
            else:
                self._log(logging.WARNING, f"{model.fault}. Until it is back, the draw is not measured")
        if line is not None and not self._told_fit:
            idle = f"{line.static_w:.3g} ± {line.static_error:.2g} W idle"
            each = f"{line.dynamic_j:.3g} ± {line.dynamic_error:.2g} J a request"
            self._log(logging.INFO, f"the server draws {idle}, and {each}")
        self._told_fit = line is not None

    def _log(self, level: int, text: str) -> None:
        log.log(level, "%s", about_service(self._service, text))

    def _retire(self) -> None:
        if self._meter is not None:
            self._retired.append((self._meter, self._reading))
        self._meter = self._reading = None

    async def _close_retired(self) -> None:
        while self._retired:
            meter, reading = self._retired[0]
            if reading is not None:
                reading.cancel()
                await asyncio.wait([reading])
            await meter.aclose()
            del self._retired[0]

    async def _stop(self) -> None:
        self._retire()
        await self._close_retired()
