"""The one timer that a shell keeps for its state machine."""

import asyncio
import math
import time
from collections.abc import Callable

# Leases must run out while a host is suspended, which the plain monotonic clock does not count.
_CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)


def now() -> float:
    return time.clock_gettime(_CLOCK)


class Timer:
    """Calls `ring` at the time last set, or earlier: a deadline that moves later costs no new timer."""

    def __init__(self, ring: Callable[[], None]) -> None:
        self._ring = ring
        self._time = math.inf
        self._handle: asyncio.TimerHandle | None = None

    def set(self, deadline: float) -> None:
        if deadline < self._time:
            self.cancel()
            self._time = deadline
            self._handle = asyncio.get_running_loop().call_later(max(deadline - now(), 0), self._fire)

    def cancel(self) -> None:
        self._time = math.inf
        if self._handle is not None:
            self._handle.cancel()

    def _fire(self) -> None:
        self._time = math.inf
        self._ring()
