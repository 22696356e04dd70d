"""A running mean of request times that is steady under noise, and quick to follow a real change.

Times are skewed: one request in ten may take ten times as long as the rest. So the *typical* time is tracked
on a log scale, where outliers can be clipped and changes tested for, and the mean is that times a *skew*,
which moves slowly. A change is found by Page's two-sided CUSUM test.
"""

import math

import numpy as np

from protocol.solver.arrays import Floats

# Figures are from benchmarks/constants.py. A value without one is a choice that hardly moves the response.
SHORTEST, LONGEST = 1e-6, 1e5  # seconds, of any one request
MEMORY = 300  # requests
SKEW_MEMORY, LEAST_SKEW_MEMORY = 1000, 12  # so one outlier moves the mean by 3%; the least outlasts a silence
OUTLIER = 30.0  # times the mean, beyond which a request, such as a stalled one, counts as no longer
# The first requests are measured against a typical time that rests on almost none. If those were quick ones,
# such as a balancer's health checks, the skew would be far too large. So until the memory is full, the
# mean is held to this many times the plain mean.
OVER_PLAIN = 1.1

# In units of the spread. No one request counts for more than MOST, so an alarm takes at least four. The mean
# response is about 10% longer across a slowdown with no alarm, and on heavy-tailed work at twice the MOST.
SLACK, MOST, ALARM = 0.8, 3.0, 8.0
# Long requests tend to end together, so the alarm is raised by this many times the share that count for MOST.
HEAVY_TAIL = 20.0  # without it, the mean response to heavy-tailed work is 7% longer
FIRST_SPREAD, LEAST_SPREAD = 0.7, 0.12  # the least keeps a hiccup from alarming a very regular server

_DIRECTIONS = np.array([[1.0], [-1.0]])


class Levels:
    """A batch of such means. Each sees the same requests, and expects its own slowdown of each."""

    def __init__(self, size: int, outlier: float = OUTLIER) -> None:
        self._outlier = outlier
        self.weight = np.zeros(size)  # how many requests each typical time rests on
        self.spread = FIRST_SPREAD  # of the log of a time
        self.requests = 0
        self._typical = np.zeros(size)  # its log
        self._skew, self._skew_weight = np.ones(size), 2.0
        self._skew_before_run = np.ones((2, size))  # what looked like outliers may prove to be a change
        self._plain = np.zeros(size)
        self._variance = 1.0  # of a time, over its mean squared
        self._tails = np.zeros((2, 1))  # the shares of requests that are far too slow, and far too quick
        # For a slowing and for a quickening: the evidence, and the sum and number of the run's residuals.
        self._evidence, self._run, self._length = np.zeros((3, 2, size))

    @property
    def mean(self) -> Floats:
        return np.exp(self._typical) * self._skew

    def error(self, index: int) -> float:
        """The standard error of a mean, as a share of it."""
        skew_variance = max(self._variance - self.spread**2, 0) / self._skew_weight
        return math.sqrt(self.spread**2 / max(self.weight[index], 1) + skew_variance)

    def seems_quicker(self, index: int) -> bool:
        """Whether the latest requests hint at a change for the better, which a few more would settle."""
        return bool(self._evidence[1, index] > 0)

    def resume(self, mean: float, weight: float) -> None:
        self._typical[:], self._plain[:], self.weight[:] = math.log(mean), mean, weight

    def age(self, kept: float) -> None:
        self.weight *= kept
        self._skew_weight = max(kept * self._skew_weight, min(self._skew_weight, LEAST_SKEW_MEMORY))

    def add(self, seconds: float, typical: Floats, mean: Floats, best: int = 0, say: float = 1.0) -> Floats:
        """Take a request, which each expects to be slowed by a `typical` and a `mean` factor.

        The spread is judged from entry `best`, and `say` weighs the request as a sign of change. Returns how
        far it was from each expectation, in spreads.
        """
        seconds = min(max(seconds, SHORTEST), LONGEST)
        residual = np.log(seconds / typical) - self._typical
        self.requests += 1
        self.weight = np.minimum(self.weight + 1, MEMORY)
        # While a level rests on few requests it is itself in doubt, and an outlier cannot be told.
        doubt = self.spread * np.sqrt(1 + 1 / np.maximum(self.weight - 1, 1e-6))
        surprise = residual / doubt
        clipped = np.minimum(np.maximum(surprise, -MOST), MOST)
        self._typical += clipped * doubt / self.weight
        if self.weight[best] >= 2:
            # Of a normal variable, the mean distance from the middle is 0.8 standard deviations.
            aim = self.spread * abs(clipped[best]) / 0.8
            self.spread = max(
                self.spread + (aim - self.spread) / min(self.requests + 3, MEMORY), LEAST_SPREAD
            )
            self._tails += ((_DIRECTIONS * surprise[best] >= MOST) - self._tails) / min(
                self.requests + 20, MEMORY
            )
        self._test_for_change(residual, clipped, say)
        ratio = np.minimum(seconds / (mean * np.exp(self._typical)), self._outlier * self._skew)
        self._skew_weight = min(self._skew_weight + 1, SKEW_MEMORY)
        pace = 1 / self._skew_weight
        self._skew += pace * (ratio - self._skew)
        if self.requests <= MEMORY:
            self._plain += (seconds / mean - self._plain) / self.weight
            self._skew = np.minimum(
                self._skew, np.maximum(OVER_PLAIN * self._plain / np.exp(self._typical), 1)
            )
        self._variance += pace * ((ratio[best] / self._skew[best] - 1) ** 2 - self._variance)
        return surprise

    def _test_for_change(self, residual: Floats, surprise: Floats, say: float) -> None:
        self._skew_before_run = np.where(self._evidence > 0, self._skew_before_run, self._skew)
        self._evidence = np.maximum(self._evidence + say * (_DIRECTIONS * surprise - SLACK), 0)
        running = self._evidence > 0
        most = math.log(OUTLIER)
        self._run = running * (self._run + np.minimum(np.maximum(residual, -most), most))
        self._length = running * (self._length + 1)
        direction, index = np.nonzero(self._evidence >= ALARM * (1 + HEAVY_TAIL * self._tails))
        if len(index):
            length = self._length[direction, index]
            self._typical[index] += self._run[direction, index] / length
            self.weight[index] = np.minimum(length, ALARM)
            self._skew[index] = self._skew_before_run[direction, index]
            self._plain[index], self._evidence[:, index] = self.mean[index], 0
