"""A site's measured traffic, as /v1/traffic and /metrics serve it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate

from msgspec import structs
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric

from fognode.model.measurements import ERRORS, Answer, Cause, Destination, Label, name_of
from fognode.telemetry.metering import Metering
from fognode.telemetry.metrics import BOUNDS, OUTCOMES, Histogram
from fognode.telemetry.too_slow import unmet_deadlines
from protocol.runtime.metrics import labelled
from protocol.traffic import combined, summarise

_LABELS = ["service", "class", "destination"]


def traffic_view(metering: Metering | None) -> dict[str, object]:
    """With no proxy there is no `metering`, and nothing is measured."""
    recent = {label: metering.recent(label) for label in metering.proxy.config.labels} if metering else {}
    states = metering.states.values() if metering else ()
    return {
        "format": 1,
        "mode": "observe" if any(state.stated.observes for state in states) else "route",
        "drained": any(state.is_drained for state in states),
        **structs.asdict(summarise(combined(recent.values()))),
        "flows": [
            {"service": label.service, "class": label.class_} | structs.asdict(summarise(traffic))
            for label, traffic in recent.items()
        ],
    }


def traffic_metrics(metering: Metering) -> Iterator[Metric]:
    observing = any(state.is_observing for state in metering.states.values())
    drained = any(state.is_drained for state in metering.states.values())
    yield _requests(metering)
    yield from _deadlines(metering)
    meaning = "Response times of this site's users, estimated from a sample at high rates."
    yield _histograms("fogward_site_request_duration_seconds", meaning, metering.metrics.histograms)
    meaning = "The times until those responses began."
    yield _histograms("fogward_site_first_byte_seconds", meaning, metering.metrics.first_bytes)
    predicted = {
        label: ms / 1000
        for label in metering.proxy.config.labels
        if (ms := metering.recent(label).predicted_mean_ms)
    }
    meaning = "The mean response time that routing is expected to give this site's users."
    yield labelled(GaugeMetricFamily, "fogward_site_predicted_seconds", meaning, _LABELS[:2], predicted)
    yield GaugeMetricFamily("fogward_site_observing", "1 while the site only observes.", observing)
    yield GaugeMetricFamily("fogward_site_drained", "1 while its server is drained.", drained)
    name, meaning = "fogward_site_certificate_expiry_timestamp_seconds", "When a certificate in use ends."
    yield labelled(GaugeMetricFamily, name, meaning, ["key"], metering.expiries)
    if metering.proxy.config.access_log:
        meaning = "Lines that the access log could not write."
        yield CounterMetricFamily(
            "fogward_site_access_log_dropped_lines", meaning, metering.access_log.dropped
        )


def _requests(metering: Metering) -> Metric:
    """The usual series start at 0, or Prometheus would see no increase at the first error."""
    static = metering.proxy.config
    totals = {
        Answer(label, *ending): 0
        for own in static.services
        for label in own.labels
        for ending in [
            (None, ERRORS),
            *((each, code) for each in static.destinations(own) for code in (2, ERRORS)),
        ]
    } | metering.metrics.totals
    values = Counter[tuple[str, ...]]()
    for (label, destination, code, _), count in totals.items():
        values[*label, name_of(destination), f"{code}xx"] += count
    meaning = "Requests of this site's users, by where they ended and the class of their status."
    return labelled(CounterMetricFamily, "fogward_site_requests", meaning, [*_LABELS, "code"], values)


def _deadlines(metering: Metering) -> Iterator[Metric]:
    static, metrics = metering.proxy.config, metering.metrics
    refusals = {
        (*label, str(cause)): metrics.refusals[label, cause] for label in static.labels for cause in Cause
    }
    meaning = "Requests of this site's users that were refused, here or by a neighbour."
    yield labelled(CounterMetricFamily, "fogward_site_refusals", meaning, [*_LABELS[:2], "cause"], refusals)
    ends = {(*label, end): metrics.deadlines[label, end] for label in static.labels for end in OUTCOMES}
    meaning = "Requests with a deadline, estimated from a sample at high rates. One that fails is late."
    yield labelled(CounterMetricFamily, "fogward_site_deadlines", meaning, [*_LABELS[:2], "outcome"], ends)
    unmet = dict.fromkeys(map(tuple, static.labels), 0.0) | {
        (name, own.class_): own.takes_ms / 1000
        for name, state in metering.states.items()
        for own in unmet_deadlines(state)
    }
    meaning = "What a request takes at an idle server, if its deadline is shorter, and otherwise 0."
    yield labelled(GaugeMetricFamily, "fogward_site_too_slow_seconds", meaning, _LABELS[:2], unmet)


def _histograms(
    name: str, meaning: str, each: Mapping[tuple[Label, Destination | None], Histogram]
) -> Metric:
    family = HistogramMetricFamily(name, meaning, labels=_LABELS)
    for (label, destination), histogram in each.items():
        buckets = list(zip([*map(str, BOUNDS), "+Inf"], accumulate(histogram.counts), strict=True))
        family.add_metric([*label, name_of(destination)], buckets, histogram.seconds)
    return family
