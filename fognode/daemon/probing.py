"""The loops that probe a site's destinations: for round trips, faults, and how long connections last."""

import asyncio
import contextlib
import logging
from contextlib import AsyncExitStack

from fognode.config.proxy import StaticConfig
from fognode.health.probes import ProbeFailed, Target, targets, warnings
from fognode.model.measurements import Destination, Tier
from fognode.routing.state import RoutingState
from fognode.telemetry.log import DedupLogger
from protocol.names import DEFAULT
from protocol.runtime.tasks import run_in_background

FIRST_PAUSE_SECONDS, PAUSE_SECONDS = 0.5, 5.0  # between probes; it grows from the first to the second
IDLE_SECONDS = 55.0  # just under the minute for which most balancers keep a connection
IDLE_PAUSE_SECONDS = 600.0


class Probing:
    def __init__(self, wiring: StaticConfig, router: RoutingState) -> None:
        self._router, self._logger = router, DedupLogger(wiring.name or DEFAULT)
        self._targets: dict[Destination, list[Target]] = {}
        self._wiring: StaticConfig | None = None
        self.rewire(wiring)

    def start(self, stack: AsyncExitStack) -> None:
        run_in_background(stack, self._time_all())
        run_in_background(stack, self._try_idleness())

    def rewire(self, wiring: StaticConfig) -> None:
        if self._wiring is not None and wiring.cloud != self._wiring.cloud:
            self._router.upstreams[Tier.CLOUD].keeps_connections = False
        self._wiring, self._targets, self._pause = wiring, targets(wiring), FIRST_PAUSE_SECONDS
        for warning in warnings(wiring):
            self._logger.tell(warning, logging.WARNING, warning)

    async def _time_all(self) -> None:
        while True:
            stats = self._router.stats
            probes = [
                self._time(destination, target)
                for destination, each in self._targets.items()
                # This site's own service is probed only to find out why it is down.
                if destination is not Tier.LOCAL
                or (stats and self._router.is_down and Tier.LOCAL in stats.faults)
                for target in each
            ]
            await asyncio.gather(*probes)
            await asyncio.sleep(self._pause)
            self._pause = min(1.2 * self._pause, PAUSE_SECONDS)

    async def _time(self, destination: Destination, target: Target) -> None:
        topic = destination, target.address
        try:
            seconds = await target.time()
            if upstream := self._router.upstreams.get(destination):
                upstream.distance.add_probe(seconds)
        except ProbeFailed as failure:
            self._logger.warn(topic, str(failure), of_link=not isinstance(destination, Tier))
        else:
            self._logger.forget(topic, f"{target.title} answers at {target.address}")

    async def _try_idleness(self) -> None:
        while True:
            pause = IDLE_SECONDS
            for target in self._targets.get(Tier.CLOUD, ()):
                with contextlib.suppress(ProbeFailed):
                    wiring, kept = self._wiring, await target.keeps_idle(IDLE_SECONDS)
                    self._router.upstreams[Tier.CLOUD].keeps_connections, pause = (
                        kept and wiring == self._wiring,
                        IDLE_PAUSE_SECONDS,
                    )
            await asyncio.sleep(pause)
