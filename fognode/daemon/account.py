"""A site's energy account. It adds up what its servers draw, stores that, and reports it."""

import asyncio
import time
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path

from msgspec import structs

from fognode.daemon.service import Service
from fognode.energy.account import Displacement, usage_of
from fognode.model.draw import Draw
from fognode.routing.state import READ_SECONDS
from protocol.energy.keeper import FileShelf, Keeper
from protocol.energy.usage import MOST_WATTS, Tally, Usage
from protocol.runtime.tasks import run_in_background
from protocol.traffic import Report

POWERED_DOWN = ("stopping", "asleep", "waking", "failed")


class SiteAccount:
    """`send` is given the site's report whenever that changes. A site with no figures stores nothing."""

    def __init__(
        self, state_file: Path, services: Mapping[str, Service], send: Callable[[Report], None]
    ) -> None:
        self.keeper = Keeper(FileShelf(state_file))
        self.this_run = self._unbooked = Usage()  # the second waits for the stored ledger to be read
        self._services, self._send = services, send
        self._traffic = Report()
        self._with_figures: set[str] = set()
        self._powered_down: set[str] = set()  # at their last draws
        self._displacements = {name: Displacement() for name in services}
        for service in services.values():
            service.power.on_draw = partial(self._take, service)

    @property
    def watts(self) -> float | None:
        draws = [self._services[name].power.watts for name in self._with_figures]
        known = [watts for watts in draws if watts is not None]
        return sum(known) if known else None

    def start(self, stack: AsyncExitStack) -> None:
        stack.push_async_callback(self.keeper.close)
        run_in_background(stack, self.keeper.run())
        run_in_background(stack, self._keep_reporting())

    async def _keep_reporting(self) -> None:
        """For a server that sleeps at a site with neither a proxy nor figures."""
        while True:
            self._report()
            await asyncio.sleep(READ_SECONDS)

    def take_traffic(self, traffic: Report) -> None:
        """Call it after each reading of the proxy."""
        self._traffic = traffic
        for service in self._services.values():
            if not service.state.stated.has_service:  # it has no draws, yet sends work to the cloud
                self._take(service, Draw(READ_SECONDS, None, is_measured=False, is_awake=True, served=0))
        self._report()

    def _report(self) -> None:
        ledger, tally = self.keeper.ledger, None
        if ledger is not None and ledger.days:
            watts = self.watts
            tally = Tally(ledger.account, ledger.servers, ledger.total, watts and min(watts, MOST_WATTS))
        sleep = {name: own.sleep.machine.state for name, own in self._services.items() if own.sleep}
        report = structs.replace(self._traffic, energy=tally, sleep=sleep)
        if report != Report():
            self._send(report)

    def _take(self, service: Service, draw: Draw) -> None:
        state, name = service.state, service.name
        # A server that has crashed, or is yet to be checked, is not awake either, but has saved nothing.
        is_down = service.sleep is not None and service.sleep.machine.state in POWERED_DOWN
        is_asleep = not draw.is_awake and (is_down or name in self._powered_down)
        (self._powered_down.add if is_down else self._powered_down.discard)(name)
        usage = usage_of(draw, state, is_asleep, self._displacements[name].count(draw, state, is_asleep))
        if service.power.is_simulated:
            usage = structs.replace(usage, simulated_seconds=usage.seconds)
        if usage.seconds:
            self._with_figures.add(name)
        if usage != Usage() and usage.is_sound:
            self._book(usage)
        self._report()

    def _book(self, usage: Usage) -> None:
        self.this_run, self._unbooked = self.this_run + usage, self._unbooked + usage
        if (ledger := self.keeper.ledger) is not None:
            ledger.servers = len(self._with_figures)
            ledger.add(self._unbooked, self._unbooked.seconds / max(ledger.servers, 1), time.time())
            self._unbooked = Usage()
