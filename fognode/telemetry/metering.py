"""A site's measured traffic, its forecast, and its access log, fed by its proxy."""

import asyncio
import logging
from collections.abc import Mapping
from contextlib import AsyncExitStack

from msgspec import structs

from fognode.haproxy.runtime.driver import HAProxy
from fognode.haproxy.runtime.preflight import expiry
from fognode.model.measurements import DEFAULT_LABEL, Label, Tier, name_of
from fognode.routing.state import READ_SECONDS, RoutingState
from fognode.telemetry.access_log import AccessLog
from fognode.telemetry.forecast import mean_seconds
from fognode.telemetry.forecast_input import forecast_input
from fognode.telemetry.log import DedupLogger
from fognode.telemetry.metrics import Metrics
from fognode.telemetry.too_slow import unmet_deadlines
from protocol.names import about_service
from protocol.runtime.tasks import off_loop, run_in_background
from protocol.runtime.timer import now
from protocol.traffic import (
    CAUSES,
    LONGEST_LABEL,
    MOST_LABELS,
    WINDOW_SECONDS,
    Report,
    TooSlow,
    Traffic,
    TurnedDown,
    combined,
)

log = logging.getLogger("fognode")

FORECAST_SECONDS, FORECAST_SHARE = 5.0, 0.02  # a forecast that takes more of the time is made less often
DROPPED_SECONDS = 10.0  # between two warnings


class Metering:
    def __init__(self, proxy: HAProxy, states: Mapping[str, RoutingState]) -> None:
        self.proxy, self.states = proxy, states
        self.metrics, self.access_log = Metrics(now()), AccessLog()
        self.expiries: dict[str, float] = {}  # Unix times, by the key of each certificate
        self._predicted_ms: dict[Label, float] = {}
        self._logger = DedupLogger()
        proxy.on_timing = self.metrics.time
        proxy.on_access = lambda line: self.access_log.take(proxy.config, line)

    def start(self, stack: AsyncExitStack) -> None:
        stack.callback(self.access_log.close)
        run_in_background(stack, self._tell_of_dropped_lines())
        run_in_background(stack, self._keep_forecasting())

    async def read_certificates(self) -> None:
        """Call it when the proxy has just read them."""
        own = {key: path for key, path in self.proxy.config.tls_files.items() if key.endswith("certificate")}
        ends = {key: await off_loop(expiry, path) for key, path in own.items()}
        self.expiries = {key: end for key, end in ends.items() if end is not None}

    def count(self) -> Report:
        """Call it after each reading. Returns what the coordinator is told."""
        self.metrics.count(self.proxy.answered(), now(), self.proxy.config.labels_with_deadline)
        services, states = self.proxy.config.services, self.states.values()
        for own in services:
            for label in own.labels:
                self._tell_of_refusals(label, own.cloud is not None)
        down = {  # a neighbour that is down says so itself, or is missed there
            name_of(tier)
            for state in states
            for tier in ([Tier.CLOUD] if state.may_be_down else Tier)
            if state.stats and tier in state.stats.faults
        }
        return Report(
            services={own.name: combined(map(self.recent, own.labels)) for own in services},
            ejected=tuple(sorted({name_of(to) for state in states for to in state.ejected})[:MOST_LABELS]),
            down=tuple(sorted(down)),
            turned_down=tuple(
                TurnedDown(name_of(to), about_service(name, str(kind))[:LONGEST_LABEL], status)
                for name, state in self.states.items()
                for (to, kind), status in state.denials.barred.items()
            )[:MOST_LABELS],
            too_slow=tuple(
                TooSlow(f"{name}/{own.class_}"[:LONGEST_LABEL], own.deadline_ms, round(own.takes_ms))
                for name, state in self.states.items()
                for own in unmet_deadlines(state)
            )[:MOST_LABELS],
            proxy_down=any(state.stats is None for state in states),
            observing=any(state.is_observing for state in states),
            drained=any(state.is_drained for state in states),
        )

    def recent(self, label: Label) -> Traffic:
        return structs.replace(self.metrics.recent(label), predicted_mean_ms=self._predicted_ms.get(label))

    def _tell_of_refusals(self, label: Label, has_cloud: bool) -> None:
        """As they begin, and once a whole window has passed with none."""
        whose = "requests" if label == DEFAULT_LABEL else f"requests of {'/'.join(label)}"
        causes = self.metrics.recent(label).refusals
        for cause in causes:
            advice = (
                ""
                if has_cloud or cause not in ("full", "down")
                else ", and there is no cloud to take the rest"
            )
            self._logger.tell(
                (label, cause), logging.WARNING, f"{whose} are being refused: {CAUSES[cause]}{advice}"
            )
        told = [cause for cause in CAUSES if not self._logger.is_new((label, cause))]
        if told and not causes:
            for cause in told:
                self._logger.drop((label, cause))
            self._logger.log(logging.INFO, f"{whose} are no longer refused")

    async def _keep_forecasting(self) -> None:
        pause = READ_SECONDS
        while True:
            await asyncio.sleep(pause)
            means, began = dict[Label, float | None](), now()
            for own in self.proxy.config.services:
                rates = [self.recent(label).rate for label in own.labels]
                if (given := forecast_input(self.states[own.name], rates, now())) is not None:
                    means.update(zip(own.labels, await off_loop(mean_seconds, given), strict=False))
            self._predicted_ms = {label: 1000 * mean for label, mean in means.items() if mean is not None}
            pause = (
                min(max(FORECAST_SECONDS, (now() - began) / FORECAST_SHARE), WINDOW_SECONDS)
                if means
                else READ_SECONDS
            )

    async def _tell_of_dropped_lines(self) -> None:
        told = 0
        while True:
            await asyncio.sleep(DROPPED_SECONDS)
            if (dropped := self.access_log.dropped) > told:
                log.warning("the access log has lost %d more lines, which it could not write", dropped - told)
                told = dropped
