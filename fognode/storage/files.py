"""The files beside a node's state that hold what it has learned. A damaged one stops nothing."""

import logging
from pathlib import Path

from protocol.errors import FogwardError
from protocol.names import DEFAULT, digest
from protocol.runtime.stored import T, read_stored

log = logging.getLogger("fognode")


def file_of(state_file: Path, subject: str, service: str = DEFAULT) -> Path:
    own = "" if service == DEFAULT else f"-{digest(service)}"
    return state_file.with_name(f"{state_file.stem}-{subject}{own}.json")


def read_or_warn(path: Path, kind: type[T], version: int) -> T | None:
    try:
        return read_stored(path, kind, version, "it is replaced once it has been learned again")
    except FogwardError as error:
        log.warning("%s", error)
        return None
