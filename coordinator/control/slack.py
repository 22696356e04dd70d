"""How far users' times have lately been under a target, and how noisy that figure is.

A request's *slack* is 1 − its time / the target. Bursts make successive requests alike, so the noise is
judged from batches of them, and by medians, so that one stall or a cold start leaves no mark.
"""

import math
from collections import deque
from itertools import pairwise
from statistics import median

FEWEST = 30  # requests in a batch
KEPT, RECENT = 80, 3  # batches
MEDIAN_OF_CHI_SQUARED = 0.455

# A one-sided CUSUM sums the batches' shortfalls. These are in standard errors.
ALLOWED, MOST_ADDED = 0.2, 2.0  # to each batch. The second keeps one stall from raising the alarm
ALARM, MOST_SUM = 6.0, 10.0  # the second lets it end soon after its cause


class Slack:
    """`mean` is that of the recent batches, or None until there are enough. It may be off by `doubt`."""

    def __init__(self) -> None:
        self.mean: float | None = None
        self.doubt = 0.0  # two standard errors
        self.variance = 1.0  # as if of one request. It starts as an exponential time's
        self._shortfall = 0.0  # the CUSUM
        self._batches = deque[tuple[float, float]](maxlen=KEPT)  # the mean and the requests of each
        self._seconds = self._requests = self._total = 0.0

    def is_under(self, slack: float) -> bool:
        """Surely, that is."""
        return self.mean is not None and self.mean + self.doubt < slack

    @property
    def stays_short(self) -> bool:
        """Under 0 for longer than chance explains, if only by a little in each batch."""
        return self._shortfall > ALARM

    def add(self, total: float, requests: float, seconds: float, batch_seconds: float) -> None:
        self._total, self._requests = self._total + total, self._requests + requests
        self._seconds += seconds
        if self._seconds < batch_seconds or self._requests < FEWEST:
            return
        self._batches.append((self._total / self._requests, self._requests))
        self._seconds = self._requests = self._total = 0.0
        if len(self._batches) >= RECENT:
            jumps = [(a - b) ** 2 / (1 / m + 1 / n) for (a, m), (b, n) in pairwise(self._batches)]
            means, counts = zip(*list(self._batches)[-RECENT:], strict=True)
            self.variance = median(jumps) / MEDIAN_OF_CHI_SQUARED
            self.mean, self.doubt = median(means), 2 * math.sqrt(self.variance / sum(counts))
            error = math.sqrt(self.variance / counts[-1]) or math.ulp(1.0)
            added = min(-means[-1] / error, MOST_ADDED) - ALLOWED
            self._shortfall = min(max(self._shortfall + added, 0.0), MOST_SUM)
