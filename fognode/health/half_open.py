"""Half-open requests: the trickle that notices when an ejected or a shunned destination is good again."""

from collections import defaultdict
from collections.abc import Mapping
from typing import final

from msgspec import Struct

from fognode.health.outliers import Outliers
from fognode.model.measurements import Destination, Tier

# The users' requests that must pass between two trials, so that trials stay a small share at any rate.
AFTER_FAILURE, FOR_TIMING = 10, 25
PATIENCE_SECONDS = 2.0  # for which a trial that no request has taken keeps the others waiting


@final
class HalfOpen(Struct, frozen=True):
    """One request that is to go to `destination` whatever it costs. A new `number` asks for another."""

    number: int
    destination: Destination
    users: bool = True  # if false, only a neighbour's request may be used


class HalfOpenSchedule:
    """Offers one trial at a time, as `current`."""

    def __init__(self, now: float, first_number: int) -> None:
        self.current: HalfOpen | None = None
        self._number = first_number
        self._offered_at = now
        self._arrivals = 0  # since the last trial
        self._heard_at: defaultdict[Destination, float] = defaultdict(lambda: now)

    def note_arrivals(self, count: int) -> None:
        self._arrivals += count

    def note_sample(self, destination: Destination, now: float) -> None:
        self._heard_at[destination] = now
        if self.current is not None and self.current.destination == destination:
            self.current = None

    def offer(self, outliers: Outliers, worth_timing: Mapping[Destination, float], now: float) -> None:
        """`worth_timing` gives each usable destination the seconds of silence after which it is tried."""
        if self.current is not None and now < self._offered_at + PATIENCE_SECONDS:
            return
        self.current = None
        for destination, ejection in sorted(outliers.ejected.items(), key=lambda item: item[1].trial_at):
            users = ejection.successes > 0 or self._arrivals >= AFTER_FAILURE
            if (
                destination in worth_timing
                and now >= ejection.trial_at
                and (users or destination is Tier.LOCAL)
            ):
                outliers.note_trial(destination, now)
                self._start(destination, users, now)
                return
        overdue = {
            destination: now - self._heard_at[destination] - seconds
            for destination, seconds in worth_timing.items()
            if destination not in outliers.ejected
        }
        if self._arrivals >= FOR_TIMING and max(overdue.values(), default=-1) >= 0:
            self._start(max(overdue, key=overdue.__getitem__), True, now)

    def follow_up(self, destination: Destination, now: float) -> None:
        """The last trial went better than expected, so the next need not wait."""
        self._start(destination, True, now)

    def _start(self, destination: Destination, users: bool, now: float) -> None:
        self._number += 1
        self.current = HalfOpen(self._number, destination, users)
        self._offered_at = self._heard_at[destination] = now
        if users:
            self._arrivals = 0
