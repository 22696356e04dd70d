"""A running server's watts against its load: w = static + dynamic · x, with standard errors.

Both are smoothed alike, which keeps a straight line straight. The sums for least squares are kept for each
lag that the meter may have, and the lag that fits best is used. They are also kept by octave of load, and an
octave forgets only as it learns, so a quiet night does not wear away what the day showed.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fognode.estimation.power.readings import LEAST_WATTS, MOST_WATTS
from fognode.model.site import MAX_RATE
from protocol.solver.arrays import Floats

LAGS = 8  # whole seconds, from 0. A longer lag shows as a wider error
OCTAVES, LOWEST_OCTAVE = 28, -8  # of requests/s: from one in four minutes to a million a second
OCTAVE_SECONDS, MEMORY_SECONDS = 3600.0, 7 * 86_400.0  # the second, so that a weekday outlasts a weekend
SMOOTH_SECONDS = 3.0  # hides the part of a lag that is no whole second, and a meter's own averaging

# Real curves are concave, and a plain fit overstates their idle draw. So a load counts for 1 / (this + its
# share of the highest), which keeps the line close to idle where that has been seen.
LIGHT_LOAD = 0.1
MOST_POINTS = 25.0  # that count as independent. What a line misses of a curve does not average out
# A bend that the readings do not show adds to the errors: this share of the slope, and of the way from the
# usual load to idle. It covers a draw that grows as the load to the power of 0.7.
BEND_OF_SLOPE, BEND_TO_IDLE = 0.1, 0.3
LEAST_SCATTER = 0.005  # of the watts: about what a good plug is accurate to
FULL_OVER_IDLE = 2.0  # the prior, give or take as much again. Servers run from about 1.3 to 10
MOST_OVER_IDLE = 30.0  # what a GPU alone can reach
WELL_SEEN_SECONDS, WELL_SEEN_SHARE = 20.0, 0.1  # of readings at a load or beyond it: whichever is less
WELL_SEEN_REQUESTS = 100  # the first few may all be short ones. This many give their mean to a tenth

Sums = tuple[float, float, float, float, float, float]  # of 1, x, w, x², xw and w²


class Line(NamedTuple):
    static_w: float
    dynamic_j: float
    static_error: float
    dynamic_error: float
    scatter_w: float  # of the smoothed readings about it
    lightest: float  # with the next, the range of loads that have been well seen
    heaviest: float

    def at(self, load: float) -> float:
        return self.static_w + self.dynamic_j * load

    def rescaled(self, unit: float) -> "Line":
        """For requests that are `unit` times as large."""
        steeper = self._replace(dynamic_j=self.dynamic_j * unit, dynamic_error=self.dynamic_error * unit)
        return steeper._replace(lightest=self.lightest / unit, heaviest=self.heaviest / unit)

    def span(self, least: float, most: float, capacity: float) -> tuple[float, float]:
        """What it may draw at such loads. Beyond those seen, a concave curve is at worst proportional."""
        idle = capacity / MOST_OVER_IDLE
        lighter, heavier = (least + idle) / (self.lightest + idle), (most + idle) / (self.heaviest + idle)
        low = min(self.at(least), self.at(self.lightest) * lighter)
        return low, max(self.at(most), self.at(self.heaviest) * heavier)


class PowerFit:
    """Each second, `follow` a reading, and then `keep` it if it is to be learned from."""

    def __init__(self, sums: Sequence[Sums] = ()) -> None:
        self._sums = np.zeros((LAGS, OCTAVES, 6))
        self._sums[:, : len(sums)] = np.reshape(sums, (-1, 6))
        self.loads, self.watts = np.zeros(LAGS), 0.0  # smoothed
        self._followed = 0

    @property
    def seconds(self) -> float:
        """Of readings, that it has not forgotten."""
        return float(self._sums[0, :, 0].sum())

    @property
    def sums(self) -> list[Sums]:
        """By octave, at the best lag."""
        return [tuple(row) for row in self._sums[self._best_lag()].tolist()]

    def follow(self, loads: Floats, watts: float) -> None:
        """`loads` are those of the last LAGS seconds, the latest first."""
        self._followed += 1
        share = 1 / min(self._followed, SMOOTH_SECONDS)
        self.loads += share * (loads - self.loads)
        self.watts += share * (watts - self.watts)

    def keep(self) -> None:
        x, w = self.loads, np.full(LAGS, self.watts)
        octaves = np.clip(np.log2(np.maximum(x, 1e-9)) - LOWEST_OCTAVE, 0, OCTAVES - 1).astype(int)
        self._sums *= 1 - 1 / MEMORY_SECONDS
        own = np.arange(LAGS), octaves
        point = np.stack([np.ones(LAGS), x, w, x * x, x * w, w * w], axis=1)
        self._sums[own] = (1 - 1 / OCTAVE_SECONDS) * self._sums[own] + point

    def copy(self) -> "PowerFit":
        other = copy.copy(self)
        other._sums, other.loads = self._sums.copy(), self.loads.copy()
        return other

    def rescale(self, unit: float) -> None:
        """Count loads in requests that are `unit` times as large."""
        self._sums /= np.array([1, unit, 1, unit**2, unit, 1])
        self.loads /= unit

    def line(self, capacity: float, static_w: float | None = None, dynamic_j: float | None = None) -> Line:
        """It must have kept a reading. `capacity` is in requests/s, and a figure that is None is fitted."""
        sums = self._sums[self._best_lag()]
        sums = sums[sums[:, 0] > 0]
        loads = sums[:, 1] / sums[:, 0]
        lightest, heaviest = _well_seen(self._sums[-1])  # for so long that any meter has shown them
        total = (1 / (LIGHT_LOAD + loads / (loads.max() or 1.0))) @ sums
        _, x, w, xx, xw, ww = (total / total[0]).tolist()
        var_x, cov, var_w = max(xx - x * x, 0.0), xw - x * w, max(ww - w * w, 0.0)
        explained = min(cov * cov / (var_x * var_w), 1.0) if cov > 0 and var_x * var_w > 0 else 0.0
        noise = var_w * (1 - explained) + (LEAST_SCATTER * w) ** 2
        points = min(max(self.seconds / SMOOTH_SECONDS - 2, 1.0), MOST_POINTS)

        static, slope, slope_error = static_w, dynamic_j, 0.0
        if slope is None:
            rise = FULL_OVER_IDLE - 1
            prior = rise * w / (capacity + rise * x)
            if static is not None:  # the line goes through it, so the mean alone gives the slope
                var_x, cov, blur = xx, xw - static * x, 0.0
            else:
                blur = (1 - explained) * _hidden_slope(prior, x, var_x, noise)
            slope, slope_error = _blend(prior, cov, var_x, noise / points, blur)
            slope = max(slope, 0.0)
            if static is None and x > 0:
                slope = min(slope, (1 - 1 / MOST_OVER_IDLE) * w / x)
        static_error = 0.0
        if static is None:
            static = max(w - slope * x, w / MOST_OVER_IDLE)
            static_error = math.hypot(math.sqrt(noise / points), slope_error * x, BEND_TO_IDLE * slope * x)
        if dynamic_j is None:
            slope_error = math.hypot(slope_error, BEND_OF_SLOPE * slope)
        return Line(static, slope, static_error, slope_error, math.sqrt(noise), lightest, heaviest)

    def _best_lag(self) -> int:
        """That at which watts rise most closely with load."""
        total = self._sums.sum(axis=1)
        _, x, w, xx, xw, ww = (total / np.maximum(total[:, :1], 1e-300)).T
        spread = np.maximum(xx - x * x, 1e-9 * xx) * np.maximum(ww - w * w, 1e-9 * ww)
        return int(np.argmax((xw - x * w) / np.sqrt(spread + 1e-300)))


def are_sums(sums: Sums) -> bool:
    """Whether possible readings could have these."""
    n, x, w, xx, _, ww = sums
    is_in_range = LEAST_WATTS / 2 * n <= w <= 2 * MOST_WATTS * n and x <= MAX_RATE * n
    return n <= 2 * OCTAVE_SECONDS and is_in_range and ww <= 2 * MOST_WATTS * w and xx <= MAX_RATE**2 * n


def _hidden_slope(prior: float, x: float, var_x: float, noise: float) -> float:
    """Counts of requests are a noisy measure of work, which flattens a fit. It may be by this much.

    That matters where the load varies by little more than chance, as a Poisson count does. It also does
    where a stalled host counts requests in the wrong seconds: the watts then still vary with the true
    load, by chance at least, and that shows as scatter. A draw that is really flat has little.
    """
    chance = x / (2 * SMOOTH_SECONDS - 1)
    if not (var_x and chance):
        return 0.0
    return min(max(prior * chance / var_x, math.sqrt(noise / chance)), prior)


def _blend(prior: float, cov: float, var_x: float, noise: float, blur: float) -> tuple[float, float]:
    """A slope and its error, from the prior and from least squares, each weighed by its precision."""
    if var_x <= 1e-12:
        return prior, prior
    fitted = cov / var_x
    # The prior has a long upper tail: it is no reason to doubt a steep slope that the readings show.
    of_fit, of_prior = 1 / (noise / var_x + blur**2), 1 / max(prior, fitted / 2) ** 2
    return (of_fit * fitted + of_prior * prior) / (of_fit + of_prior), (of_fit + of_prior) ** -0.5


def _well_seen(sums: Floats) -> tuple[float, float]:
    below = np.cumsum(sums[:, 0])
    enough = min(WELL_SEEN_SECONDS, WELL_SEEN_SHARE * below[-1])
    ends = sums[np.searchsorted(below, [enough, below[-1] - enough])]
    lightest, heaviest = (ends[:, 1] / ends[:, 0]).tolist()
    return lightest, heaviest * min(float(sums[:, 1].sum()) / WELL_SEEN_REQUESTS, 1.0)
