"""A site's measured traffic, its forecast, and its access log, fed by its proxy."""

import asyncio
import logging
from collections.abc import Collection, Mapping
from contextlib import AsyncExitStack

from msgspec import structs

from fognode.config.proxy import StaticConfig
from fognode.haproxy.runtime.preflight import expiry
from fognode.model.measurements import DEFAULT_LABEL, Answer, Label, Tier, name_of
from fognode.routing.state import RoutingState
from fognode.telemetry.access_log import AccessLog
from fognode.telemetry.forecast import ForecastInput, mean_seconds
from fognode.telemetry.log import DedupLogger
from fognode.telemetry.metrics import Metrics
from protocol.runtime.tasks import off_loop, run_in_background
from protocol.runtime.timer import now
from protocol.traffic import MOST_LABELS, Report, Traffic, combined

log = logging.getLogger("fognode")

FORECAST_SECONDS = 5.0
DROPPED_SECONDS = 10.0  # between two warnings


class Metering:
    def __init__(self, wiring: StaticConfig) -> None:
        self.metrics, self.access_log = Metrics(now()), AccessLog()
        self.expiries: dict[str, float] = {}  # Unix times, by the key of each certificate
        self._predicted_ms: dict[Label, float] = {}
        self._forecast_at, self._logger = now(), DedupLogger()
        self.wire(wiring)

    def start(self, stack: AsyncExitStack) -> None:
        stack.callback(self.access_log.close)
        run_in_background(stack, self._tell_of_dropped_lines())

    def wire(self, wiring: StaticConfig) -> None:
        self.wiring = wiring
        self.access_log.wire(wiring)

    async def read_certificates(self) -> None:
        """Call it when the proxy has just read them."""
        own = {key: path for key, path in self.wiring.tls_files.items() if key.endswith("certificate")}
        ends = {key: await off_loop(expiry, path) for key, path in own.items()}
        self.expiries = {key: end for key, end in ends.items() if end is not None}

    def count(self, answers: Mapping[Answer, int]) -> None:
        """Load shedding is logged as it begins, and once a whole window has passed with none."""
        self.metrics.count(answers, now())
        for own in self.wiring.each_service:
            for label in own.labels:
                whose = "requests" if label == DEFAULT_LABEL else f"requests of {'/'.join(label)}"
                if self.metrics.has_refused(label):
                    cause = "every server that they may use is full or down"
                    advice = ", and there is no cloud to take the rest" * (own.cloud is None)
                    self._logger.tell(label, logging.WARNING, f"{whose} are being refused: {cause}{advice}")
                else:
                    self._logger.forget(label, f"{whose} are no longer refused")

    def recent(self, label: Label) -> Traffic:
        measured = self.metrics.recent(label)
        return structs.replace(measured, predicted_mean_ms=self._predicted_ms.get(label))

    @property
    def overall(self) -> Traffic:
        return combined(map(self.recent, self.wiring.labels))

    def report(self, routers: Collection[RoutingState]) -> Report:
        """For the coordinator. A neighbour that is down says so itself, or is missed there."""
        labels = self.wiring.labels
        ejected = {name_of(each) for router in routers for each in router.ejected}
        down = {
            name_of(place)
            for router in routers
            for place in ([Tier.CLOUD] if router.may_be_down else Tier)
            if router.stats and place in router.stats.faults
        }
        return Report(
            services={
                service: combined(self.recent(label) for label in labels if label.service == service)
                for service in {label.service for label in labels}
            },
            ejected=tuple(sorted(ejected)[:MOST_LABELS]),
            down=tuple(sorted(down)),
            proxy_down=any(router.stats is None for router in routers),
            observing=any(router.is_observing for router in routers),
            drained=any(router.is_drained for router in routers),
        )

    @property
    def forecast_is_due(self) -> bool:
        return now() >= self._forecast_at

    async def forecast(self, outlooks: dict[tuple[Label, ...], ForecastInput]) -> None:
        """Each service's outlook is given by its classes."""
        self._forecast_at = now() + FORECAST_SECONDS * bool(outlooks)
        means: dict[Label, float | None] = {}
        for labels, outlook in outlooks.items():
            means.update(zip(labels, await off_loop(mean_seconds, outlook), strict=False))
        self._predicted_ms = {label: 1000 * mean for label, mean in means.items() if mean is not None}

    async def _tell_of_dropped_lines(self) -> None:
        told = 0
        while True:
            await asyncio.sleep(DROPPED_SECONDS)
            if (dropped := self.access_log.dropped) > told:
                log.warning("the access log has lost %d more lines, which it could not write", dropped - told)
                told = dropped
