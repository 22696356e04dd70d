"""What a sealed network's sites add up for the coordinator, as a list of numbers of which each is a sum.

Means and shares travel as a total and its weight. Running totals travel as rates since the site's last part,
so that a site which has been away does not stand out by the size of its own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import structs

from protocol.energy.usage import Usage
from protocol.solver.arrays import Floats
from protocol.traffic import CAUSES, LAST_BUCKET, Traffic

SUM_SECONDS = 5.0  # between two sums
LEAST_SECONDS = 3.0  # between two parts of one node, whatever the coordinator asks
FEWEST_PEERS = 2  # so a sum has three sites at least, and one of them cannot take it apart
ONE = 2.0**20  # in the fixed point of a part

MERGED = 2  # buckets of a histogram that count as one, so that no site's usual time shows as a sharp peak
_BUCKETS = LAST_BUCKET // MERGED + 1
_RATES = "rate", "error_rate", "refused_rate", "deadline_rate", "in_time_rate"
_MEANS = "mean_ms", "first_byte_ms", "predicted_mean_ms"
_TRAFFIC = len(_RATES) + 2 * len(_MEANS) + len(CAUSES) + _BUCKETS
_USAGE = len(Usage.__struct_fields__)


class Counts(NamedTuple):
    # Sites
    reporting: float = 0.0  # that have a proxy
    observing: float = 0.0
    drained: float = 0.0
    troubled: float = 0.0
    timed_rate: float = 0.0  # of the requests whose time was taken
    timed_ms_rate: float = 0.0
    # Energy
    drawing: float = 0.0  # sites that have a figure now
    watts: float = 0.0
    servers: float = 0.0  # that have an account
    server_seconds: float = 0.0  # that those have accounted for since their last parts
    # Servers, for the target
    weighed: float = 0.0
    log_weight: float = 0.0
    switched: float = 0.0
    wake_seconds: float = 0.0
    dwell_seconds: float = 0.0
    unused: float = 0.0  # by the plan


class Summed(NamedTuple):
    """One site's part, or the sum of all."""

    counts: Counts
    usage: Usage  # in each second
    traffic: dict[str, Traffic]  # by service

    def numbers(self, services: Sequence[str]) -> Floats:
        """The first is 0, and shows whether the masks have cancelled."""
        each = (_numbers_of(self.traffic.get(name, Traffic())) for name in services)
        return np.concatenate([[0.0], self.counts, structs.astuple(self.usage), *each])

    @classmethod
    def of(cls, numbers: Floats, services: Sequence[str]) -> "Summed | None":
        """None if no sites can have these."""
        counts, usage, traffic = np.split(numbers[1:], np.cumsum([len(Counts._fields), _USAGE]))
        summed = Counts(*counts.tolist()), Usage(*usage.tolist())
        if numbers[0] or min(summed[0]._replace(log_weight=0.0)) < 0 or (traffic < 0).any():
            return None
        each = zip(services, traffic.reshape(-1, _TRAFFIC).tolist(), strict=True)
        return cls(*summed, {name: _traffic_of(own) for name, own in each}) if summed[1].is_sound else None

    @property
    def usual_weight(self) -> float:
        """The geometric mean of the servers' hints, or 0."""
        counts = self.counts
        return math.exp2(min(counts.log_weight / counts.weighed, 30)) if counts.weighed else 0.0

    @property
    def usual_seconds(self) -> tuple[float, float]:
        """The mean wake and dwell of the servers that sleep, or 0."""
        counts, switched = self.counts, max(self.counts.switched, 1)
        return min(counts.wake_seconds / switched, 1e6), min(counts.dwell_seconds / switched, 1e6)


def size_of_part(services: Sequence[str]) -> int:
    return 1 + len(Counts._fields) + _USAGE + _TRAFFIC * len(services)


def _numbers_of(traffic: Traffic) -> Floats:
    times = np.zeros(_BUCKETS)
    for bucket, rate in traffic.times:
        times[bucket // MERGED] += rate
    means: list[float] = []
    for name, weight in zip(_MEANS, (times.sum(), times.sum(), traffic.rate), strict=True):
        means += [0.0, 0.0] if (mean := getattr(traffic, name)) is None else [weight * mean, weight]
    refusals = [traffic.refusals.get(cause, 0.0) for cause in CAUSES]
    return np.concatenate([[getattr(traffic, name) for name in _RATES], means, refusals, times])


def _traffic_of(numbers: list[float]) -> Traffic:
    rest = iter(numbers)
    rates = {name: next(rest) for name in _RATES}
    means = {name: total / weight if weight else None for name, total, weight in zip(_MEANS, rest, rest)}  # noqa: B905
    refusals = {cause: rate for cause in CAUSES if (rate := next(rest))}
    times = [(MERGED * at + part, rate / MERGED) for at, rate in enumerate(rest) for part in range(MERGED)]
    whole = Traffic(refusals=refusals, times=tuple(each for each in times if each[1]))
    return structs.replace(whole, **rates, **means)
