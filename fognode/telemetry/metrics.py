"""A site's measured traffic: totals since the node started, and the last half minute."""

from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from fognode.model.measurements import ERRORS, Answer, Cause, Destination, Label, Timing
from protocol.traffic import WINDOW_SECONDS, Traffic, bucket_of

BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, 60.0)  # seconds
OUTCOMES = IN_TIME, LATE, REFUSED = "in_time", "late", "refused"  # of a request with a deadline


@dataclass
class Histogram:
    counts: list[float] = field(default_factory=lambda: [0.0] * (len(BOUNDS) + 1))  # not cumulative
    seconds: float = 0.0

    def add(self, seconds: float, weight: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += weight
        self.seconds += weight * seconds


@dataclass
class _Interval:
    """Of one label, between two readings."""

    requests: int = 0
    errors: int = 0
    refusals: Counter[Cause] = field(default_factory=Counter)
    with_deadline: float = 0.0
    in_time: float = 0.0
    ms: float = 0.0
    first_byte_ms: float = 0.0
    times: defaultdict[int, float] = field(default_factory=lambda: defaultdict(float))


class Metrics:
    """Give it each `Timing` as it comes, and the new counts about once a second."""

    def __init__(self, now: float) -> None:
        self.totals = Counter[Answer]()
        self.refusals = Counter[tuple[Label, Cause]]()
        self.deadlines = defaultdict[tuple[Label, str], float](float)  # by each of OUTCOMES
        self.histograms = defaultdict[tuple[Label, Destination | None], Histogram](Histogram)
        self.first_bytes = defaultdict[tuple[Label, Destination | None], Histogram](Histogram)
        self._timed = defaultdict[Label, float](float)
        self._timed_ms = defaultdict[Label, float](float)
        self._open = defaultdict[Label, _Interval](_Interval)
        self._closed = deque[tuple[float, Mapping[Label, _Interval]]]()  # each with its start
        self._counted_at = now

    def time(self, timing: Timing) -> None:
        self.histograms[timing.label, timing.destination].add(timing.seconds, timing.weight)
        self.first_bytes[timing.label, timing.destination].add(timing.first_byte, timing.weight)
        interval, ms = self._open[timing.label], 1000 * timing.seconds
        self._timed[timing.label] += timing.weight
        self._timed_ms[timing.label] += timing.weight * ms
        interval.ms += timing.weight * ms
        interval.first_byte_ms += timing.weight * 1000 * timing.first_byte
        interval.times[bucket_of(ms)] += timing.weight
        if timing.is_in_time is not None:
            self._note_deadline(timing.label, IN_TIME if timing.is_in_time else LATE, timing.weight)

    def _note_deadline(self, label: Label, outcome: str, requests: float) -> None:
        self.deadlines[label, outcome] += requests
        self._open[label].with_deadline += requests
        self._open[label].in_time += requests * (outcome == IN_TIME)

    def count(self, answers: Mapping[Answer, int], now: float, with_deadline: Collection[Label] = ()) -> None:
        self.totals.update(answers)
        for (label, destination, code, cause), requests in answers.items():
            self._open[label].requests += requests
            self._open[label].errors += requests * (code == ERRORS)
            if destination is None:  # answered at once, and left out of the mean, which it would flatter
                self.histograms[label, None].add(0.0, requests)
                self.refusals[label, cause or Cause.DOWN] += requests
                self._open[label].refusals[cause or Cause.DOWN] += requests
                if label in with_deadline or cause is Cause.DEADLINE:
                    self._note_deadline(label, REFUSED, requests)
        self._closed.append((self._counted_at, self._open))
        self._open, self._counted_at = defaultdict(_Interval), now
        while len(self._closed) > 1 and self._closed[1][0] <= now - WINDOW_SECONDS:
            self._closed.popleft()

    def recent(self, label: Label) -> Traffic:
        intervals = [labels[label] for _, labels in self._closed if label in labels]
        timed, timed_ms = self._timed.get(label, 0.0), self._timed_ms.get(label, 0.0)
        if not intervals or (seconds := self._counted_at - self._closed[0][0]) <= 0:
            return Traffic(timed=timed, timed_ms=timed_ms)
        times, refusals = Counter[int](), Counter[Cause]()
        for interval in intervals:
            refusals.update(interval.refusals)
            times.update(interval.times)
        return Traffic(
            rate=sum(interval.requests for interval in intervals) / seconds,
            error_rate=sum(interval.errors for interval in intervals) / seconds,
            refused_rate=refusals.total() / seconds,
            refusals={str(cause): count / seconds for cause, count in refusals.items()},
            deadline_rate=sum(interval.with_deadline for interval in intervals) / seconds,
            in_time_rate=sum(interval.in_time for interval in intervals) / seconds,
            mean_ms=sum(interval.ms for interval in intervals) / times.total() if times else None,
            first_byte_ms=sum(own.first_byte_ms for own in intervals) / times.total() if times else None,
            times=tuple((bucket, weight / seconds) for bucket, weight in sorted(times.items())),
            timed=timed,
            timed_ms=timed_ms,
        )
