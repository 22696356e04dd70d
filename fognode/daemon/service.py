"""One service at one site. It passes what is measured to the planner, and the plan to routing and sleep."""

import asyncio
import copy
import logging
from contextlib import AsyncExitStack

from msgspec import structs

from fognode.config.configuration import Configuration
from fognode.connection.shell import ServiceShell
from fognode.control.routes import Routes
from fognode.energy.advice import Advice
from fognode.energy.controller import Situation, SleepController, sleep_settings
from fognode.energy.farewell import Farewell
from fognode.energy.machine import State
from fognode.energy.power import ServerPower
from fognode.energy.switchboard import Switchboard
from fognode.model.deadlines import LateLinks, never_idle, timely_class, timely_site
from fognode.model.limits import limit_warnings
from fognode.model.measurements import Sample, Stats, Tier
from fognode.model.power import may_sleep
from fognode.routing.sampling import MOST_SAMPLES
from fognode.routing.state import RoutingState
from fognode.storage import learned
from fognode.storage.days import DaysFile
from fognode.storage.power import PowerFile
from fognode.telemetry.events import Events
from protocol.errors import FogwardError
from protocol.messages import Rest
from protocol.runtime.tasks import run_in_background
from protocol.runtime.timer import now

REMEMBER_SECONDS = 10.0


class Service:
    """It sets `changed` when the proxy should follow its `state` at once, and has `sleep` with `on_sleep`."""

    def __init__(self, name: str, config: Configuration, shell: ServiceShell, changed: asyncio.Event) -> None:
        self.name, self.shell, self.state = name, shell, learned.recall(config, name, now())
        self._machine, self._changed, self._state_file = shell.machine, changed, config.state_file
        self._events, self._read, self._samples = Events(name), asyncio.Event(), 0
        self.farewell, self._live_sessions = Farewell(), 0
        self._late_links = LateLinks()
        self._advice, self._switch = Advice(), Switchboard(self._situation, self._after_switch)
        self._days_file = DaysFile(config.state_file, name, self._advice.forecast.days)
        self.power = ServerPower(name, self.state, self._sleep_state, self._planned_load, self._tell_planner)
        self._power_file = PowerFile(config.state_file, name, self.state)
        self.power.configure(config.services[name], config.path.parent)
        self._power_file.recall()
        self.configure(config)

    @property
    def routes(self) -> Routes:
        return self._machine.routes

    @property
    def sleep(self) -> SleepController | None:
        return self._switch.controller

    def start(self, stack: AsyncExitStack) -> None:
        stack.push_async_callback(self._remember)
        run_in_background(stack, self._keep_remembering())
        self._power_file.start(stack)
        self.power.start(stack)
        stack.push_async_callback(self._days_file.remember, is_last=True)
        self._switch.start(stack)

    def state_under(self, config: Configuration) -> RoutingState:
        """What `state` would be if `config` were applied."""
        state = copy.deepcopy(self.state)
        state.restate(config.services[self.name].stated, now())
        return state

    def configure(self, config: Configuration) -> None:
        own, self._profile = config.services[self.name], config.profiles[self.name]
        self.state.restate(own.stated, now())
        self.power.configure(own, config.path.parent)
        is_up = self.state.stats is not None and Tier.LOCAL in self.state.stats.up
        self._switch.configure(sleep_settings(own.values, config.path.parent, self._proxy_health), is_up)
        if own.values.on_sleep and not own.values.can_sleep:
            self._events.log(logging.WARNING, "on_sleep will never run, as can_sleep is not true")
        self.drain(self.state.is_drained)
        for warning in limit_warnings([self._machine.profile.site]):
            self._events.log(logging.WARNING, warning)

    def drain(self, is_drained: bool) -> None:
        self.state.is_drained = is_drained
        self._events.after_orders(self.state)
        self._tell_planner()
        self.follow_plan()

    def follow_plan(self) -> None:
        objective = self._machine.lease.objective if self._machine.lease else self.state.objective
        self._see_to_sessions()
        self.state.is_switched = self.sleep is not None and not self.state.stated.observes
        self.state.follow(self.routes, objective, self._machine.available, now())
        self._changed.set()

    def take_sample(self, sample: Sample) -> None:
        self._samples += 1
        if self._samples <= MOST_SAMPLES:
            if self.state.take(sample, now()):
                self._changed.set()
            self.power.take_sample(sample)

    def take_stats(self, stats: Stats | None, live_sessions: int = 0) -> None:
        state, self._samples, self._live_sessions = self.state, 0, live_sessions
        # Without on_sleep, something else may be putting the server to sleep.
        may_be_asleep = state.stated.site.can_sleep if self.sleep is None else not self.sleep.machine.running
        self.follow_plan()
        state.read(stats, now(), state.is_drained or (may_be_asleep and not state.is_observing))
        self.power.take_stats(stats)
        self._advice.count(*state.counted)
        self._read.set()
        self._read.clear()
        self._events.after_reading(state)
        self._tell_planner()

    def _sleep_state(self) -> State:
        return self.sleep.machine.state if self.sleep else "awake"

    def _planned_load(self) -> float:
        return self.routes.local + sum(self.routes.inflow.values())

    def _after_switch(self) -> None:
        self.power.observe()
        self._tell_planner()

    def _see_to_sessions(self) -> None:
        """A server that is shut for any other reason than a drain or a sleep keeps them while it is up."""
        sleep, farewell = self._sleep_state(), self.farewell
        is_gone, was_waiting = sleep in ("stopping", "asleep", "waking", "failed"), farewell.awaited > 0
        is_leaving = self.state.is_drained or sleep == "draining" or is_gone
        farewell.update(is_leaving, 0 if is_gone else self._live_sessions, now())
        self.state.keeps_sessions = farewell.keeps_sessions and not is_gone
        if farewell.awaited and not was_waiting:
            left = farewell.ends_at - now()
            self._events.log(
                logging.INFO, f"waiting up to {left:.0f} s for live sessions: {farewell.awaited:,}"
            )

    def _tell_planner(self) -> None:
        stated, sleep = self._profile, self.sleep.machine if self.sleep else None
        site, round_trips, ejected = self.state.offered_site, self.state.planned_rtt_ms, self.state.ejected
        demands = tuple(never_idle(timely_class(site, own)) for own in self.state.own.demands)
        site = timely_site(site, (own.deadline_ms for own in demands if own.deadline_ms))
        server_ms = {name: self._idle_ms_at(name) for name in stated.targets if name in round_trips}
        told = structs.replace(
            stated,
            site=site,
            sources={name: round_trips.get(name, rtt_ms) for name, rtt_ms in stated.sources.items()},
            late_links=self._late_links.review(demands, round_trips, server_ms),
        ).without_targets(ejected)
        told, lease = told.with_demands(demands, round_trips), self._machine.lease
        told, self._machine.hints = self._advice.advise(told, self.state, lease, sleep, now())
        self.shell.update(told, sleep is None or sleep.available)
        if self._machine.available != self.state.is_available:
            self.follow_plan()

    def _idle_ms_at(self, neighbour: str) -> float:
        """What one of this site's requests takes at a neighbour's idle server, or 0 if it has not said."""
        told = self.state.upstreams[neighbour].capacity
        return 1000 * self.state.seconds_at(neighbour) * min(told.margin.own, 1.0) if told else 0.0

    async def _keep_remembering(self) -> None:
        written = None
        while True:
            await asyncio.sleep(REMEMBER_SECONDS)
            await self._days_file.remember()
            self._tell_planner()  # a site with no proxy has no reading to prompt it
            if (
                known := (self.state.own.planned_model, self.state.objective, {*self.state.own.listed})
            ) != written:
                written = known
                await self._remember()

    async def _remember(self) -> None:
        try:
            await learned.remember(self._state_file, self.name, self.state)
        except FogwardError as error:
            self._events.tell("learned", logging.WARNING, str(error))

    async def _proxy_health(self) -> str | None:
        """The verdict of the proxy's own health check, from a reading that has yet to be taken."""
        await self._read.wait()
        if (stats := self.state.stats) is None:
            return "the proxy, which makes the health check, does not answer"
        return f"the health check fails: {stats.faults[Tier.LOCAL]}" if Tier.LOCAL in stats.faults else None

    def _situation(self) -> Situation:
        machine, stats = self._machine, self.state.stats
        is_idle = stats.present == 0 if stats else not self.state.stated.addresses
        return Situation(
            may_sleep=may_sleep(machine.profile.site) and not self.state.stated.observes,
            planned_load=machine.reservation.planned_load if self.routes.mode == "planned" else None,
            rest=machine.lease.sleep.rest if machine.lease and machine.lease.sleep else Rest.ALLOWED,
            has_cloud=self.state.stated.has_cloud and self._advice.forecast.has_cloud,
            cloud_up=stats is None or Tier.CLOUD not in stats.faults,
            usable=machine.standalone.cap > 0,
            quiet=is_idle and machine.reservation.reserved == 0 and not self.farewell.awaited,
        )
