"""Which of a running server's readings are believed, and which its fit learns from.

The account takes any reading that the server could draw, as a backup at night draws real energy. The fit
takes only those near its line. The rest go to a rival fit, which takes over if they last and make sense.
"""

from collections import deque

import numpy as np

from fognode.estimation.power import LAGS, MOST_OVER_IDLE, Line, PowerFit, Server
from protocol.solver.arrays import Floats

FIRST_SECONDS = 10  # of readings, before there is a line
NEAR, WILD = 1.5, 2.0  # factors beyond what is expected: the most that is learned from, and that is believed
BACKGROUND = 4.0  # times its idle draw, which a server may reach with work that no request asked for
SURE = 3.0  # standard errors, by the three-sigma convention

# A rival must last this many times as long as the fit has, or at most this long. Faults last minutes.
PATIENCE, MOST_PATIENCE_SECONDS = 10.0, 1800.0
AGREED_SECONDS = 30  # in a row, that end a dispute
TIDY = 0.25  # the most scatter of a rival that makes sense, as a share of its watts

# A reading that repeats is not learned from once it has missed this share of a change, and is frozen once it
# has missed the next for longer than any lag. Some plugs give whole watts, and so miss a small change.
DOUBTED, FROZEN, FROZEN_SECONDS, RESOLUTION_W = 0.1, 0.25, LAGS + 2, 1.5


class PowerCurve:
    """Give it the load each second, and then any reading."""

    def __init__(self, server: Server, fit: PowerFit | None = None) -> None:
        self.server, self.fit = server, fit or PowerFit()
        self.line: Line | None = None
        self._loads = deque[float](maxlen=LAGS)  # the latest first
        self._repeats = _Repeats()
        self._rival: _Rival | None = None
        self._disputed = self._agreed = 0  # readings: since the dispute began, and in a row
        self.refit()

    @property
    def is_in_doubt(self) -> bool:
        """Whether more readings have gone against the line than for it."""
        return self._disputed > self.fit.seconds

    @property
    def _unstated(self) -> Server:
        """Readings are judged by earlier readings, as a stated figure may be far from them on purpose."""
        return Server(self.server.capacity, self.server.request_seconds)

    def refit(self) -> None:
        self.line = self.fit.line(self._unstated) if round(self.fit.seconds) >= FIRST_SECONDS else None

    def rescale(self, unit: float) -> None:
        """Count loads in requests that are `unit` times as large."""
        self._loads = deque((load / unit for load in self._loads), LAGS)
        self._repeats.load /= unit
        self.fit.rescale(unit)
        if self._rival is not None:
            self._rival.fit.rescale(unit)

    def add_load(self, load: float) -> None:
        self._loads.extendleft([load] * (1 if self._loads else LAGS))

    def believable(self, usual_watts: float | None) -> tuple[float, float]:
        """The least and the most, for a running server. Until there is a line, by the last few readings."""
        line, capacity = self.line, self.server.capacity
        least, most = min(self._loads, default=0.0), max(self._loads, default=0.0)
        least, most = min(least, capacity), min(most, capacity)
        if line is not None:
            low, high = line.span(least, most, capacity)
            reach = line.at(min(2 * line.heaviest, capacity))
            return low / WILD, max(WILD * max(high, reach), BACKGROUND * line.static_w)
        if usual_watts is None:
            return 0.0, np.inf
        idle = capacity / MOST_OVER_IDLE
        factor = BACKGROUND * (most + idle) / (least + idle)
        return usual_watts / factor, usual_watts * factor

    def is_frozen_at(self, watts: float) -> bool:
        return self._repeats.is_frozen and watts == self._repeats.watts

    def add(self, watts: float, is_believed: bool) -> None:
        """A possible reading, of a server that has been running for longer than the meter lags."""
        loads = np.array(self._loads)
        if self._repeats.add(watts, loads.tolist(), self.line):
            return
        if is_believed:
            self.fit.follow(loads, watts, self.server)
        if self.line is not None:
            self._weigh(loads, watts, is_believed and self._is_near(self.line), self.line)
        elif is_believed:
            self.fit.keep()
        else:  # there is no telling which of the two was wrong
            self.fit = PowerFit()
        self.refit()

    def _weigh(self, loads: Floats, watts: float, agrees: bool, line: Line) -> None:
        if agrees:
            self.fit.keep()
        self._agreed = self._agreed + 1 if agrees else 0
        self._disputed = 0 if self._agreed >= AGREED_SECONDS else self._disputed + (not agrees)
        self._rival = rival = (self._rival or _Rival()) if self._disputed else None
        if rival is not None:
            rival.add(loads, watts, agrees, self.server)
            if rival.seconds >= min(PATIENCE * self.fit.seconds, MOST_PATIENCE_SECONDS):
                self._rival = None
                if rival.beats(line, self._unstated):
                    self.fit, self._disputed = rival.fit, 0

    def _is_near(self, line: Line) -> bool:
        low, high = line.span(self.fit.loads.min(), self.fit.loads.max(), self.server.capacity)
        slack = SURE * line.scatter_w
        return low / NEAR - slack <= self.fit.watts <= high * NEAR + slack


class _Rival:
    """A fit of every reading since a dispute began."""

    def __init__(self) -> None:
        self.fit, self.seconds, self._against = PowerFit(), 0, 0

    def add(self, loads: Floats, watts: float, agrees: bool, server: Server) -> None:
        self.fit.follow(loads, watts, server)
        self.fit.keep()
        self.seconds += 1
        self._against += not agrees

    def beats(self, old: Line, server: Server) -> bool:
        new = self.fit.line(server)
        watts = new.at(new.heaviest)
        ratio = watts / old.at(new.heaviest)
        # Milliwatts or kilowatts, and no change of server. A fall to a likely draw is such a fault's end.
        is_another_unit = ratio > MOST_OVER_IDLE or (ratio < 1 / MOST_OVER_IDLE and watts < RESOLUTION_W)
        return 2 * self._against > self.seconds and new.scatter_w < TIDY * watts and not is_another_unit


class _Repeats:
    """A run of equal readings. An idle server gives those too, so only a change of load shows a fault."""

    def __init__(self) -> None:
        self.watts, self.load = -1.0, 0.0  # the second is the load as the run began
        self._length = self._missed_for = 0

    @property
    def is_frozen(self) -> bool:
        return self._missed_for >= FROZEN_SECONDS

    def add(self, watts: float, loads: list[float], line: Line | None) -> bool:
        """Returns whether the reading should have changed by now."""
        if watts != self.watts:
            self.watts, self._length, self._missed_for = watts, 0, 0
        self._length += 1
        if self._length <= 2:
            self.load = (loads[0] + loads[1]) / 2
            return False
        if line is None or self.is_frozen:
            return self.is_frozen
        load = sum(loads[: self._length]) / len(loads[: self._length])
        change = (line.dynamic_j - 2 * line.dynamic_error) * abs(load - self.load)
        missed = (min(change, abs(line.at(load) - watts)) - RESOLUTION_W) / watts
        self._missed_for = self._missed_for + 1 if missed > FROZEN else 0
        return missed > DOUBTED
