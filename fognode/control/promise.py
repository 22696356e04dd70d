"""How long a node's promises to keep room may bind it, which must be on disk before it makes them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Remember:
    """A request to store the `hold_seconds` that the machine must be given after a restart."""

    hold_seconds: float


class StoredHold:
    """The hold that a restarted node would find. With `seconds` of None, the node is never restarted."""

    def __init__(self, seconds: float | None, now: float) -> None:
        self.seconds = self._requested = seconds or 0.0
        self._durable = seconds is not None
        self._needed_until = now + self.seconds  # when the last promise of this full length ends

    def ask(self, seconds: float, now: float) -> Remember | None:
        """The write that a promise of this length calls for. It may be made if it is within `seconds`.

        A shorter hold is stored once the longer promises have run out, so that restarts are quick again.
        """
        if seconds >= self.seconds:
            self._needed_until = now + seconds
        elif now < self._needed_until:
            return None
        if seconds < self.seconds or not self._durable:
            self.seconds = seconds
        if seconds == self._requested or not self._durable:
            return None
        self._requested = seconds
        return Remember(seconds)

    def note_stored(self, seconds: float) -> None:
        if seconds == self._requested:
            self.seconds = seconds
