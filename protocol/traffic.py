"""What users got lately, in a form that can be added up across services and sites.

A percentile of a network cannot be had from its sites' percentiles, so response times travel as a
histogram. Its buckets grow by a fixed ratio, which bounds the error of any percentile at about 4%.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Annotated

from msgspec import Meta, Struct

from protocol.energy.usage import Tally
from protocol.names import MAX_SERVICES

WINDOW_SECONDS = 30.0
NOTABLE_ERRORS = 0.01  # the share of failed requests from which a site is shown as in trouble

BUCKETS_PER_DOUBLING = 8
SHORTEST_MS, LAST_BUCKET = 0.01, 280  # from ten microseconds to about four days
MOST_LABELS, LONGEST_LABEL = 8, 256  # in one list of a report

# Why requests are refused, by the name of each cause in reports, metrics and Fogward-Refused.
CAUSES = {
    "down": "no server that they may use is up",
    "refusal_ms": "even an idle server costs more than their refusal_ms",
    "full": "every server that they may use is full",
    "deadline": "no server would answer within their deadline",
    "fairness": "their client has the most in flight, and there is no room for all",
}

Figure = Annotated[float, Meta(ge=0, le=1e15)]
Label = Annotated[str, Meta(max_length=LONGEST_LABEL)]
Labels = Annotated[tuple[Label, ...], Meta(max_length=MOST_LABELS)]
Bucket = Annotated[int, Meta(ge=0, le=LAST_BUCKET)]
Times = Annotated[tuple[tuple[Bucket, Figure], ...], Meta(max_length=LAST_BUCKET + 1)]


class Traffic(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Of the last WINDOW_SECONDS. Rates are requests/s."""

    rate: Figure = 0.0
    error_rate: Figure = 0.0
    refused_rate: Figure = 0.0  # of those errors, the ones that no server could take
    mean_ms: Figure | None = None
    times: Times = ()  # the rate of timed requests in each bucket
    predicted_mean_ms: Figure | None = None
    first_byte_ms: Figure | None = None  # the mean time until an answer begins
    deadline_rate: Figure = 0.0  # of the requests that have one
    in_time_rate: Figure = 0.0
    refusals: Annotated[dict[Label, Figure], Meta(max_length=MOST_LABELS)] = {}  # `refused_rate`, by cause
    timed: Figure = 0.0  # the requests behind `mean_ms`, but as a running total since the node started
    timed_ms: Figure = 0.0  # the sum of their times


class TurnedDown(Struct, frozen=True):
    """A kind of request that one destination answers with `status`, while others serve it."""

    destination: Label
    kind: Label
    status: Annotated[int, Meta(ge=100, le=599)]


class TooSlow(Struct, frozen=True):
    """A deadline that cannot be met even with every server idle."""

    whose: Label  # its service and class
    deadline_ms: Figure
    takes_ms: Figure


class Report(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What a node tells its coordinator. Destinations are named as in its metrics.

    One with no proxy has only `energy` and `sleep` to tell.
    """

    services: Annotated[dict[Label, Traffic], Meta(max_length=MAX_SERVICES)] = {}
    ejected: Labels = ()
    down: Labels = ()  # its own server or the cloud, if they fail their health checks
    turned_down: Annotated[tuple[TurnedDown, ...], Meta(max_length=MOST_LABELS)] = ()
    too_slow: Annotated[tuple[TooSlow, ...], Meta(max_length=MOST_LABELS)] = ()
    proxy_down: bool = False
    observing: bool = False
    drained: bool = False
    energy: Tally | None = None
    sleep: Annotated[dict[Label, Label], Meta(max_length=MAX_SERVICES)] = {}  # by service, with on_sleep

    @property
    def error_rate(self) -> float:
        return sum(traffic.error_rate for traffic in self.services.values())

    @property
    def is_troubled(self) -> bool:
        rate = sum(traffic.rate for traffic in self.services.values())
        failing = rate > 0 and self.error_rate >= NOTABLE_ERRORS * rate
        return failing or self.proxy_down or bool(self.ejected or self.down)


class Summary(Struct, frozen=True):
    """The figures that people read. With no traffic, each is None."""

    rate: float | None = None
    mean_ms: float | None = None
    p99_ms: float | None = None
    error_share: float | None = None
    refused_share: float | None = None
    predicted_mean_ms: float | None = None
    first_byte_ms: float | None = None
    in_time_share: float | None = None  # of the requests that have a deadline, refused ones included
    refusals: dict[str, float] = {}  # `refused_share`, by cause


def bucket_of(ms: float) -> int:
    return min(int(BUCKETS_PER_DOUBLING * math.log2(max(ms / SHORTEST_MS, 1))), LAST_BUCKET)


def combined(parts: Iterable[Traffic]) -> Traffic:
    parts, times, refusals = list(parts), Counter[int](), Counter[str]()
    for part in parts:
        refusals.update(part.refusals)
        times.update(dict(part.times))
    return Traffic(
        rate=sum(part.rate for part in parts),
        error_rate=sum(part.error_rate for part in parts),
        refused_rate=sum(part.refused_rate for part in parts),
        mean_ms=_mean((part.mean_ms, sum(rate for _, rate in part.times)) for part in parts),
        times=tuple(sorted(times.items())),
        predicted_mean_ms=_mean((part.predicted_mean_ms, part.rate) for part in parts),
        first_byte_ms=_mean((part.first_byte_ms, sum(rate for _, rate in part.times)) for part in parts),
        deadline_rate=sum(part.deadline_rate for part in parts),
        in_time_rate=sum(part.in_time_rate for part in parts),
        refusals=dict(refusals.most_common(MOST_LABELS)),
        timed=sum(part.timed for part in parts),
        timed_ms=sum(part.timed_ms for part in parts),
    )


def summarise(traffic: Traffic) -> Summary:
    if not traffic.rate:
        return Summary()
    return Summary(
        rate=traffic.rate,
        mean_ms=traffic.mean_ms,
        p99_ms=_percentile_ms(dict(traffic.times), 0.99),
        error_share=min(traffic.error_rate / traffic.rate, 1.0),
        refused_share=min(traffic.refused_rate / traffic.rate, 1.0),
        predicted_mean_ms=traffic.predicted_mean_ms,
        first_byte_ms=traffic.first_byte_ms,
        in_time_share=min(traffic.in_time_rate / timed, 1.0) if (timed := traffic.deadline_rate) else None,
        refusals={cause: min(rate / traffic.rate, 1.0) for cause, rate in traffic.refusals.items()},
    )


def _mean(weighted: Iterable[tuple[float | None, float]]) -> float | None:
    known = [(value, weight) for value, weight in weighted if value is not None and weight > 0]
    total = sum(weight for _, weight in known)
    return sum(value * weight for value, weight in known) / total if known else None


def _percentile_ms(times: Mapping[int, float], share: float) -> float | None:
    """The middle of the bucket that holds it."""
    above = (1 - share) * sum(times.values())
    for bucket in sorted(times, reverse=True):
        if (above := above - times[bucket]) < 0:
            return SHORTEST_MS * math.exp2((bucket + 0.5) / BUCKETS_PER_DOUBLING)
    return None
