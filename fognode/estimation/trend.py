"""The rate of requests a little while from now, from how it has been moving.

No one memory suits every site: a smooth ramp wants a short one and its slope, and bursts a long one and
none. So lines are fitted with many memories at once, and those that have lately forecast best are believed.
"""

from collections import deque

import numpy as np

from protocol.solver.arrays import TINY, Floats, ratio

MEMORIES = 2.0 ** np.arange(1, 13)  # seconds, from two readings to an hour
SLOPE_SHARES = np.array([[0.0], [0.5], [1.0]])
JUDGED_LEADS = 30  # over which forecasts are compared
# A forecast whose error is this share over the best one's has 1/e of its say, if a lead is one count long.
# Believing only the best is a third further off on bursts, and five times as much is a sixth on a ramp.
TOLERANCE = 0.2
SURGE = 5.0  # times its usual error, by which a short memory must be over the forecast to show a surge


class Trend:
    """Give it each count. `lead` is how many seconds ahead the forecast is wanted."""

    def __init__(self) -> None:
        self._moments = np.zeros((5, len(MEMORIES)))  # of 1, t, t², y and t·y, with t = 0 now
        self._errors = np.zeros((len(SLOPE_SHARES), len(MEMORIES)))
        self._swings = np.zeros(len(MEMORIES))  # the mean square of each memory's mean, about the forecast
        self._pending = deque[tuple[float, Floats]]()  # forecasts, each with the time that it is for
        self._clock = 0.0
        self.level = self.ahead = 0.0
        self.surge = 0.0  # the rate of one that the forecast has yet to follow, or 0

    def add(self, events: float, seconds: float, lead: float) -> None:
        self._clock += seconds
        self._judge(events / seconds, seconds, lead)
        mean, centre, slope = self._fit(events, seconds)
        forecasts = np.maximum(mean + SLOPE_SHARES * slope * (lead - centre), 0.0)
        self._pending.append((self._clock + lead, forecasts))
        say = self._say(seconds / lead)
        self.level = float((say * np.maximum(mean - SLOPE_SHARES * slope * centre, 0.0)).sum())
        self.ahead, self.surge = float((say * forecasts).sum()), self._surge(mean, self.level, seconds)

    def _say(self, leads: float) -> Floats:
        """Each forecast's share of the answer. Until one has been judged, no slope has any."""
        if (least := self._errors.min()) <= 0:
            say = (SLOPE_SHARES == 0) * (self._errors == 0) + TINY
        else:
            say = np.exp((least - self._errors) / (least * TOLERANCE * leads**0.5 + TINY))
        shares: Floats = say / say.sum()
        return shares

    def _judge(self, rate: float, seconds: float, lead: float) -> None:
        due = None
        while self._pending and self._pending[0][0] <= self._clock:
            due = self._pending.popleft()[1]
        if due is not None:
            error = (due - rate) ** 2 / (self.level + 1 / lead)  # so that the night counts as much as the day
            self._errors += min(seconds / (JUDGED_LEADS * lead), 1.0) * (error - self._errors)

    def _fit(self, events: float, seconds: float) -> tuple[Floats, Floats, Floats]:
        """Least squares with fading weights: each memory's mean, the time that it is of, and the slope."""
        n, t, tt, y, ty = self._moments * np.exp(-seconds / MEMORIES)
        t, tt, ty = t - seconds * n, tt - 2 * seconds * t + seconds**2 * n, ty - seconds * y
        self._moments = np.array([n, t, tt, y, ty])
        self._moments += np.array(
            [[seconds], [-(seconds**2) / 2], [seconds**3 / 3], [events], [-events * seconds / 2]]
        )
        n, t, tt, y, ty = self._moments
        return y / n, t / n, ratio(n * ty - t * y, n * tt - t * t)

    def _surge(self, mean: Floats, level: float, seconds: float) -> float:
        """No count is taken to be steadier than a Poisson process's."""
        window = self._moments[0]
        error = np.sqrt(np.maximum(self._swings, np.maximum(level * window, 1.0) / (2 * window**2)))
        swing = np.minimum(np.abs(mean - level), SURGE * error)
        self._swings += seconds / window[-1] * (swing**2 - self._swings)
        is_surge = mean - level > SURGE * error
        return float(((mean - error) * is_surge).max())
