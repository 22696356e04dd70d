"""A site's measured traffic: totals since the node started, and the last half minute."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from dataclasses import dataclass, field

from fognode.model.measurements import ERRORS, Answer, Destination, Flow, Timing
from protocol.traffic import WINDOW_SECONDS, Traffic, bucket_of

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)  # seconds


@dataclass
class Histogram:
    counts: list[float] = field(default_factory=lambda: [0.0] * (len(BOUNDS) + 1))  # not cumulative
    seconds: float = 0.0

    def add(self, seconds: float, weight: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += weight
        self.seconds += weight * seconds


@dataclass
class _Tally:
    """Of one flow, between two readings."""

    requests: int = 0
    errors: int = 0
    refused: int = 0
    ms: float = 0.0
    times: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))


class Ledger:
    """Give it each `Timing` as it comes, and the new counts about once a second."""

    def __init__(self, now: float) -> None:
        self.totals = Counter[Answer]()
        self.histograms = defaultdict[tuple[Flow, Destination | None], Histogram](Histogram)
        self._open = defaultdict[Flow, _Tally](_Tally)
        self._closed = deque[tuple[float, Mapping[Flow, _Tally]]]()  # each with the time at which it began
        self._counted_at = now

    def time(self, timing: Timing) -> None:
        self.histograms[timing.flow, timing.destination].add(timing.seconds, timing.weight)
        tally, ms = self._open[timing.flow], 1000 * timing.seconds
        tally.ms += timing.weight * ms
        tally.times[bucket_of(ms)] += timing.weight

    def count(self, answers: Mapping[Answer, int], now: float) -> None:
        self.totals.update(answers)
        for (flow, destination, code), requests in answers.items():
            self._open[flow].requests += requests
            self._open[flow].errors += requests * (code == ERRORS)
            if destination is None:  # answered at once, and left out of the mean, which it would flatter
                self.histograms[flow, None].add(0.0, requests)
                self._open[flow].refused += requests
        self._closed.append((self._counted_at, self._open))
        self._open, self._counted_at = defaultdict(_Tally), now
        while len(self._closed) > 1 and self._closed[1][0] <= now - WINDOW_SECONDS:
            self._closed.popleft()

    def has_refused(self, flow: Flow) -> bool:
        return any(flows[flow].refused for _, flows in self._closed if flow in flows)

    def recent(self, flow: Flow) -> Traffic:
        tallies = [flows[flow] for _, flows in self._closed if flow in flows]
        if not tallies or (seconds := self._counted_at - self._closed[0][0]) <= 0:
            return Traffic()
        times = Counter[int]()
        for tally in tallies:
            times.update(tally.times)
        return Traffic(
            rate=sum(tally.requests for tally in tallies) / seconds,
            error_rate=sum(tally.errors for tally in tallies) / seconds,
            refused_rate=sum(tally.refused for tally in tallies) / seconds,
            mean_ms=sum(tally.ms for tally in tallies) / times.total() if times else None,
            times=tuple((bucket, weight / seconds) for bucket, weight in sorted(times.items())),
        )
