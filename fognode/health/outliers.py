"""Outlier ejection: taking a destination out of use because real requests fail there.

A destination is *suspect* after a run of failures, or when it fails clearly more than a twentieth of its
requests. It is then ejected, and gets only trial requests, further and further apart, until enough succeed.

Some requests fail wherever they go, and that is no server's fault. So when the failures follow the traffic
to a third destination, or to the last one, and none has shown itself sound, they are put down to the users:
the ejections are lifted, and that share of failures is tolerated for a while.
"""

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field

from fognode.model.measurements import Destination

SHORTEST_RUN, LONGEST_RUN = 5, 50
RUN_BY_CHANCE = 1e-5  # a run must be this unlikely, at the destination's usual share of failures
TOLERATED_SHARE = 0.05
SURE = 2.5  # standard errors
MEMORY_REQUESTS, MEMORY_SECONDS = 100, 10.0
SOUND_REQUESTS = 10  # recent ones, before a destination has shown itself sound

WITNESSES = 3  # destinations that must fail alike before the users are blamed
USERS_MARGIN = 1.5
USERS_SECONDS = 60.0  # over which that verdict fades, and is tested again

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 16.0  # seconds between trials
RELAPSE_SECONDS = 60.0  # a destination that is ejected again this soon keeps its longer pause
FEWEST_TRIALS, MOST_TRIALS = 2, 15
RETURN_BY_CHANCE = 0.05


@dataclass
class _Record:
    failed: float = 0.0
    total: float = 0.0
    run: int = 0  # failures in a row
    run_from: set[str | None] = field(default_factory=set)  # who sent them; None is this site's users
    share_before_run: float = 0.0
    pause: float = FIRST_PAUSE
    returned_at: float | None = None

    @property
    def share(self) -> float:
        return self.failed / self.total if self.total else 0.0

    @property
    def least_share(self) -> float:
        """The lower end of Wilson's interval."""
        middle, total = self.failed + SURE**2 / 2, self.total + SURE**2
        return (middle - SURE * math.sqrt(self.failed * (1 - self.share) + SURE**2 / 4)) / total

    def fade(self, kept: float) -> None:
        self.failed, self.total = kept * self.failed, kept * self.total


@dataclass
class Ejection:
    share: float  # of its requests that were failing
    trial_at: float
    successes: int = 0  # in a row

    @property
    def successes_needed(self) -> int:
        needed = math.log(RETURN_BY_CHANCE) / math.log(max(1 - self.share, 1e-9))
        return min(max(math.ceil(needed), FEWEST_TRIALS), MOST_TRIALS)


class Outliers:
    """At least one of the `usable` destinations is always left in use."""

    def __init__(self) -> None:
        self.ejected: dict[Destination, Ejection] = {}
        self._records: defaultdict[Destination, _Record] = defaultdict(_Record)
        self._usable: Collection[Destination] = ()
        self._users_share = 0.0

    def failure_share(self, destination: Destination) -> float:
        return self._records[destination].share

    def tick(self, usable: Collection[Destination], seconds: float, now: float) -> None:
        self._usable = usable
        self._users_share *= math.exp(-seconds / USERS_SECONDS)
        for record in self._records.values():
            if record.total > 0.01:
                record.fade(math.exp(-seconds / MEMORY_SECONDS))
        if usable and all(destination in self.ejected for destination in usable):
            self._restore(min(usable, key=lambda destination: self.ejected[destination].share), now)

    def add(self, destination: Destination, failed: bool, sender: str | None, now: float) -> None:
        record = self._records[destination]
        if destination in self.ejected:
            self._judge_trial(destination, failed, now)
            return
        if not failed:
            record.run = 0
        elif record.run:
            record.run += 1
            record.run_from.add(sender)
        else:
            record.run, record.run_from, record.share_before_run = 1, {sender}, record.share
        # A neighbour can see whether its requests fail elsewhere too, and this site cannot.
        if sender is None:
            record.fade(math.exp(-1 / MEMORY_REQUESTS))
            record.failed, record.total = record.failed + failed, record.total + 1
        if failed and (share := self._suspicion(record)) is not None:
            self._accuse(destination, share, now)

    def note_trial(self, destination: Destination, now: float) -> None:
        """A trial is on its way, so the next can wait."""
        if (ejection := self.ejected.get(destination)) is not None:
            record = self._records[destination]
            if not ejection.successes:
                record.pause = min(2 * record.pause, LONGEST_PAUSE)
            ejection.trial_at = now + record.pause

    @property
    def _tolerated(self) -> float:
        return TOLERATED_SHARE + USERS_MARGIN * self._users_share

    def _suspicion(self, record: _Record) -> float | None:
        """The share of requests that are failing, if that is too many."""
        usual = max(record.share_before_run, self._users_share)
        unlikely = record.run >= LONGEST_RUN or usual**record.run < RUN_BY_CHANCE
        blameable = None in record.run_from or len(record.run_from) > 1
        if record.run >= SHORTEST_RUN and unlikely and blameable and self._tolerated < 1:
            return 1.0
        # Failures that follow the traffic from an ejected destination need less proof.
        followed = min((ejection.share / 2 for ejection in self.ejected.values()), default=1.0)
        clear = record.least_share > self._tolerated or record.share > max(followed, TOLERATED_SHARE)
        return record.share if record.failed >= SHORTEST_RUN and clear else None

    def _accuse(self, destination: Destination, share: float, now: float) -> None:
        failing = {other: ejection.share for other, ejection in self.ejected.items() if other in self._usable}
        others = [self._records[d] for d in self._usable if d != destination and d not in failing]
        sound = any(other.total >= SOUND_REQUESTS and other.share < share / 2 for other in others)
        if not others or (len(failing) + 1 >= WITNESSES and not sound):
            self._users_share = min([share, *failing.values()])
            for other in [other for other in failing if failing[other] <= self._tolerated]:
                self._restore(other, now)
            return
        record = self._records[destination]
        relapsed = record.returned_at is not None and now < record.returned_at + RELAPSE_SECONDS
        record.pause = record.pause if relapsed else FIRST_PAUSE
        self.ejected[destination] = Ejection(share, now + record.pause)

    def _judge_trial(self, destination: Destination, failed: bool, now: float) -> None:
        ejection = self.ejected[destination]
        if failed:
            ejection.successes = 0
            return
        ejection.successes, ejection.trial_at = ejection.successes + 1, now
        if ejection.successes >= ejection.successes_needed:
            self._restore(destination, now)

    def _restore(self, destination: Destination, now: float) -> None:
        del self.ejected[destination]
        self._records[destination] = _Record(pause=self._records[destination].pause, returned_at=now)
