"""Which of a running server's readings are believed, and which its fit learns from.

The account takes any reading that the server could draw, as a backup at night draws real energy. The fit
takes only those near its line. The rest go to a rival fit, which takes over if they last and make sense.
"""

import math
from collections import deque
from statistics import fmean

import numpy as np

from fognode.estimation.power.fit import LAGS, MOST_OVER_IDLE, Line, PowerFit
from protocol.solver.arrays import Floats

FIRST_SECONDS = 10  # of readings, before there is a line
NEAR, WILD = 1.5, 2.0  # factors beyond what is expected: the most that is learned from, and that is believed
BACKGROUND = 4.0  # times its idle draw, which a server may reach with work that no request asked for
# A fault's first readings can pass for sound. So readings are judged by the fit of this many seconds ago,
# which is gone back to if this many in a row go against it. The first is longer than any lag.
UNDONE_SECONDS, STREAK = 3 * LAGS, 3
SURE = 3.0  # standard errors, by the three-sigma convention

# A rival must last this many times as long as the fit has, or at most this long. Faults last minutes.
PATIENCE, MOST_PATIENCE_SECONDS = 10.0, 1800.0
AGREED_SECONDS = 30  # in a row, that end a dispute
TIDY = 0.25  # the most scatter of a rival that makes sense, as a share of its watts

# A reading that repeats is not learned from once it has missed the first share of a change for longer than
# any lag, and is frozen once it has missed the second. Some plugs give whole watts, and miss a small change.
DOUBTED, FROZEN, FROZEN_SECONDS, RESOLUTION_W = 0.05, 0.15, LAGS + 2, 1.5


class PowerCurve:
    """Give it the load each second, and then any reading.

    Its line takes no stated figure, since that may be far from the readings on purpose.
    """

    def __init__(self, capacity: float, fit: PowerFit | None = None) -> None:
        self.capacity, self.fit = capacity, fit or PowerFit()
        self.line: Line | None = None
        self._loads = deque[float](maxlen=LAGS)  # the latest first
        self._repeats = _Repeats()
        self._rival: _Rival | None = None
        self._earlier = deque[tuple[PowerFit, Line]](maxlen=UNDONE_SECONDS)  # the oldest first
        self._disputed = 0  # readings against the line, since the dispute began
        self._agreed = self._disagreed = self._wild = 0  # readings in a row
        self.refit()

    @property
    def is_in_doubt(self) -> bool:
        """Whether more readings have gone against the line than for it."""
        return self._disputed > self.fit.seconds

    def refit(self) -> None:
        self.line = self.fit.line(self.capacity) if round(self.fit.seconds) >= FIRST_SECONDS else None

    def rescale(self, unit: float) -> None:
        """Count loads in requests that are `unit` times as large."""
        self._loads = deque((load / unit for load in self._loads), LAGS)
        self._repeats.loads = self._repeats.loads[0] / unit, self._repeats.loads[1] / unit
        self.fit.rescale(unit)
        for place, (fit, line) in enumerate(list(self._earlier)):
            fit.rescale(unit)
            self._earlier[place] = fit, line.rescaled(unit)
        if self._rival is not None:
            self._rival.fit.rescale(unit)
        self.line = self.line and self.line.rescaled(unit)

    def add_load(self, load: float) -> None:
        self._loads.extendleft([load] * (1 if self._loads else LAGS))

    def believable(self, usual_watts: float | None) -> tuple[float, float]:
        """The least and the most, for a running server. Until there is a line, by the last few readings."""
        line, capacity, loads = self._judge, self.capacity, self._loads or (0.0, self.capacity)
        least, most = min(*loads, capacity), min(max(loads), capacity)
        if line is None:
            idle = capacity / MOST_OVER_IDLE
            factor = BACKGROUND * (most + idle) / (least + idle)
            return (0.0, math.inf) if usual_watts is None else (usual_watts / factor, usual_watts * factor)
        if self._wild >= STREAK:  # a meter that has gone wrong gets no benefit of the doubt
            return line.at(least) / WILD, line.at(most) * WILD
        low, high = line.span(least, most, capacity)
        burst = min(BACKGROUND * max(line.heaviest, most), capacity)
        reach = line.at(burst) + 2 * line.dynamic_error * burst
        return min(low, line.static_w) / WILD, max(WILD * max(high, reach), BACKGROUND * line.static_w)

    def is_frozen_at(self, watts: float) -> bool:
        return self._repeats.is_frozen and watts == self._repeats.watts

    def add(self, watts: float, is_believed: bool) -> None:
        """A possible reading, of a server that has been running for longer than the meter lags."""
        loads, line = np.array(self._loads), self._judge
        self._wild = 0 if is_believed else self._wild + 1
        if self._repeats.add(watts, list(self._loads), line):
            self._undo()
            return
        if is_believed:
            self.fit.follow(loads, watts)
        if line is not None:
            self._weigh(loads, watts, is_believed and self._is_near(line), line)
        elif is_believed:
            self.fit.keep()
        else:  # there is no telling which of the two was wrong
            self.fit = PowerFit()
        self.refit()

    @property
    def _judge(self) -> Line | None:
        return self._earlier[0][1] if self._earlier else self.line

    def _is_near(self, line: Line) -> bool:
        low, high = line.span(float(self.fit.loads.min()), float(self.fit.loads.max()), self.capacity)
        slack = SURE * line.scatter_w
        return low / NEAR - slack <= self.fit.watts <= high * NEAR + slack

    def _weigh(self, loads: Floats, watts: float, agrees: bool, line: Line) -> None:
        self._agreed, self._disagreed = (self._agreed + 1, 0) if agrees else (0, self._disagreed + 1)
        if agrees:
            self._earlier.append((self.fit.copy(), self.line or line))
            self.fit.keep()
        elif self._disagreed == STREAK:
            self._undo()
        self._disputed = 0 if self._agreed >= AGREED_SECONDS else self._disputed + (not agrees)
        self._rival = rival = (self._rival or _Rival()) if self._disputed else None
        if rival is not None:
            rival.add(loads, watts, agrees)
            if rival.seconds >= min(PATIENCE * self.fit.seconds, MOST_PATIENCE_SECONDS):
                self._rival = None
                if rival.beats(line, self.capacity):
                    self.fit, self._disputed = rival.fit, 0
                    self._earlier.clear()

    def _undo(self) -> None:
        if self._earlier:
            self.fit, self.line = self._earlier[0]
            self._earlier.clear()


class _Rival:
    """A fit of every reading since a dispute began."""

    def __init__(self) -> None:
        self.fit, self.seconds, self._against = PowerFit(), 0, 0

    def add(self, loads: Floats, watts: float, agrees: bool) -> None:
        self.fit.follow(loads, watts)
        self.fit.keep()
        self.seconds += 1
        self._against += not agrees

    def beats(self, old: Line, capacity: float) -> bool:
        new = self.fit.line(capacity)
        watts = new.at(new.heaviest)
        ratio = watts / old.at(new.heaviest)
        # Milliwatts or kilowatts, and no change of server. A fall to a likely draw is such a fault's end.
        is_another_unit = ratio > MOST_OVER_IDLE or (ratio < 1 / MOST_OVER_IDLE and watts < RESOLUTION_W)
        return 2 * self._against > self.seconds and new.scatter_w < TIDY * watts and not is_another_unit


class _Repeats:
    """A run of equal readings. An idle server gives those too, so only a change of load shows a fault."""

    def __init__(self) -> None:
        self.watts, self.loads = -1.0, (0.0, 0.0)  # the second is the least and the most during the run
        self._length = self._doubted_for = self._missed_for = 0

    @property
    def is_frozen(self) -> bool:
        return self._missed_for >= FROZEN_SECONDS

    def add(self, watts: float, loads: list[float], line: Line | None) -> bool:
        """Returns whether the reading should have changed by now."""
        if watts != self.watts:
            self.watts, self._length, self._doubted_for, self._missed_for = watts, 0, 0, 0
        self._length += 1
        if self._length <= 2:
            self.loads = (fmean(loads[:2]), fmean(loads[:2]))
            return False
        if line is None:
            return False
        load = fmean(loads[: self._length])
        self.loads = least, most = min(self.loads[0], load), max(self.loads[1], load)
        change = (line.dynamic_j - 2 * line.dynamic_error) * (most - least)
        missed = (min(change, abs(line.at(load) - watts)) - RESOLUTION_W) / watts
        self._missed_for += missed > FROZEN
        self._doubted_for += missed > DOUBTED
        return self._doubted_for >= FROZEN_SECONDS
