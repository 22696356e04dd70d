"""What a power meter's readings are worth: whether they are fresh and possible, and what its counter adds."""

import math
from collections import deque
from statistics import median

from fognode.model.draw import Reading

# A reading stands for this many of the meter's own intervals, so one lost answer leaves no gap.
HELD_INTERVALS, LEAST_HELD_SECONDS, MOST_HELD_SECONDS = 2.5, 3.0, 150.0
# The smallest boards idle at about 0.4 W, and a server with eight GPUs peaks at about 14 kW.
LEAST_WATTS, MOST_WATTS = 0.2, 20_000.0
RECENT = 5  # readings. Their median outvotes two spikes

DISAGREEMENT = 0.25  # between a counter and the watts, beyond which the counter is not believed
COUNTER_LAG_SECONDS = 30.0  # by which a counter may be behind. A choice, that also bounds what a jump adds


class Feed:
    """A meter's latest word. One that has only a counter gives its mean between the last two moves."""

    def __init__(self) -> None:
        self.joules: float | None = None
        self.error: str | None = None  # of the last try
        self.recent = deque[float](maxlen=RECENT)  # possible watts
        self._watts, self._heard_at = 0.0, -math.inf
        self._interval: float | None = None
        self._moved_at: float | None = None

    def add(self, reading: Reading, now: float) -> None:
        last, self.error = self.joules, None
        self.joules = (
            reading.joules if reading.joules is not None and 0 <= reading.joules < math.inf else None
        )
        if reading.watts is not None:
            self._hear(reading.watts, now)
        elif self.joules is None or last is None:
            self._moved_at = None
        elif self.joules != last:
            since, self._moved_at = self._moved_at, now
            if self.joules < last:  # it has restarted or wrapped round, and the last mean stands
                self._heard_at = now if self.watts(now) is not None else self._heard_at
            elif since is not None and now > since:
                self._hear((self.joules - last) / (now - since), now)
                self._interval = now - since
        elif self._interval is not None and now > (self._moved_at or now) + self._held_seconds:
            self._watts, self._heard_at = 0.0, now

    def watts(self, now: float) -> float | None:
        """None once it is too old."""
        return self._watts if now <= self._heard_at + self._held_seconds else None

    @property
    def usual_watts(self) -> float | None:
        return median(self.recent) if self.recent else None

    @property
    def _held_seconds(self) -> float:
        return min(max(HELD_INTERVALS * (self._interval or 0.0), LEAST_HELD_SECONDS), MOST_HELD_SECONDS)

    def _hear(self, watts: float, now: float) -> None:
        self._interval = now - self._heard_at if math.isfinite(self._heard_at) else None
        self._watts, self._heard_at = watts, now
        if impossible(watts, is_running=True) is None:
            self.recent.append(watts)


def impossible(watts: float, is_running: bool) -> str | None:
    """Why no server could draw this. One that is switched off can draw nothing."""
    if not 0 <= watts <= MOST_WATTS:
        return f"reads {watts:.4g} W, which no server draws; check that it gives watts"
    if is_running and watts < LEAST_WATTS:
        return f"reads {watts:.4g} W while the server runs; check that it gives this server's watts"
    return None


class CounterTrim:
    """Keeps the integral of the watts in step with the meter's own counter.

    A counter is right at the moment that it moves, however coarse it is. What the integral then lacks is
    added to the spans that follow, so a fine counter is followed within seconds, and a coarse one only takes
    out the drift. Whenever the counter goes back or leaps, the comparison starts again.
    """

    def __init__(self) -> None:
        self._last: float | None = None
        self.restart()

    def restart(self) -> None:
        self._first: float | None = None  # the counter at the move from which the two are compared
        self._integral = self._since_move = self._added = self._owed = self._peak_w = 0.0

    def trimmed(self, joules: float, seconds: float, counter: float | None) -> float:
        """`joules` is the integral over the last `seconds`, at whose end the counter stood at `counter`."""
        self._integral += joules
        self._since_move += joules
        self._peak_w = max(self._peak_w, joules / seconds)
        if counter is not None:
            last, self._last = self._last, counter
            if last is not None and counter != last:
                self._compare(counter, counter - last)
        added = min(max(self._owed, -DISAGREEMENT * joules), DISAGREEMENT * joules)
        self._owed -= added
        self._added += added
        return joules + added

    def _compare(self, counter: float, move: float) -> None:
        allowed = DISAGREEMENT * self._since_move + COUNTER_LAG_SECONDS * self._peak_w
        if self._first is None or move < 0 or abs(move - self._since_move) > allowed:
            self.restart()
            self._first = counter
            return
        lack, self._since_move = counter - self._first - self._integral, 0.0
        self._owed = lack - self._added if abs(lack) <= DISAGREEMENT * self._integral else 0.0
