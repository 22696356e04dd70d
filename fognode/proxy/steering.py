"""The part of the node daemon that keeps its proxy on the plan, and its values true to the traffic."""

import asyncio
import contextlib
import logging
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from msgspec import structs

from fognode.config import NodeConfig
from fognode.machine import NodeMachine
from fognode.proxy.driver import Driver, ProxyError, Reading
from fognode.proxy.haproxy import HAProxy
from fognode.proxy.measurements import Measurements
from fognode.proxy.probes import Prober
from fognode.proxy.rules import Rules, rules_alone, rules_for
from fognode.proxy.settings import Wiring
from protocol.alarm import now
from protocol.errors import FogwardError

if TYPE_CHECKING:
    from fognode.daemon import NodeDaemon

log = logging.getLogger("fognode")

READ_SECONDS = 1.0
PROBE_SECONDS = 5.0
FIRST_PROBE_SECONDS = 0.5  # the pause between probes starts here, and grows to PROBE_SECONDS


def current_rules(config: NodeConfig, machine: NodeMachine, rtt_ms: dict[str, float]) -> Rules:
    site = machine.profile.site if machine.available else structs.replace(machine.profile.site, max_load=0.0)
    rules = rules_for(site, machine.routes, rtt_ms, machine.standing.objective)
    return structs.replace(
        rules, revisit=config.service_rate is None and site.max_load != 0 and not site.can_sleep
    )


class Steering:
    def __init__(self, daemon: "NodeDaemon", wiring: Wiring) -> None:
        self._daemon, self._measured = daemon, Measurements()
        self._rerouted = asyncio.Event()
        self._told: tuple[dict[str, float], dict[str, float]] = ({}, {})
        self._told_down = False
        self._news = ""
        self._wire(wiring)

    def start(self, stack: AsyncExitStack) -> None:
        self._daemon.on_routes.append(lambda _: self._rerouted.set())
        self._daemon.on_reload.append(self._reload)
        stack.push_async_callback(self._let_go)
        for work in (self._steer(), self._probe()):
            task = asyncio.create_task(work)
            # Raising in the callback ends the process, as any other fault of the daemon does.
            task.add_done_callback(lambda ended: ended.cancelled() or ended.result())
            stack.callback(task.cancel)

    async def _let_go(self) -> None:
        """The proxy outlives the daemon, and is left to stand alone."""
        with contextlib.suppress(ProxyError, TimeoutError):
            async with asyncio.timeout(READ_SECONDS):
                await self._driver.enforce(self._rules_unattended())

    def _wire(self, wiring: Wiring) -> None:
        prober, driver = Prober(wiring), HAProxy(wiring)
        driver.prepare(self._rules_unattended())
        self._driver: Driver = driver
        self._wiring, self._prober = wiring, prober

    def _reload(self, config: NodeConfig) -> None:
        self._rerouted.set()
        try:
            wiring = config.wiring(self._daemon.path)
            if wiring is not None and wiring != self._wiring:
                self._wire(wiring)
        except (FogwardError, OSError) as error:
            log.error("the proxy keeps its old addresses: %s", error)

    def _rules(self) -> Rules:
        config = self._daemon.config
        return current_rules(config, self._daemon.shell.machine, self._measured.round_trips(config))

    def _rules_unattended(self) -> Rules:
        """Rules that stay right with no daemon, which those that shut a sleeping server would not."""
        config = self._daemon.config
        if config.can_sleep or self._daemon.sleeper is not None:
            return rules_alone(structs.replace(config.profile().site, **self._measured.values(config)))
        return structs.replace(self._rules(), hops={})

    async def _steer(self) -> None:
        daemon, read_at = self._daemon, now()
        while True:
            self._rerouted.clear()
            reading = daemon.reading = await self._enforce()
            if now() >= read_at:
                read_at = now() + READ_SECONDS
                self._measured.read(reading, daemon.config.workers, now(), daemon.service_may_be_down)
                self._tell_the_plan()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(read_at - now()):
                    await self._rerouted.wait()

    async def _enforce(self) -> Reading | None:
        try:
            reading = await self._driver.enforce(self._rules())
        except ProxyError as error:
            self._report(logging.WARNING, str(error))
            return None
        if reading.service_up or self._daemon.service_may_be_down:
            self._report(logging.INFO, f"steering the proxy on {self._wiring.listen}")
        else:
            self._report(logging.WARNING, f"the service at {self._wiring.service} fails its health check")
        return reading

    def _report(self, level: int, news: str) -> None:
        if news != self._news:
            self._news = news
            log.log(level, "%s", news)

    def _tell_the_plan(self) -> None:
        daemon, measured = self._daemon, self._measured
        values, round_trips = measured.values(daemon.config), measured.round_trips(daemon.config)
        if (values, round_trips) == self._told and measured.is_down == self._told_down:
            return
        news = [f"{key} = {value:.4g}" for key, value in values.items() if self._told[0].get(key) != value]
        news += [
            f"rtt_ms to {link.node} = {round_trips[link.node]:.4g}"
            for link in daemon.config.links
            if link.rtt_ms is None and round_trips.get(link.node) != self._told[1].get(link.node)
            if link.node in round_trips
        ]
        if news:
            log.info("measured %s", ", ".join(news))
        if measured.is_down != self._told_down:
            log.info("asking for a plan %s this site's server", "without" if measured.is_down else "with")
        self._told, self._told_down = (values, round_trips), measured.is_down
        daemon.amend("proxy", lambda profile: measured.fill_in(daemon.config, profile))

    async def _probe(self) -> None:
        pause = FIRST_PROBE_SECONDS
        while True:
            config, measured, prober = self._daemon.config, self._measured, self._prober
            probes = {
                measured.links[link.node]: prober.neighbour(link.node)
                for link in config.links
                if link.rtt_ms is None and link.node in self._wiring.neighbours
            }
            if config.cloud_rtt_ms is None:
                probes[measured.cloud] = prober.cloud()
            for estimator, rtt_ms in zip(probes, await asyncio.gather(*probes.values()), strict=True):
                if rtt_ms is not None:
                    estimator.add(rtt_ms)
            await asyncio.sleep(pause)
            pause = min(1.2 * pause, PROBE_SECONDS)
