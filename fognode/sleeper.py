"""The part of the node daemon that powers its server down and up as the plan asks.

In doubt the server is awake: when the site stands alone, when the cloud is down, and when the daemon stops.
"""

import asyncio
import logging
from contextlib import AsyncExitStack
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import structs

from fognode.config import NodeConfig
from fognode.power import may_sleep
from fognode.profile import Profile
from fognode.sleep import Pacing, SleepMachine, State
from fognode.switch import POLL_SECONDS, HealthCheck, Switch, SwitchError, wait_until_healthy
from protocol.alarm import now

if TYPE_CHECKING:
    from fognode.daemon import NodeDaemon

log = logging.getLogger("fognode")

FIRST_PLAN_SECONDS = 10.0  # for which a daemon that has just started leaves its server as it found it
HEALTH_SECONDS = 5.0  # for one answer from health_url

_NEWS: dict[State, str] = {
    "awake": "the server is awake",
    "draining": "the server is not needed; draining it",
    "stopping": "running on_sleep",
    "asleep": "the server is asleep",
    "waking": "running on_wake",
}


class Sleeper:
    """From when this is made, the server gets no request until it is known to be healthy."""

    def __init__(self, daemon: "NodeDaemon") -> None:
        self._daemon, self._switch = daemon, Switch(daemon.folder)
        self.machine = SleepMachine(_pacing(daemon.config))
        self._health = _health_check(daemon.config, daemon.path)
        self._patient_until = now() + FIRST_PLAN_SECONDS
        self._told_state, self._told_withheld = self.machine.state, False
        daemon.shell.set_available(False)

    def start(self, stack: AsyncExitStack) -> None:
        self._daemon.on_reload.append(self._reload)
        stack.push_async_callback(self._leave_awake)
        task = asyncio.create_task(self._follow())
        # Raising in the callback ends the process, as any other fault of the daemon does.
        task.add_done_callback(lambda ended: ended.cancelled() or ended.result())
        stack.callback(task.cancel)

    def _reload(self, config: NodeConfig) -> None:
        self.machine.pacing, self._health = _pacing(config), _health_check(config, self._daemon.path)

    async def _follow(self) -> None:
        machine = self.machine
        jobs = {"checking": self._check, "stopping": self._sleep, "waking": self._wake}
        while True:
            if machine.state in jobs:
                try:
                    await jobs[machine.state]()
                except SwitchError as error:
                    self._fail(error)
                else:
                    machine.finish(True, now())
            else:
                await asyncio.sleep(POLL_SECONDS)
                machine.update(self._wanted(), self._quiet(), now())
            self._tell()

    def _wanted(self) -> bool | None:
        daemon, node = self._daemon, self._daemon.shell.machine
        if not may_sleep(node.profile.site):
            return True
        if node.routes.mode == "planned":
            self._patient_until = now()
        elif now() < self._patient_until:
            return None
        if node.routes.mode != "planned" or (daemon.reading is not None and not daemon.reading.cloud_up):
            return self._usable()
        return node.allowance.planned_load > 0

    def _usable(self) -> bool:
        """Whether the site's limits, such as its power budget, let the server carry anything."""
        return self.machine.withheld or self._daemon.shell.machine.standing.cap > 0

    def _quiet(self) -> bool:
        daemon = self._daemon
        idle = daemon.config.proxy is None or (daemon.reading is not None and daemon.reading.present == 0)
        return idle and daemon.shell.machine.allowance.reserved == 0

    async def _check(self) -> None:
        if self._health is None:
            await self._wake()  # nothing else can make sure that the service is up
        elif fault := await self._health.fault():
            raise SwitchError(fault)

    async def _sleep(self) -> None:
        config = self._daemon.config
        await self._switch.run("on_sleep", config.on_sleep or (), config.switch_seconds)

    async def _power_up(self) -> None:
        config = self._daemon.config
        await self._switch.run("on_wake", config.on_wake or (), config.switch_seconds)

    async def _wake(self) -> None:
        await self._power_up()
        if self._health is not None:
            await wait_until_healthy(self._health, self._daemon.config.switch_seconds)

    async def _leave_awake(self) -> None:
        """No one would be left to wake the server. The proxy's own check holds traffic until it is up."""
        if not self.machine.running and self._usable():
            log.info("running on_wake before stopping")
            try:
                await self._power_up()
            except SwitchError as error:
                log.error("%s", error)

    def _fail(self, error: SwitchError) -> None:
        machine = self.machine
        machine.finish(False, now())
        if machine.state == "down":
            log.info("the server is down: %s", error)
        elif machine.state == "failed":
            log.error("%s; the server is left out, and tried again in %g s", error, machine.retry_seconds)
        else:
            log.error("%s; waking the server, to be sure of its state", error)

    def _tell(self) -> None:
        daemon, machine = self._daemon, self.machine
        if machine.state != self._told_state:
            self._told_state = machine.state
            if machine.state in _NEWS:
                log.info("%s", _NEWS[machine.state])
            daemon.shell.set_available(machine.available)
        if machine.withheld != self._told_withheld:
            self._told_withheld = machine.withheld
            if machine.withheld and machine.state == "asleep":
                log.info("the server has slept for less than dwell_seconds; asking for a plan without it")
            daemon.amend("sleep", _without_server if machine.withheld else lambda profile: profile)


def _without_server(profile: Profile) -> Profile:
    return structs.replace(profile, site=structs.replace(profile.site, max_load=0.0))


def _pacing(config: NodeConfig) -> Pacing:
    return Pacing(config.dwell_seconds, config.drain_seconds)


def _health_check(config: NodeConfig, path: Path) -> HealthCheck | None:
    if config.health_url is not None:
        return HealthCheck("GET", config.health_url, range(400, 1000), HEALTH_SECONDS)
    if (wiring := config.wiring(path)) is not None:  # the same check as the proxy makes
        url = f"http://{wiring.service}{wiring.health_path}"
        return HealthCheck("HEAD", url, range(502, 505), wiring.health_timeout_ms / 1000)
    return None
