"""One service at one site: its model, its measurements, its routes and its sleep."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path

from msgspec import structs

from fognode.config.node import NodeConfig
from fognode.connection.shell import ServiceShell
from fognode.control.routes import Routes
from fognode.daemon.drain import Progress, drain_mark
from fognode.energy.controller import Situation, SleepController, sleep_settings
from fognode.haproxy.runtime.preflight import check_files
from fognode.model.limits import limit_warnings
from fognode.model.measurements import Destination, Stats, Tier
from fognode.model.power import may_sleep
from fognode.routing.configure import runtime_config, unattended_config
from fognode.routing.runtime_config import RuntimeConfig
from fognode.routing.state import RoutingState, Sharing
from fognode.storage import learned
from fognode.telemetry.log import DedupLogger
from protocol.errors import InputError
from protocol.names import about_service
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now

log = logging.getLogger("fognode")

REMEMBER_SECONDS = 10.0
QUIET_SECONDS = 1.5  # with no request, after which every neighbour has heard of a drain and acted on it

_SHARING_MESSAGES: dict[Sharing, str] = {
    "plan": "sharing work by the plan",
    "quotes": "with no plan, sharing work with neighbours by their quotes",
    "alone": "sharing no work: there is no plan, and no neighbour takes any",
}


class Service:
    """It hands its parts what they need, and tells the planner what they find.

    It gives rules for a proxy only with a [proxy] table, and has `sleep` only with `on_sleep`.
    """

    def __init__(self, name: str, config: NodeConfig, path: Path, shell: ServiceShell) -> None:
        self.name = name
        self.hurry: Callable[[], None] = lambda: None
        self._config, self._path, self._shell = config, path, shell
        self._wiring = config.wiring(path)
        # Trials are numbered from the clock, since the proxy remembers the last of an earlier daemon's.
        self.router = RoutingState(config.stated(), now(), first_half_open=time.time_ns() // 10**6)
        self._learned_file = learned.learned_file(path.parent / config.state_file, name)
        self.router.is_drained = (
            self._wiring is not None and drain_mark(path.parent / config.state_file).exists()
        )
        self._in_use_at, self._read_at = now(), now()
        self._read = asyncio.Event()
        self._logger, self._logged = DedupLogger(name), dict[str, float]()
        self.sleep: SleepController | None = None
        if (settings := sleep_settings(config, path.parent, self._proxy_health)) is not None:
            self.sleep = SleepController(settings, self._situation, self._tell_planner)
        if self._wiring is not None:
            learned.recall(self._learned_file, self.router, self._wiring)
        self._tell_planner()

    @property
    def routes(self) -> Routes:
        return self._shell.machine.routes

    @property
    def sharing(self) -> Sharing:
        return self.router.sharing

    def start(self, stack: AsyncExitStack) -> None:
        if self._wiring is not None:
            stack.push_async_callback(self._remember)
            run_in_background(stack, self._keep_remembering())
        if self.sleep is not None:
            self.sleep.start(stack)
        self._warn()

    def check(self, config: NodeConfig) -> None:
        """Raises InputError unless `reconfigure` can take `config`."""
        if self._wiring is not None and (wiring := config.wiring(self._path)) is not None:
            if wiring.directory != self._wiring.directory:
                raise InputError(
                    "directory in [proxy] cannot change while the daemon runs; restart it and the proxy"
                )
            check_files(wiring)

    def reconfigure(self, config: NodeConfig) -> None:
        self._config, self._wiring = config, config.wiring(self._path)
        self.router.restate(config.stated(), now())
        if (
            self.sleep is not None
            and (settings := sleep_settings(config, self._path.parent, self._proxy_health)) is not None
        ):
            self.sleep.reconfigure(settings)
        self._apply()

    def _apply(self) -> None:
        """Pass new settings or a drain on."""
        self._tell_planner()
        self.reroute()
        self._warn()

    def reroute(self) -> None:
        """The routes have changed."""
        self._follow()
        self.hurry()

    def _follow(self) -> None:
        machine = self._shell.machine
        self.router.follow(machine.routes, machine.standalone.objective, machine.available, now())

    def rules(self) -> tuple[RuntimeConfig, Routes]:
        return runtime_config(self.router, now()), self.routes

    def rules_unattended(self) -> RuntimeConfig:
        return unattended_config(self.router)

    def confirm(self, routes: Routes | None) -> None:
        self._shell.confirm(routes)

    def take_stats(self, stats: Stats | None) -> None:
        router, was_down = self.router, self.router.is_down
        # Without on_sleep, something else may be putting the server to sleep.
        may_be_down = self._config.can_sleep if self.sleep is None else not self.sleep.machine.running
        may_be_down = router.is_drained or (may_be_down and not router.is_observing)
        self._note_use(stats)
        self._follow()
        router.read(stats, now(), may_be_down)
        self._read.set()
        self._read.clear()
        found = router.measured
        if changed := [
            f"{key} = {value:.4g}" for key, value in found.items() if self._logged.get(key) != value
        ]:
            self._log(logging.INFO, f"measured {', '.join(changed)}")
        self._logged = found
        if stats is not None:
            self._tell_health(stats, may_be_down)
            self._logger.tell("sharing", logging.INFO, _SHARING_MESSAGES[self.sharing])
        if router.is_down != was_down:
            self._log(
                logging.INFO,
                f"asking for a plan {'without' if router.is_down else 'with'} this site's server",
            )
        self._tell_planner()

    def drain(self, drained: bool) -> None:
        if drained != self.router.is_drained:
            self.router.is_drained, self._in_use_at = drained, now()
            self._apply()

    def _note_use(self, stats: Stats | None) -> None:
        before, self._read_at = self.router.stats, now()
        sent = [each.sent.get(Tier.LOCAL) if each else None for each in (before, stats)]
        if stats is None or stats.present or sent[0] != sent[1]:
            self._in_use_at = now()

    def progress(self) -> Progress:
        router = self.router
        others = router.usable - router.ejected - {Tier.LOCAL}
        return Progress(
            drained=router.is_drained,
            observing=router.stated.observes,
            elsewhere=sorted(map(self._title, others)),
            running=router.stats.present if router.stats else None,
            idle=self._read_at >= self._in_use_at + QUIET_SECONDS,
        )

    def _tell_health(self, stats: Stats, may_be_down: bool) -> None:
        for destination in (to for to in stats.sent if to in self.router.upstreams):
            title, ejection = self._title(destination), self.router.upstreams[destination].health.ejection
            if destination in stats.faults and not (destination is Tier.LOCAL and may_be_down):
                if self._logger.is_new(destination):
                    text = f"{title} fails its health check: {stats.faults[destination]}"
                    self._logger.warn(destination, text, of_link=not isinstance(destination, Tier))
            elif ejection is not None:
                text = f"{title} is ejected: {ejection.share:.0%} of its requests were failing"
                self._logger.tell(destination, logging.WARNING, text)
            elif destination in stats.up or not self._logger.is_new(destination):
                self._logger.forget(destination, f"{title} is back in use")

    def _title(self, destination: Destination) -> str:
        if destination is Tier.LOCAL and self._wiring is not None:
            return f"the service at {', '.join(self._wiring.service_addresses)}"
        return "the cloud" if destination is Tier.CLOUD else f"the neighbour {destination!r}"

    def _tell_planner(self) -> None:
        stated, sleep = self._config.profile(), self.sleep.machine if self.sleep else None
        site, round_trips = self.router.offered_site, self.router.planned_rtt_ms
        if sleep is not None and sleep.withheld:
            site = structs.replace(site, max_load=0.0)
        sources = {name: round_trips.get(name, rtt_ms) for name, rtt_ms in stated.sources.items()}
        was_available, available = self._shell.machine.available, sleep is None or sleep.available
        self._shell.set_available(available)
        targets = tuple(name for name in stated.targets if name not in self.router.ejected)
        told = structs.replace(stated, site=site, sources=sources, targets=targets)
        self._shell.update(told.with_demands(self.router.own.demands, round_trips))
        if available != was_available:
            self.reroute()

    async def _keep_remembering(self) -> None:
        written = None
        while True:
            await asyncio.sleep(REMEMBER_SECONDS)
            site = self.router.planned_site
            if (server := (site.service_rate, site.workers, site.batch_gain)) != written:
                written = server
                await self._remember()

    async def _remember(self) -> None:
        if self._wiring is None or (found := learned.snapshot(self.router, self._wiring)) is None:
            return
        if fault := await asyncio.to_thread(learned.remember, self._learned_file, found):
            self._logger.tell("learned", logging.WARNING, fault)

    async def _proxy_health(self) -> str | None:
        """The verdict of the proxy's own health check, from a reading that has yet to be taken."""
        await self._read.wait()
        stats = self.router.stats
        if stats is None:
            return "the proxy, which makes the health check, does not answer"
        return f"the health check fails: {stats.faults[Tier.LOCAL]}" if Tier.LOCAL in stats.faults else None

    def _situation(self) -> Situation:
        machine, stats = self._shell.machine, self.router.stats
        idle = self._wiring is None or (stats is not None and stats.present == 0)
        return Situation(
            may_sleep=may_sleep(machine.profile.site) and not self.router.stated.observes,
            planned_load=machine.reservation.planned_load if machine.routes.mode == "planned" else None,
            cloud_up=stats is None or Tier.CLOUD not in stats.faults,
            usable=machine.standalone.cap > 0,
            quiet=idle and machine.reservation.reserved == 0,
        )

    def _warn(self) -> None:
        if self.router.is_drained:
            self._logger.tell("order", logging.WARNING, "the server is drained, until `fogward drain --undo`")
        elif self.router.is_observing:
            self._logger.tell(
                "order", logging.INFO, "observing: every request goes to this site's own service"
            )
        else:
            self._logger.forget("order", "routing, with this site's server in use")
        for warning in limit_warnings([self._shell.machine.profile.site]):
            self._log(logging.WARNING, warning)
        if self.sleep is not None and not self._config.can_sleep:
            self._log(logging.WARNING, "on_sleep will never run, as can_sleep is not true")

    def _log(self, level: int, text: str) -> None:
        log.log(level, "%s", about_service(self.name, text))
