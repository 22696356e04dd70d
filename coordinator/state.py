"""What the coordinator must not forget when it is killed."""

from pathlib import Path

from protocol.messages import Amount, Count
from protocol.stored import Stored, read_stored

STATE_FORMAT = 1


class State(Stored, frozen=True, kw_only=True):
    epoch: Count  # rises at each start
    version: Count  # of the last plan that may have been sent
    lease_seconds: Amount  # the longest lease that may still be running
    members: list[tuple[str, Count]]  # the name and session of each process that may hold a plan
    # For one lease after a start with no file, `members` may be incomplete: the nodes checked so far.
    vetted: list[str] | None = None


def read_state(path: Path) -> State | None:
    return read_stored(
        path, State, STATE_FORMAT, "starting afresh is safe, but counts plan versions from 1 again"
    )


def next_epoch(stored: State | None, unix_time: float) -> int:
    """The clock keeps epochs rising even if the state file is lost."""
    return max(stored.epoch + 1 if stored else 1, int(unix_time))
