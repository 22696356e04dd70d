"""What a server draws asleep, and the time and the energy that it takes to stop it and wake it again."""

import math
from collections import deque
from statistics import median, pstdev
from typing import Literal

Phase = Literal[
    "awake", "stopping", "asleep", "waking", "failed", "down"
]  # the last is for a state not known

KEPT = 600  # readings of one sleep. Their later half gives its draw, as a host takes a while to power down
FEWEST = 6  # and the next, if it seems to save under half, since a meter that lags shows the same at first
FEWEST_IF_HIGH = 20
WINDING_DOWN_SECONDS = 120  # of a sleep, whose extra draw is put down to the stop
RETRY_READINGS = 7 * 86_400  # awake, after which a sleep that saved little is forgotten, and so tried again
NEW_SHARE = 0.3  # of the latest wake in the mean, so that about three count
LONGEST_WAKE = 10  # times switch_seconds, a choice. A longer one is a fault that someone has mended


class CycleEstimator:
    """Call `enter` at each change of phase, and `add` about once a second."""

    def __init__(self) -> None:
        self.phase: Phase = "awake"
        self.wake_seconds: float | None = None
        self._since = self.woke_at = -math.inf  # the first is when the phase began
        self.switch_seconds = math.inf  # after which a wake is called failed, and is tried again
        self._is_real_wake, self._wake_began = False, -math.inf
        self._off_seconds, self._woke, self._counted_to = 0.0, False, -math.inf
        self.forget_watts()

    def forget_watts(self) -> None:
        self.sleep_w: float | None = None
        self.sleep_error = 0.0
        self.wake_j: float | None = None
        self._asleep, self._needed = deque[float](maxlen=KEPT), FEWEST
        self._unslept = 0
        self._cycle: tuple[float, float] | None = None  # its joules and seconds, while all were measured

    def enter(self, phase: Phase, is_up: bool, now: float) -> None:
        """`is_up` if the server is known to pass its health check."""
        if phase == self.phase:
            return
        self._count(now)
        was, since, self.phase, self._since = self.phase, self._since, phase, now
        if phase == "stopping":
            self._cycle = (0.0, 0.0) if was == "awake" else None
        elif phase == "asleep":  # a short sleep does not overrule a long one
            self._needed = max(min(len(self._asleep), WINDING_DOWN_SECONDS) // 2, FEWEST)
            self._asleep.clear()
        elif phase == "waking" and was != "failed":
            self._is_real_wake, self._wake_began = was == "asleep" and not is_up, now
        elif phase == "failed":  # one that ran out of time is only slow. A command that fails ends sooner
            self._is_real_wake &= now - since >= self.switch_seconds
        elif phase == "awake" and was == "waking":
            self._woke, self.woke_at = True, now
            self._is_real_wake &= now - self._wake_began <= LONGEST_WAKE * self.switch_seconds
            if self._is_real_wake:
                self.wake_seconds = _mean(self.wake_seconds, now - self._wake_began)

    def add(self, watts: float | None, idle_w: float | None, now: float) -> tuple[bool, bool]:
        """Returns whether the server was awake all through since the last call, and whether a wake ended."""
        self._count(now)
        off_seconds, woke = self._off_seconds, self._woke
        self._off_seconds, self._woke = 0.0, False
        if self.phase == "asleep" and watts is not None:
            self._add_asleep(watts, idle_w)
        self._unslept = 0 if self.phase == "asleep" else self._unslept + 1
        if self._unslept > RETRY_READINGS and (self.sleep_w or 0.0) > (idle_w or math.inf) / 2:
            self.sleep_w = None
        is_resting = self.phase == "asleep" and now > self._since + WINDING_DOWN_SECONDS
        if self._cycle is not None and not is_resting:
            joules, seconds = self._cycle
            self._cycle = None if watts is None else (joules + watts * off_seconds, seconds + off_seconds)
        if self.phase in ("awake", "down"):
            if woke and self._is_real_wake and self._cycle is not None and self.sleep_w is not None:
                self.wake_j = _mean(self.wake_j, max(self._cycle[0] - self.sleep_w * self._cycle[1], 0.0))
            self._cycle = None
        return self.phase == "awake" and not off_seconds, woke

    def _count(self, now: float) -> None:
        if self.phase != "awake":
            self._off_seconds += now - self._counted_to
        self._counted_to = now

    def _add_asleep(self, watts: float, idle_w: float | None) -> None:
        self._asleep.append(watts)
        if (count := len(self._asleep)) >= self._needed:
            later = list(self._asleep)[count // 2 :]
            level = median(later)
            if count >= FEWEST_IF_HIGH or (idle_w is not None and level < idle_w / 2):
                self.sleep_w, self.sleep_error = level, pstdev(later) / math.sqrt(len(later))


def _mean(before: float | None, new: float) -> float:
    return new if before is None else before + NEW_SHARE * (new - before)
