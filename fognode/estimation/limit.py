"""The most requests that a server takes at once, learned from those that it turns down for being full.

A spent quota gets the same answers. But a full server turns down only requests that find more there than
those it serves did, whoever sends them, and a quota is spent however idle the server is.
"""

from collections import deque
from typing import NamedTuple

from fognode.model.measurements import Outcome, Sample

SERVED = 50  # of the latest requests, that show how many the server has room for
RACE = 1  # the proxy's count can be out by so many, as answers cross with requests
PROOF, PROOF_SECONDS = 2, 600.0  # so many refusals, within so long
MOST_CLIENTS = 256
QUOTA_SECONDS = 10.0  # for which the refusals of a client with a spent quota say nothing of the server
# One more request is let in after a pause, which doubles each time that the limit holds.
FIRST_PAUSE, LONGEST_PAUSE, GROWING_PAUSE = 15.0, 300.0, 1.0
UNUSED_SECONDS = 600.0  # after which a limit that is never reached is dropped


class _Seen(NamedTuple):
    at: float
    client: int
    found: int  # other requests at the server


class LimitEstimator:
    """Call `add` for each request that is work, and `tick` about once a second."""

    def __init__(self) -> None:
        self.limit: int | None = None
        self.allowed: int | None = None  # the limit; or more, while that is being tested
        self._served, self._refused = deque[_Seen](maxlen=SERVED), deque[_Seen](maxlen=PROOF)
        self._spent: dict[int, float] = {}  # until when, by client
        self._pause, self._changed_at, self._reached_at = FIRST_PAUSE, 0.0, 0.0

    def add(self, sample: Sample, now: float) -> bool:
        """Returns whether it was turned down because the server was full."""
        seen = _Seen(now, sample.client, sample.found)
        if sample.outcome is Outcome.SERVED:
            self._note_served(seen, now - (sample.seconds or 0.0))
        if sample.outcome not in (Outcome.LIMITED, Outcome.UNAVAILABLE):
            return False
        lately = (each.found for each in self._served if each.at > now - QUOTA_SECONDS)
        if seen.found == 0 or sum(found >= seen.found + RACE for found in lately) >= PROOF:
            self._note_spent(seen)
        if now < self._spent.get(seen.client, 0.0):
            return False
        self._note_refused(seen)
        return True

    def tick(self, now: float) -> None:
        if self.limit is None or now > self._reached_at + UNUSED_SECONDS:
            self.limit = self.allowed = None
        elif self.allowed == self.limit and self._reached_at > self._changed_at + self._pause:
            self.allowed, self._changed_at = self.limit + 1 + self.limit // 4, now

    def _note_served(self, seen: _Seen, began: float) -> None:
        self._served.append(seen)
        if self.limit is not None and self.allowed is not None and seen.found + 1 >= self.limit:
            self._reached_at = seen.at
            if self.limit <= seen.found < self.allowed and began > self._changed_at:
                self.limit, self._pause = seen.found + 1, GROWING_PAUSE

    def _note_refused(self, seen: _Seen) -> None:
        """Refusals that come together count each other, so the first limit goes by the least."""
        self._refused.append(seen)
        clients, found = {each.client for each in self._refused}, [each.found for each in self._refused]
        if self.limit is not None:
            was_tested = self.allowed != self.limit
            self._pause = min(max(self._pause * (1 + was_tested), FIRST_PAUSE), LONGEST_PAUSE)
            self.limit = min(max(found), self.limit)  # one just under it may be a race
        elif len(found) == PROOF and self._refused[0].at > seen.at - PROOF_SECONDS:
            has_quota = len(clients) > 1 or any(each.client == seen.client for each in self._served)
            self.limit = min(found) if has_quota else None
        self.allowed, self._changed_at, self._reached_at = self.limit, seen.at, seen.at

    def _note_spent(self, seen: _Seen) -> None:
        """It was turned down where others are served, so whatever it alone has taught is void."""
        self._spent.pop(seen.client, None)
        self._spent[seen.client] = seen.at + QUOTA_SECONDS
        if len(self._spent) > MOST_CLIENTS:
            del self._spent[next(iter(self._spent))]
        if {each.client for each in self._refused} == {seen.client}:
            self.limit = self.allowed = None
            self._refused.clear()
