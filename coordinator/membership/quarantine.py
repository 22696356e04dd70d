"""Nodes that are left out of solves for a while, so that one bad node cannot starve the rest of plans."""

from collections import Counter
from collections.abc import Iterable

LONGEST_TERM = 6  # times the first
FREE_DEPARTURES = 2  # from a running solve; anyone can crash


class Quarantine:
    """The nodes that are left out, each for a term that doubles while it keeps offending.

    Records are kept by name, so that a new session does not clear one. Finishing a solve does.
    """

    def __init__(self) -> None:
        self._until: dict[str, float] = {}
        self._terms: Counter[str] = Counter()
        self._spoiled: Counter[str] = Counter()

    def __contains__(self, name: str) -> bool:
        return name in self._until

    def add(self, name: str, first_term: float, now: float) -> float:
        """Leave a node out, and return for how long."""
        term = first_term * min(float(1 << min(self._terms[name], 8)), LONGEST_TERM)
        self._terms[name] += 1
        self._until[name] = now + term
        return term

    def note_spoiled_solve(self, name: str) -> bool:
        """Says whether the node has now done so too often to be let straight back in."""
        self._spoiled[name] += 1
        return self._spoiled[name] > FREE_DEPARTURES

    def note_departure(self, name: str) -> None:
        """A node that seemed slow because it had died may come back as soon as it can."""
        if self._spoiled[name] <= FREE_DEPARTURES:
            self._until.pop(name, None)

    def clear(self, names: Iterable[str]) -> None:
        for name in names:
            del self._terms[name], self._spoiled[name]

    def release(self, now: float) -> list[str]:
        """The nodes whose term has ended."""
        released = [name for name, until in self._until.items() if until <= now]
        for name in released:
            del self._until[name]
        return released
