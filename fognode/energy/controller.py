"""The part of the node daemon that powers its server down and up as the plan asks.

In doubt the server is awake: when the site stands alone, when the cloud is down, and when the daemon stops.
"""

import asyncio
import logging
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from fognode.config.node import NodeConfig
from fognode.energy.hooks import POLL_SECONDS, Health, HealthCheck, HookError, Hooks, wait_until_healthy
from fognode.energy.machine import Pacing, SleepMachine, State
from protocol.messages import Rest
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

HEALTH_SECONDS = 5.0  # for one answer from health_url
FIRST_PLAN_SECONDS = 10.0  # for which a daemon that has just started leaves its server as it found it

_MESSAGES: dict[State, str] = {
    "awake": "the server is awake",
    "draining": "the server is not needed; draining it",
    "stopping": "running on_sleep",
    "asleep": "the server is asleep",
    "waking": "running on_wake",
}


class SleepSettings(NamedTuple):
    folder: Path  # in which the commands run
    on_sleep: tuple[str, ...]
    on_wake: tuple[str, ...]
    switch_seconds: float
    pacing: Pacing
    health: Health | None


def sleep_settings(config: NodeConfig, folder: Path, proxy_health: Health) -> SleepSettings | None:
    """None for a server that has no commands to power it down and up."""
    if config.on_sleep is None or config.on_wake is None:
        return None
    health = proxy_health if config.proxy is not None and config.proxy.service else None
    if config.health_url is not None:
        health = HealthCheck(config.health_url, HEALTH_SECONDS).fault
    pacing = Pacing(config.dwell_seconds, config.drain_seconds)
    return SleepSettings(folder, config.on_sleep, config.on_wake, config.switch_seconds, pacing, health)


class Situation(NamedTuple):
    """What bears on whether a server should sleep."""

    may_sleep: bool
    planned_load: float | None  # None while the site has no plan
    rest: Rest
    has_cloud: bool
    cloud_up: bool
    usable: bool  # its limits, such as its power budget, let it carry something
    quiet: bool  # it has no request, and none may be on its way


class SleepController:
    """Runs the jobs that `machine` asks for. `on_change` is called when its state or `withheld` changes."""

    def __init__(
        self, settings: SleepSettings, situation: Callable[[], Situation], on_change: Callable[[], None]
    ) -> None:
        self.machine = SleepMachine(settings.pacing)
        self._settings, self._situation, self._on_change = settings, situation, on_change
        self._hooks = Hooks(settings.folder)
        self._patient_until = now() + FIRST_PLAN_SECONDS
        self._told = self.machine.state, self.machine.withheld

    def reconfigure(self, settings: SleepSettings) -> None:
        self._settings, self.machine.pacing = settings, settings.pacing

    async def follow(self) -> None:
        machine = self.machine
        jobs = {"checking": self._check, "stopping": self._sleep, "waking": self._wake}
        while True:
            if machine.state in jobs:
                try:
                    await jobs[machine.state]()
                except HookError as error:
                    self._fail(error)
                else:
                    machine.finish(True, now())
            else:
                await asyncio.sleep(POLL_SECONDS)
                situation = self._situation()
                is_urgent = not (situation.has_cloud and situation.cloud_up)
                machine.update(self._wanted(situation), situation.quiet, now(), is_urgent)
            self._tell()

    def _wanted(self, situation: Situation) -> bool | None:
        if not situation.may_sleep:
            return True
        if situation.planned_load is not None:
            self._patient_until = now()
        elif now() < self._patient_until:
            return None
        if situation.planned_load is None or not situation.cloud_up or situation.rest is Rest.FORBIDDEN:
            return self._usable(situation)
        is_covering = situation.rest is Rest.NOT_YET and self.machine.available and situation.usable
        return situation.planned_load > 0 or is_covering

    def _usable(self, situation: Situation) -> bool:
        """A server that is withheld from plans has a cap of 0 for that reason alone."""
        return self.machine.withheld or situation.usable

    async def _check(self) -> None:
        if self._settings.health is None:
            await self._wake()  # nothing else can make sure that the service is up
        elif fault := await self._settings.health():
            raise HookError(fault)

    async def _sleep(self) -> None:
        await self._hooks.run("on_sleep", self._settings.on_sleep, self._settings.switch_seconds)

    async def _power_up(self) -> None:
        await self._hooks.run("on_wake", self._settings.on_wake, self._settings.switch_seconds)

    async def _wake(self) -> None:
        await self._power_up()
        if self._settings.health is not None:
            await wait_until_healthy(self._settings.health, self._settings.switch_seconds)

    async def leave_awake(self, even_if_unusable: bool = False) -> None:
        """No one would be left to wake the server. The proxy's own check holds traffic until it is up."""
        if not self.machine.running and (even_if_unusable or self._usable(self._situation())):
            log.info("running on_wake, as this node will no longer be able to")
            try:
                await self._power_up()
            except HookError as error:
                log.error("%s", error)

    def _fail(self, error: HookError) -> None:
        machine = self.machine
        machine.finish(False, now())
        if machine.state == "down":
            log.info("the server is down: %s", error)
        elif machine.state == "failed":
            log.error("%s; the server is left out, and tried again in %g s", error, machine.retry_seconds)
        else:
            log.error("%s; waking the server, to be sure of its state", error)

    def _tell(self) -> None:
        (old_state, was_withheld), machine = self._told, self.machine
        self._told = machine.state, machine.withheld
        if machine.state != old_state and machine.state in _MESSAGES:
            log.info("%s", _MESSAGES[machine.state])
        if machine.withheld and not was_withheld and machine.state == "asleep":
            log.info("the server has slept for less than dwell_seconds; asking for a plan without it")
        if self._told != (old_state, was_withheld):
            self._on_change()
