"""Which sites to link to: the nearest few that answer, changed only for a clear gain."""

import hashlib
import math
from collections import deque
from collections.abc import Collection, Mapping

PROBES_KEPT = 5  # the least of them counts, since a busy host only ever adds time
SAME_MS = 2.0  # round trips that differ by less are alike
CLEARLY_NEARER = 0.7  # of the round trip to a chosen site; a change of links reloads two proxies
PATIENCE_SECONDS = 30.0  # for a chosen site that stops answering, which may only be restarting


class Nearest:
    """The round trips from one site to the others, and the choice that follows from them."""

    def __init__(self, own: str, chosen: Collection[str], now: float) -> None:
        self.chosen = tuple(chosen)
        self._own, self._started = own, now
        self._addresses: Mapping[str, str] = {}
        self._rtt_ms: dict[str, deque[float]] = {}
        self._answered_at: dict[str, float] = {}
        self._probed_at: dict[str, float] = {}

    def set_roster(self, addresses: Mapping[str, str]) -> None:
        for name, address in self._addresses.items():
            if addresses.get(name, address) != address or (name not in addresses and name not in self.chosen):
                for known in (self._rtt_ms, self._answered_at, self._probed_at):
                    known.pop(name, None)
        self._addresses = {name: address for name, address in addresses.items() if name != self._own}

    def due(self, most: int, now: float) -> dict[str, str]:
        """The addresses to probe now: new sites first, then often until they are known, and then seldom."""

        def due_at(name: str) -> float:
            known = len(self._rtt_ms.get(name, ())) == PROBES_KEPT
            pause = (
                1.0 if not known else PATIENCE_SECONDS / 4 if name in self.chosen else 2 * PATIENCE_SECONDS
            )
            return self._probed_at.get(name, -math.inf) + pause

        # The chosen go first, or in a large network they would seem silent for want of a turn.
        waiting = [name for name in self._addresses if due_at(name) <= now]
        waiting.sort(key=lambda name: (name not in self.chosen, due_at(name), self._lot(name)))
        return {name: self._addresses[name] for name in waiting[:most]}

    def add(self, name: str, rtt_ms: float | None, now: float) -> None:
        """None for a probe that had no answer."""
        self._probed_at[name] = now
        if rtt_ms is not None:
            self._rtt_ms.setdefault(name, deque(maxlen=PROBES_KEPT)).append(rtt_ms)
            self._answered_at[name] = now

    def drop(self, names: Collection[str]) -> None:
        self.chosen = tuple(name for name in self.chosen if name not in names)

    def choose(self, count: int, now: float) -> tuple[str, ...]:
        def distance(name: str) -> float:
            rtt_ms = min(self._rtt_ms.get(name) or [0.0])
            if name not in self.chosen:
                return rtt_ms
            silent = now > self._answered_at.get(name, self._started) + PATIENCE_SECONDS
            return math.inf if silent else CLEARLY_NEARER * rtt_ms - SAME_MS

        def rank(name: str) -> tuple[float, bytes]:
            return min(distance(name), 1e9) // SAME_MS, self._lot(name)

        answering = {name for name, at in self._answered_at.items() if at == self._probed_at[name]}
        candidates = answering & self._addresses.keys() | set(self.chosen)
        self.chosen = tuple(sorted(sorted(candidates, key=rank)[:count]))
        return self.chosen

    def _lot(self, name: str) -> bytes:
        """Breaks ties the same way at both ends, so that sites on one LAN do not all pick the same few."""
        return hashlib.sha256("\n".join(sorted((self._own, name))).encode()).digest()
