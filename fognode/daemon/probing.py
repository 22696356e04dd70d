"""The loops that probe a site's destinations: for round trips, faults, and how long connections last."""

import asyncio
import contextlib
import logging
from collections.abc import Mapping
from contextlib import AsyncExitStack

from fognode.config.proxy import StaticConfig
from fognode.health.probes import ProbeFailed, Target, targets, warnings
from fognode.model.measurements import Destination, Tier
from fognode.routing.state import RoutingState
from fognode.telemetry.log import DedupLogger
from protocol.runtime.tasks import run_in_background

FIRST_PAUSE_SECONDS, PAUSE_SECONDS = 0.5, 5.0  # between probes; it grows from the first to the second
IDLE_SECONDS = 55.0  # just under the minute for which most balancers keep a connection
IDLE_PAUSE_SECONDS = 600.0


class Probing:
    def __init__(self, static: StaticConfig, states: Mapping[str, RoutingState]) -> None:
        self._states, self._loggers = states, {name: DedupLogger(name) for name in states}
        self.retarget(static)

    def start(self, stack: AsyncExitStack) -> None:
        for service in self._states:
            run_in_background(stack, self._time_all(service))
            run_in_background(stack, self._try_idleness(service))

    def retarget(self, static: StaticConfig) -> None:
        self._targets = {own.name: targets(static, own) for own in static.services}
        self._pauses = dict.fromkeys(self._states, FIRST_PAUSE_SECONDS)
        for own in static.services:
            for warning in warnings(own):
                self._loggers[own.name].tell(warning, logging.WARNING, warning)

    async def _time_all(self, service: str) -> None:
        state = self._states[service]
        while True:
            # This site's own service is probed only to find out why it is down.
            is_down = state.is_down and state.stats is not None and Tier.LOCAL in state.stats.faults
            due = [
                (to, each) for to, each in self._targets[service].items() if is_down or to is not Tier.LOCAL
            ]
            await asyncio.gather(*(self._time(service, to, target) for to, each in due for target in each))
            await asyncio.sleep(self._pauses[service])
            self._pauses[service] = min(1.2 * self._pauses[service], PAUSE_SECONDS)

    async def _time(self, service: str, destination: Destination, target: Target) -> None:
        if (upstream := self._states[service].upstreams.get(destination)) is None:
            return
        try:
            upstream.distance.add_probe(await target.time())
        except ProbeFailed as failure:
            self._loggers[service].warn(
                (destination, target.address), str(failure), isinstance(destination, str)
            )
        else:
            self._loggers[service].forget(
                (destination, target.address), f"{target.title} answers at {target.address}"
            )

    async def _try_idleness(self, service: str) -> None:
        while True:
            pause, cloud = IDLE_SECONDS, self._states[service].upstreams[Tier.CLOUD]
            for target in self._targets[service].get(Tier.CLOUD, ()):
                with contextlib.suppress(ProbeFailed):
                    cloud.keeps_connections, pause = await target.keeps_idle(IDLE_SECONDS), IDLE_PAUSE_SECONDS
            await asyncio.sleep(pause)
