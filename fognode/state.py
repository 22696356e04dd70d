"""The one thing that a node remembers across a restart: how long its old promises may still bind it."""

import logging
import os
from pathlib import Path

from protocol.errors import FogwardError
from protocol.messages import Amount
from protocol.stored import Stored, read_stored, write_stored

log = logging.getLogger("fognode")

STATE_FORMAT = 1
ASSUMED_HOLD_SECONDS = 15.0  # covers the coordinator's default timing


class NodeState(Stored, frozen=True, kw_only=True):
    hold_seconds: Amount


def recall_hold(path: Path) -> float:
    """Zero if the node has never met a coordinator. If it could not have written that down, it may have."""
    stored = read_stored(
        path, NodeState, STATE_FORMAT, "that is safe once the daemon has been stopped for a minute"
    )
    if stored is not None:
        return stored.hold_seconds
    return 0.0 if os.access(path.parent, os.W_OK) else ASSUMED_HOLD_SECONDS


def remember_hold(path: Path, seconds: float) -> None:
    try:
        write_stored(path, NodeState(format=STATE_FORMAT, hold_seconds=seconds))
    except FogwardError as error:
        log.warning("%s", error)
