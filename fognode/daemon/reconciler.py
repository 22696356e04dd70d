"""The loops that keep a proxy on its rules and its wiring, and that feed what it sees to the router."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import AsyncExitStack
from typing import Protocol

from fognode.config.proxy import StaticConfig
from fognode.control.routes import Routes
from fognode.daemon.probing import Probing
from fognode.haproxy.runtime.driver import HAProxy
from fognode.model.measurements import Label, Sample, Stats
from fognode.routing.driver import Driver, ProxyAbsent, ProxyError
from fognode.routing.runtime_config import RuntimeConfig
from fognode.routing.sampling import MOST_SAMPLES
from fognode.routing.state import READ_SECONDS, RoutingState
from fognode.telemetry.forecast import ForecastInput
from fognode.telemetry.forecast_input import Variation, forecast_input
from fognode.telemetry.log import DedupLogger
from fognode.telemetry.metering import Metering
from protocol.errors import InputError
from protocol.names import DEFAULT
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now
from protocol.traffic import Report

log = logging.getLogger("fognode")

HURRY_SECONDS = 0.02  # the least time between two sets of rules
SAVE_SECONDS = 30.0
REWIRE_SECONDS = 5.0  # before a reload that did not happen is tried again


class Steered(Protocol):
    """What steering needs of a service."""

    router: RoutingState
    hurry: Callable[[], None]  # is called by the service when its rules should be applied at once

    def rules(self) -> tuple[RuntimeConfig, Routes]:
        """The rules now, and the routes that they were drawn from."""

    def rules_unattended(self) -> RuntimeConfig:
        """RuntimeConfig that stay right with no daemon."""

    def take_stats(self, stats: Stats | None) -> None: ...

    def confirm(self, routes: Routes | None) -> None:
        """The proxy follows `routes`; or with None, it is not running."""


class Reconciler:
    """The one proxy of a site, for all its `services`, which are in the order of the wiring's."""

    def __init__(self, wiring: StaticConfig, services: Mapping[str, Steered]) -> None:
        self._wiring, self._services = wiring, services
        self._driver: Driver = HAProxy(wiring)
        self._driver.on_sample = self._take_sample
        self.metering = Metering(wiring)
        self.on_report: Callable[[Report], None] = lambda report: None
        self._driver.on_timing = self.metering.metrics.time
        self._driver.on_access = self.metering.access_log.take
        self._variations = {name: Variation() for name in services}
        self._workers = dict.fromkeys(services, 1)
        self._samples = Counter[str]()  # of each service, since the last reading
        self._driver.prepare(*self._rules_unattended())
        self._probing = {
            own.name or DEFAULT: Probing(own, services[own.name or DEFAULT].router)
            for own in wiring.each_service
        }
        self._run: str | None = None  # of the proxy, while it answers
        for service in services.values():
            service.hurry = self.hurry
        self._hurried = asyncio.Event()
        self._logger = DedupLogger()
        self._wired: object = (
            None  # the wiring and certificates that the proxy was last seen to have, or to refuse
        )
        self._rewire_at = now()

    def start(self, stack: AsyncExitStack) -> None:
        self.metering.start(stack)
        stack.callback(self._driver.close)
        stack.push_async_callback(self._let_go)
        for work in (self._steer(), self._keep_wired(), self._keep_saved(), self._keep_forecasting()):
            run_in_background(stack, work)
        for probing in self._probing.values():
            probing.start(stack)

    @property
    def wiring(self) -> StaticConfig:
        return self._wiring

    def hurry(self) -> None:
        """Apply the rules now."""
        self._hurried.set()

    def rewire(self, wiring: StaticConfig) -> None:
        self._wiring, self._wired, self._rewire_at = wiring, None, now()
        self.metering.wire(wiring)

    def _rules_unattended(self) -> list[RuntimeConfig]:
        return [service.rules_unattended() for service in self._services.values()]

    def _take_sample(self, sample: Sample) -> None:
        self._samples[sample.service] += 1
        if self._samples[sample.service] > MOST_SAMPLES:
            return
        self._variations[sample.service].add(sample, self._workers[sample.service])
        if self._services[sample.service].router.take(sample, now()):
            self.hurry()

    async def _steer(self) -> None:
        read_at = now()
        while True:
            self._hurried.clear()
            if now() >= read_at:
                read_at = now() + READ_SECONDS
                await self._read()
                self._samples.clear()
                self.metering.count(self._driver.answered())
                self.on_report(self.metering.report([own.router for own in self._services.values()]))
                self._workers = {name: own.router.site.workers for name, own in self._services.items()}
            if self._run is not None:
                await self._enforce()
            await asyncio.sleep(HURRY_SECONDS)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(read_at - now()):
                    await self._hurried.wait()

    async def _read(self) -> None:
        services = self._services.values()
        try:
            readings = await self._driver.read()
        except ProxyError as error:
            self._logger.tell("proxy", logging.WARNING, str(error))
            self._run = None
            for service in services:
                if isinstance(error, ProxyAbsent):
                    service.confirm(None)
                service.take_stats(None)
            return
        if self._run != readings[0].run:
            self._run, self._wired = readings[0].run, None
        for service, stats in zip(services, readings, strict=True):
            service.take_stats(stats)

    async def _enforce(self) -> None:
        services = self._services.values()
        rules, routes = zip(*(service.rules() for service in services), strict=True)
        try:
            await self._driver.enforce(*rules)
        except ProxyError as error:
            self._logger.tell("proxy", logging.WARNING, str(error))
        else:
            self._logger.tell("proxy", logging.INFO, f"steering the proxy on {self._wiring.listen}")
            for service, own in zip(services, routes, strict=True):
                service.confirm(own)

    async def _keep_forecasting(self) -> None:
        metering = self.metering
        while True:
            await asyncio.sleep(READ_SECONDS)
            if metering.forecast_is_due:
                with contextlib.suppress(ProxyError):
                    outlooks = [await self._outlook(own) for own in self._wiring.each_service]
                    await metering.forecast(dict(filter(None, outlooks)))

    async def _outlook(self, wiring: StaticConfig) -> tuple[tuple[Label, ...], ForecastInput] | None:
        labels, name = tuple(wiring.labels), wiring.name or DEFAULT
        service, rates = self._services[name], [self.metering.recent(label).rate for label in labels]
        outlook = forecast_input(service.router, rates, self._variations[name].value, now())
        return (labels, outlook) if outlook else None

    async def _keep_wired(self) -> None:
        """A renewed certificate is noticed here, with no signal."""
        while True:
            wiring = self._wiring
            wanted = wiring, await asyncio.to_thread(_stamps, wiring) if wiring.tls_files else None
            if wanted != self._wired and now() >= self._rewire_at:
                await self._rewire(wiring, wanted)
            await asyncio.sleep(READ_SECONDS / 4)

    async def _rewire(self, wiring: StaticConfig, wanted: object) -> None:
        self._wired = wanted
        try:
            try:
                await self._driver.rewire(wiring, *(own.rules()[0] for own in self._services.values()))
                await self._driver.save(*self._rules_unattended())
            except ProxyAbsent:
                await self._driver.rewire_stopped(wiring, *self._rules_unattended())
            for own in wiring.each_service:
                self._probing[own.name or DEFAULT].rewire(own)
            await self.metering.read_certificates()
            self._logger.forget("wiring")
        except (InputError, OSError) as error:
            self._logger.tell("wiring", logging.ERROR, f"the proxy keeps its old configuration: {error}")
        except ProxyError as error:
            self._logger.tell("wiring", logging.WARNING, str(error))
            self._wired, self._rewire_at = None, now() + REWIRE_SECONDS

    async def _keep_saved(self) -> None:
        """So that a proxy that restarts begins with recent rules."""
        saved = None
        while True:
            await asyncio.sleep(SAVE_SECONDS)
            if (rules := self._rules_unattended()) != saved:
                with contextlib.suppress(OSError):
                    await self._driver.save(*(saved := rules))

    async def _let_go(self) -> None:
        """The proxy outlives the daemon."""
        with contextlib.suppress(ProxyError, TimeoutError):
            async with asyncio.timeout(READ_SECONDS):
                if self._run is not None:
                    await self._driver.enforce(*self._rules_unattended())


def _stamps(wiring: StaticConfig) -> list[tuple[int, int, int]]:
    """What changes when a certificate's file does."""
    stamps = []
    for path in wiring.tls_files.values():
        with contextlib.suppress(OSError):
            found = path.stat()
            stamps.append((found.st_ino, found.st_mtime_ns, found.st_size))
    return stamps
