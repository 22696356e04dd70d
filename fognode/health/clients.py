"""Telling one client's failures from a destination's, so that nobody can have a sound server ejected."""

from collections import Counter, deque

MEMORY_SECONDS = 10.0
# A client that was being served until now may be the first to find the server broken, so it is doubted only
# for as long as another that is being served is this recent.
BRIEF_SECONDS = 2.0
KEPT = 64  # of the latest failures, and of the clients that were last served


class Clients:
    """Who has been served at one destination, and whose requests have failed there."""

    def __init__(self) -> None:
        self._served: dict[int, float] = {}  # when, from the longest ago
        self._failures = deque[tuple[float, int]](maxlen=KEPT)
        self._failing: set[int] = set()  # since anyone was served

    def note_served(self, client: int, now: float) -> None:
        self._served.pop(client, None)
        self._served[client], self._failing = now, set()
        if len(self._served) > KEPT:
            del self._served[next(iter(self._served))]

    def is_at_fault(self, client: int, is_over_quota: bool, now: float) -> bool:
        """Note a failure, and say whether it is put down to its client."""
        self._failures.append((now, client))
        if len(self._failing) < KEPT:
            self._failing.add(client)
        counts = Counter(whose for at, whose in self._failures if at > now - MEMORY_SECONDS)
        own, since = counts.pop(client), now - MEMORY_SECONDS
        if is_over_quota:
            others = (at for whose, at in self._served.items() if whose != client and whose not in counts)
            return not counts or any(at > since for at in others)
        if self._served.get(client, since) > since:
            since = now - BRIEF_SECONDS
        has_witness = any(at > since for whose, at in self._served.items() if whose != client)
        return has_witness and self._failing == {client} and own > max(counts.values(), default=0)
