"""The simulator's clock: things that are due, in order of time."""

from collections.abc import Callable
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeVar

T = TypeVar("T")


class Events:
    def __init__(self) -> None:
        self._due: list[tuple[float, int, Callable[[Any, float], None], Any]] = []
        self._order = count()

    def at(self, time: float, action: Callable[[T, float], None], subject: T) -> None:
        """Call `action(subject, time)` at `time`. Those that are due together keep their order."""
        heappush(self._due, (time, next(self._order), action, subject))

    def run_until(self, time: float) -> None:
        due = self._due
        while due and due[0][0] <= time:
            now, _, action, subject = heappop(due)
            action(subject, now)
