"""The states that the coordinator asks to have stored, and whether the latest of them has been."""

from collections.abc import Callable, Iterable

from coordinator.control.inheritance import Inheritance, Record
from coordinator.membership.member import Process
from coordinator.store.state import STATE_FORMAT, State


class Journal:
    """The coordinator's write-ahead record: what a successor must know is stored before it is acted on.

    With no `emit`, nothing is stored, as no coordinator will follow this one.
    """

    def __init__(
        self, epoch: int, first: State, inheritance: Inheritance, emit: Callable[[State], None] | None
    ) -> None:
        self._epoch, self._inheritance, self._emit = epoch, inheritance, emit
        self._longest_lease, self._longest_lease_ends = first.lease_seconds, inheritance.ends
        self._unstored: State | None = None

    @property
    def is_stored(self) -> bool:
        return self._unstored is None

    def note_leases(self, seconds: float, end: float) -> None:
        """Leases of this length have been granted, and may run until `end`."""
        self._longest_lease = max(self._longest_lease, seconds)
        self._longest_lease_ends = max(self._longest_lease_ends, end)

    def write(
        self, version: int, holders: Iterable[Process], lease_seconds: float, weight: float, now: float
    ) -> None:
        if self._emit is None:
            return
        if now >= self._longest_lease_ends:
            self._longest_lease = 0.0
        inheritance = self._inheritance
        self._unstored = State(
            format=STATE_FORMAT,
            epoch=self._epoch,
            version=version,
            lease_seconds=max(self._longest_lease, lease_seconds),
            members=sorted(inheritance.holders.union(holders)),
            unrecorded=inheritance.record is Record.INCOMPLETE,
            vetted=inheritance.vetted,
            history_seconds=inheritance.history_seconds(now),
            doubted=tuple(sorted(inheritance.doubted)),
            energy_weight=weight,
        )
        self._emit(self._unstored)

    def note_stored(self, state: State) -> None:
        if state is self._unstored:
            self._unstored = None
