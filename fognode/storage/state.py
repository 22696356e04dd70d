"""The one thing that a node remembers across a restart: how long its old promises may still bind it."""

import logging
import os
from pathlib import Path

from protocol.messages import Amount
from protocol.runtime.stored import Stored, read_stored, write_stored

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
    if os.access(path.parent, os.W_OK):
        return 0.0
    log.warning("cannot write %s, so each start is taken for a restart; point state_file elsewhere", path)
    return ASSUMED_HOLD_SECONDS


def remember_hold(path: Path, seconds: float) -> None:
    write_stored(path, NodeState(format=STATE_FORMAT, hold_seconds=seconds))
