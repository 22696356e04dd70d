"""The rising share of its usual load that a server is given when it comes back, perhaps with cold caches."""

import math

SLOW_START_SECONDS = 10.0  # a choice, as are the others here: no simulated server is cold
SLOW_START_SHARE = 0.1  # of its usual load, at first
PROOF, AS_QUICK = 8, 1.25  # so many first answers, in at most this multiple of the usual time, show it warm


class SlowStart:
    def __init__(self) -> None:
        self._began_at, self._usual = -math.inf, 0.0
        self._answers, self._seconds, self._work = 0, 0.0, 0.0

    def begin(self, now: float, usual: float) -> None:
        """Given the seconds that a request used to take, it ends once they take no longer."""
        self._began_at, self._usual = now, usual
        self._answers, self._seconds, self._work = 0, 0.0, 0.0

    @property
    def wants_answers(self) -> bool:
        return self._usual > 0 and self._answers < PROOF

    def add(self, seconds: float, work: float) -> None:
        self._answers += 1
        self._seconds += seconds
        self._work += work
        if self._answers == PROOF and self._seconds < AS_QUICK * self._usual * self._work:
            self._began_at = -math.inf

    def warmth(self, now: float) -> float:
        """The share of its usual load that the server may take."""
        return min(SLOW_START_SHARE + (now - self._began_at) / SLOW_START_SECONDS, 1.0)
