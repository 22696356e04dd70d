"""Outlier ejection: taking a destination out of use because real requests fail there.

A destination is *suspect* after a run of failures, or when it fails clearly more than a twentieth of its
requests. It is then ejected, and gets only half-open requests, ever further apart, until enough succeed.

Some requests fail wherever they go, and that is no server's fault. So when the failures follow the traffic
to a third destination, or to the last one, and none has shown itself sound, they are put down to the users:
the ejections are lifted, and that share of failures is tolerated for a while.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field

from fognode.health.clients import Clients

# These are choices, which the scripted failures in this module's tests hold. No simulated server fails.
SHORTEST_RUN, LONGEST_RUN = 5, 50
RUN_BY_CHANCE = 1e-5  # a run must be this unlikely, at the destination's usual share of failures
TOLERATED_SHARE = 0.05
SURE = 2.5  # standard errors: a one-sided 0.6%
MEMORY_REQUESTS, MEMORY_SECONDS = 100, 10.0
SOUND_REQUESTS = 10  # recent ones, before a destination has shown itself sound

WITNESSES = 3  # destinations that must fail alike before the users are blamed
USERS_MARGIN = 1.5
USERS_SECONDS = 60.0  # over which that verdict fades, and is tested again

FIRST_PAUSE, LONGEST_PAUSE = 1.0, 16.0  # seconds between half-open requests
RELAPSE_SECONDS = 60.0  # a destination that is ejected again this soon keeps its longer pause
FEWEST_SUCCESSES, MOST_SUCCESSES = 2, 15
RETURN_BY_CHANCE = 0.05


@dataclass
class Ejection:
    share: float  # of its requests that were failing
    retry_at: float
    successes: int = 0  # in a row

    @property
    def successes_needed(self) -> int:
        needed = math.log(RETURN_BY_CHANCE) / math.log(max(1 - self.share, 1e-9))
        return min(max(math.ceil(needed), FEWEST_SUCCESSES), MOST_SUCCESSES)


@dataclass(eq=False)
class HealthRecord:
    """How one destination's requests have been going."""

    heard_at: float = 0.0  # when one last ended there, or was due to be sent there
    is_usable: bool = False  # it is up and open, whether or not it is ejected
    ejection: Ejection | None = None
    failed: float = 0.0
    total: float = 0.0
    run: int = 0  # failures in a row
    run_from: set[str | None] = field(default_factory=set)  # who sent them; None is this site's users
    share_before_run: float = 0.0
    pause: float = FIRST_PAUSE
    returned_at: float | None = None
    clients: Clients = field(default_factory=Clients)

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

    def note_half_open(self, now: float) -> None:
        """A half-open request is on its way, so the next can wait."""
        self.heard_at = now
        if self.ejection is not None:
            self.pause = self.pause if self.ejection.successes else min(2 * self.pause, LONGEST_PAUSE)
            self.ejection.retry_at = now + self.pause

    def restore(self, now: float) -> None:
        self.ejection, self.returned_at = None, now
        self.failed, self.total, self.run = 0.0, 0.0, 0


class OutlierDetector:
    """Each method is given the records of `everyone`. One that is usable is always left in use."""

    def __init__(self) -> None:
        self._users_share = 0.0

    def tick(self, everyone: Collection[HealthRecord], seconds: float, now: float) -> None:
        self._users_share *= math.exp(-seconds / USERS_SECONDS)
        for record in everyone:
            if record.total > 0.01:
                record.fade(math.exp(-seconds / MEMORY_SECONDS))
        failing = _failing(everyone)
        if 0 < len(failing) == sum(record.is_usable for record in everyone):
            min(failing, key=failing.__getitem__).restore(now)

    def add(
        self,
        record: HealthRecord,
        everyone: Collection[HealthRecord],
        failed: bool,
        sender: str | None,
        now: float,
    ) -> None:
        if (ejection := record.ejection) is not None:
            ejection.successes = 0 if failed else ejection.successes + 1
            ejection.retry_at = ejection.retry_at if failed else now
            if ejection.successes >= ejection.successes_needed:
                record.restore(now)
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
        if failed and (share := self._suspicion(record, everyone)) is not None:
            self._accuse(record, everyone, share, now)

    @property
    def _tolerated(self) -> float:
        return TOLERATED_SHARE + USERS_MARGIN * self._users_share

    def _suspicion(self, record: HealthRecord, everyone: Collection[HealthRecord]) -> float | None:
        """The share of requests that are failing, if that is too many."""
        usual = max(record.share_before_run, self._users_share)
        unlikely = record.run >= LONGEST_RUN or usual**record.run < RUN_BY_CHANCE
        blameable = None in record.run_from or len(record.run_from) > 1
        if record.run >= SHORTEST_RUN and unlikely and blameable and self._tolerated < 1:
            return 1.0
        # Failures that follow the traffic from an ejected destination need less proof.
        followed = min((other.ejection.share / 2 for other in everyone if other.ejection), default=1.0)
        clear = record.least_share > self._tolerated or record.share > max(followed, TOLERATED_SHARE)
        return record.share if record.failed >= SHORTEST_RUN and clear else None

    def _accuse(
        self, record: HealthRecord, everyone: Collection[HealthRecord], share: float, now: float
    ) -> None:
        failing = _failing(everyone)
        others = [
            other for other in everyone if other.is_usable and other is not record and not other.ejection
        ]
        sound = any(other.total >= SOUND_REQUESTS and other.share < share / 2 for other in others)
        if not others or (len(failing) + 1 >= WITNESSES and not sound):
            self._users_share = min([share, *failing.values()])
            for other in [other for other in failing if failing[other] <= self._tolerated]:
                other.restore(now)
            return
        relapsed = record.returned_at is not None and now < record.returned_at + RELAPSE_SECONDS
        record.pause = record.pause if relapsed else FIRST_PAUSE
        record.ejection = Ejection(share, now + record.pause)


def _failing(everyone: Collection[HealthRecord]) -> dict[HealthRecord, float]:
    return {record: record.ejection.share for record in everyone if record.ejection and record.is_usable}
