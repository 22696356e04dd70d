"""The work that a site's server does, in usual requests, from the proxy's totals and samples."""

import math

from fognode.model.measurements import Stats, Tier

MEMORY_SECONDS, FEWEST = 1.0, 16  # and samples, over which a request's work is averaged, as for demand
STALE_REQUESTS = 10  # times a request's time with none come or gone: what is there is then an idle stream


class Workload:
    """Arrivals are not work: they wait in a queue, and some are turned down.

    Quick requests are counted as they leave the queue. For those that outlast the time between two
    readings, it is the busy workers that say when the work is done.
    """

    def __init__(self) -> None:
        self.load: float | None = None  # a second, between the last two readings of the proxy
        self._served, self._work = 0.0, 0.0  # since the last `take`
        self._last: tuple[Stats, float] | None = None
        self._sampled_work = self._sampled = 0.0
        self._moved_at = -math.inf  # when a request last came or went

    def add_sample(self, work: float, weight: float) -> None:
        self._sampled_work += weight * work
        self._sampled += weight

    def add_stats(self, stats: Stats | None, at_once: float, base: float, now: float) -> None:
        """The server works on `at_once` requests, for `base` seconds each."""
        self.load = None
        if stats is None:
            return
        (last, then), self._last = self._last or (stats, now), (stats, now)
        if (new := stats.since(last)) is None or now <= then:
            return
        sent = new.sent.get(Tier.LOCAL, 0)
        # Half of a request's work counts as it starts, and half as it ends.
        before, after = (each.present - min(each.present, at_once) / 2 for each in (last, stats))
        work = max(sent + before - after, 0.0) * (self._sampled_work / self._sampled if self._sampled else 1)
        self.load = work / (now - then)
        self._moved_at = now if sent or stats.present != last.present else self._moved_at
        if base > 0 and now < self._moved_at + STALE_REQUESTS * base:
            busy = (min(last.present, at_once) + min(stats.present, at_once)) / 2
            self.load += min(base, 1.0) ** 2 * (busy / base - self.load)
        self._served += sent
        self._work += work
        if self._sampled > FEWEST:
            kept = max(math.exp((then - now) / MEMORY_SECONDS), FEWEST / self._sampled)
            self._sampled_work, self._sampled = kept * self._sampled_work, kept * self._sampled

    def add_planned(self, load: float, seconds: float) -> None:
        """For a node with no proxy."""
        self.load = load
        self._served += load * seconds
        self._work += load * seconds

    def take(self) -> tuple[int, float]:
        """The requests and their work, since the last call."""
        served, work = int(self._served), self._work
        self._served, self._work = self._served - served, 0.0
        return served, work
