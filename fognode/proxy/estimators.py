"""Steady figures from noisy measurements. Each `value` moves only on a change that is real and matters."""

import math
from collections import deque
from statistics import median

WORTH_A_PLAN = 0.05  # a smaller change than this share is not reported
SURE = 2.0  # standard errors by which an estimate must differ from the value that it replaces
STEP = 4.5  # standard errors by which recent samples must differ for the older ones to be dropped
WINDOW = 120  # samples
STEP_LENGTHS = (2, 4, 8, 16, 32)
FIRST_EVENTS, FIRST_SAMPLES = 50, 5  # either is enough for a first value

PROBES = 9
FIRST_PROBES = 3
ROUND_TRIP_SHARE, ROUND_TRIP_MS = 0.15, 1.0  # a round trip must move by both


class RateEstimator:
    """Events for each second of exposure: arrivals over time, or completions over busy time.

    The estimate pools a long window for precision, and cuts it short after a step for speed.
    """

    def __init__(self) -> None:
        self.value: float | None = None
        self._samples: list[tuple[int, float]] = []
        self._jumps: deque[float] = deque(maxlen=WINDOW)  # squared, from each sample to the next

    def add(self, events: int, seconds: float) -> None:
        if seconds <= 0:
            return
        if self._samples and self._samples[-1][0] + events:
            self._jumps.append(_surprise(self._samples[-1], (events, seconds)) ** 2)
        self._samples = [*self._samples[1 - WINDOW :], (events, seconds)]
        dispersion = self._dispersion()
        self._forget_before_step(dispersion)
        events, seconds = _pooled(self._samples)
        estimate = events / seconds
        if self.value is None:
            if events >= FIRST_EVENTS or len(self._samples) >= FIRST_SAMPLES:
                self.value = estimate
            return
        error = math.sqrt(dispersion * max(estimate, self.value) / seconds)
        if abs(estimate - self.value) > max(WORTH_A_PLAN * self.value, SURE * error):
            self.value = estimate

    def _dispersion(self) -> float:
        """How many times a Poisson count's variance the samples show, and never less than once.

        It is judged from neighbouring samples, by a median, so that a step does not pass for noise.
        """
        median_of_chi_squared = 0.455
        return max(median(self._jumps) / median_of_chi_squared, 1.0) if len(self._jumps) > 2 else 1.0

    def _forget_before_step(self, dispersion: float) -> None:
        samples = self._samples
        surprises = [
            (_surprise(_pooled(samples[:-length]), _pooled(samples[-length:])), length)
            for length in STEP_LENGTHS
            if length < len(samples)
        ]
        surprise, length = max(surprises, default=(0.0, 0))
        if surprise > STEP * math.sqrt(dispersion):
            # The step fell somewhere among these samples, so the older half may straddle it.
            self._samples = samples[-length // 2 :]


def _pooled(samples: list[tuple[int, float]]) -> tuple[int, float]:
    return sum(events for events, _ in samples), sum(seconds for _, seconds in samples)


def _surprise(first: tuple[int, float], second: tuple[int, float]) -> float:
    """The difference of two rates, in the standard errors that one Poisson process would give."""
    (a, a_seconds), (b, b_seconds) = first, second
    variance = (a + b) / (a_seconds * b_seconds)
    return abs(a / a_seconds - b / b_seconds) / math.sqrt(variance) if variance else 0.0


class RoundTripEstimator:
    """The median of the latest probes, in milliseconds, which a lost packet or a stall does not move."""

    def __init__(self) -> None:
        self.value: float | None = None
        self._probes: deque[float] = deque(maxlen=PROBES)

    def add(self, rtt_ms: float) -> None:
        self._probes.append(rtt_ms)
        if len(self._probes) < FIRST_PROBES:
            return
        estimate = median(self._probes)
        if self.value is None or abs(estimate - self.value) > max(
            ROUND_TRIP_SHARE * self.value, ROUND_TRIP_MS
        ):
            self.value = estimate
