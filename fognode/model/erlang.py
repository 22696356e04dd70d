"""Erlang's delay system, M/M/c, in units of one worker's service time.

With c workers and an offered load of a < c erlangs, the mean number waiting is

    Lq = c a B / ((c − a) (c − a + a B)),

where B is Erlang's loss formula. It is kept as a logarithm, which cannot underflow on a large idle
pool and is smooth enough for Newton's method.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fognode.model.roots import rising_root
from protocol.solver.arrays import Floats, Indices

LEAST_OFFERED = 1e-30
FULLEST_SHARE = 1 - 1e-12
PRECISION = 1e-11


class Waiting(NamedTuple):
    """log Lq, and its first two derivatives with respect to the offered load."""

    log: Floats
    slope: Floats
    bend: Floats


class Pools:
    """A batch of M/M/c queues, each a pool of equal workers that share one waiting line."""

    def __init__(self, workers: Indices) -> None:
        self.workers = workers.astype(float)
        self._log_factorial = np.array([math.lgamma(count + 1) for count in workers.tolist()])
        # Nine standard deviations past c, a Poisson tail is below rounding error.
        self._beyond = np.arange(1.0, 16 + 9 * math.sqrt(workers.max(initial=1)))

    def waiting(self, offered: Floats) -> Waiting:
        c, a = self.workers, np.maximum(offered, LEAST_OFFERED)
        # B = P(N = c) / P(N ≤ c) for a Poisson N of mean a. Summing the tail takes √c terms, not c.
        log_mass = c * np.log(a) - a - self._log_factorial
        tail = np.cumprod(a[:, None] / (c[:, None] + self._beyond), axis=1).sum(axis=1)
        log_loss = log_mass - np.log1p(-np.exp(log_mass) * tail)
        loss, spare = np.exp(log_loss), c - a
        growth = spare / a + loss  # (log B)′
        growth_slope = loss * growth - c / a**2
        idle = a * growth  # c − a + a B
        idle_slope = (loss * (1 + idle) - 1) / idle
        idle_bend = loss * (2 * growth + a * (growth**2 + growth_slope)) / idle
        return Waiting(
            log=np.log(c * a / (spare * idle)) + log_loss,
            slope=1 / a + growth + 1 / spare - idle_slope,
            bend=growth_slope - 1 / a**2 + 1 / spare**2 - idle_bend + idle_slope**2,
        )

    def offered_at_slope(self, slope: Floats) -> Floats:
        """The offered load at which Lq′ is `slope`, or 0 if that is not positive."""
        goal = self._goal(slope)

        def residual(offered: Floats) -> tuple[Floats, Floats]:
            at = self.waiting(offered)
            return at.log + np.log(at.slope) - goal, at.slope + at.bend / at.slope

        # Near saturation Lq is about c / (c − a), which gives both searches their start.
        start = self.workers * (1 - 1 / np.sqrt(4 + self.workers * np.exp(goal)))
        return np.where(slope > 0, self._root(residual, start), 0.0)

    def offered_at_wait(self, wait: Floats) -> Floats:
        """The offered load at which the mean wait, Lq / a, is `wait`, or 0 if that is not positive."""
        goal = self._goal(wait)

        def residual(offered: Floats) -> tuple[Floats, Floats]:
            at, a = self.waiting(offered), np.maximum(offered, LEAST_OFFERED)
            return at.log - np.log(a) - goal, at.slope - 1 / a

        start = self.workers * (1 - 1 / (2 + self.workers * np.exp(goal)))
        return np.where(wait > 0, self._root(residual, start), 0.0)

    def _goal(self, value: Floats) -> Floats:
        goal: Floats = np.log(np.minimum(np.where(value > 0, value, 1.0), 1 / LEAST_OFFERED))
        return goal

    def _root(self, residual: Callable[[Floats], tuple[Floats, Floats]], start: Floats) -> Floats:
        high = FULLEST_SHARE * self.workers
        tolerance = np.full_like(high, PRECISION)
        return rising_root(residual, np.minimum(start, high), np.zeros_like(high), high, tolerance)
