"""What the coordinator must not forget when it is killed."""

from pathlib import Path

import msgspec
from msgspec import Struct

from protocol.errors import InputError
from protocol.files import write_atomically
from protocol.messages import Amount, Count

STATE_FORMAT = 1


class State(Struct, frozen=True, kw_only=True):
    format: int
    epoch: Count  # rises at each start
    version: Count  # of the last plan that may have been sent
    lease_seconds: Amount  # the longest lease that may still be running
    members: list[tuple[str, Count]]  # the name and session of each process that may hold a plan


class _Header(Struct):
    format: int


def read_state(path: Path) -> State | None:
    """None if the coordinator has never run here. A damaged file is reported and left as it is."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    try:
        found = msgspec.json.decode(data, type=_Header).format
        if found != STATE_FORMAT:
            raise InputError(
                f"{path} has format {found} and this release reads {STATE_FORMAT}; upgrade Fogward"
            )
        return msgspec.json.decode(data, type=State)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(
            f"the state file {path} is damaged ({error}) and was left as it is; restore it from a backup, "
            "or move it away to start afresh, which is safe but counts plan versions from 1 again"
        ) from None


def write_state(path: Path, state: State) -> None:
    write_atomically(path, msgspec.json.encode(state) + b"\n")
