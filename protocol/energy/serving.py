"""The account as both daemons serve it: /v1/energy, and its metrics."""

import time
from collections.abc import Callable, Iterator

from aiohttp import web
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from protocol.energy.ledger import Ledger
from protocol.energy.usage import Usage
from protocol.energy.views import by_day, first_day
from protocol.errors import InputError
from protocol.runtime.http import Handler, json_response


def energy_route(current: Callable[[], Ledger | None]) -> Handler:
    async def energy(request: web.Request) -> web.Response:
        if (ledger := current()) is None:
            raise web.HTTPServiceUnavailable(text="no account is open here; ask the leader, or each node\n")
        try:
            first = first_day(request.query.get("since"), time.time())
        except InputError as error:
            raise web.HTTPBadRequest(text=f"{error}\n") from None
        return json_response(by_day(ledger, time.time(), first))

    return energy


def energy_metrics(prefix: str, watts: float | None, usage: Usage, trouble: str | None) -> Iterator[Metric]:
    """What is not known has no series, where a 0 would pass for a reading.

    Give the `usage` of this process alone. A stored total falls a little after a kill, which Prometheus
    would take for a reset, and so count the whole of it again.
    """
    meaning = "1 while the energy account cannot be read or stored."
    yield GaugeMetricFamily(f"{prefix}_energy_store_failing", meaning, trouble is not None)
    if watts is not None:
        meaning = "The servers' draw: measured, or else from the learned or stated figures."
        yield GaugeMetricFamily(f"{prefix}_power_watts", meaning, watts)
    for name, meaning, joules in (
        ("energy", "Energy that the servers used.", usage.joules),
        ("estimated_energy", "Of that, what no meter measured.", usage.estimated_joules),
        ("always_on_energy", "An estimate of their energy had none slept.", usage.always_on_joules),
        ("cloud_energy", "Of requests that sleep or the weight sent to the cloud.", usage.cloud_joules),
    ):
        if usage.seconds or joules:
            yield CounterMetricFamily(f"{prefix}_{name}_joules", meaning, joules)
    if usage.observed_seconds:
        meaning = "What following the plan would have saved in observe mode. It can fall."
        yield GaugeMetricFamily(f"{prefix}_would_save_joules", meaning, usage.would_save_joules)
