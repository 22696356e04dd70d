"""What earlier coordinators may have allowed, and so what this one must wait for before it raises a flow."""

from enum import Enum, auto

from coordinator.store.state import State
from protocol.messages import CLOCK_MARGIN


class Record(Enum):
    """Whether the stored state names every process that may hold an earlier coordinator's plan."""

    COMPLETE = auto()
    UNCONFIRMED = auto()  # there was no state: this is a first start, or it was lost
    INCOMPLETE = auto()  # it was lost, for a node has met an earlier coordinator


class Inheritance:
    """The leases of earlier coordinators, which may run until `ends`.

    The last of those coordinators may go on granting them for `overlap_seconds` after this one starts.
    """

    def __init__(self, stored: State, lease_seconds: float, overlap_seconds: float, now: float) -> None:
        self.holders = stored.holders
        self.ends = now + CLOCK_MARGIN * (overlap_seconds + max(lease_seconds, stored.lease_seconds))
        self.doubted = set(stored.doubted)
        self._vetted = set(stored.vetted or ())
        self._cleared = {name for name, _ in self.holders} - self.doubted
        self._overlap_seconds = overlap_seconds
        self._history_began = None if stored.history_seconds is None else now - stored.history_seconds
        if stored.misses_holders:
            self.record = Record.INCOMPLETE
        else:
            self.record = Record.COMPLETE if stored.vetted is None else Record.UNCONFIRMED

    def blocks(self, server: str) -> bool:
        """Whether some process may still be sending to `server` under an earlier coordinator's plan."""
        return bool(self.holders) or self.record is Record.INCOMPLETE or server in self.doubted

    @property
    def vetted(self) -> list[str] | None:
        return sorted(self._vetted) if self.record is Record.UNCONFIRMED else None

    def history_seconds(self, now: float) -> float | None:
        return None if self._history_began is None else now - self._history_began

    def vet(self, name: str, returning: bool) -> None:
        """Take a node's word, at its first hello, on whether it has met a coordinator before."""
        if self.record is Record.UNCONFIRMED and name not in self._vetted:
            self._vetted.add(name)
            if returning:
                self.record = Record.INCOMPLETE

    def weigh(self, name: str, earlier_hold: float, now: float) -> bool:
        """Doubt a server while a promise binds it that may be older than the history. True if that ends.

        The lost leases may have been far longer than this coordinator's, and only the server knows.
        """
        if name in self._cleared:
            return False
        known = self.history_seconds(now)
        if earlier_hold and known is not None and known < earlier_hold + self._overlap_seconds:
            self.doubted.add(name)
            return False
        self._cleared.add(name)
        self.doubted.discard(name)
        return True

    def expire(self, now: float) -> bool:
        """Says whether the wait has just ended, which a successor then need not repeat."""
        if now < self.ends or (self.record is Record.COMPLETE and not self.holders):
            return False
        self.holders, self.record = set(), Record.COMPLETE
        return True
