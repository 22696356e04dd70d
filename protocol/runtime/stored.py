"""A daemon's state file: small, versioned JSON that is replaced whole."""

from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import Struct

from protocol.errors import FogwardError, InputError
from protocol.runtime.files import write_atomically


class Stored(Struct, frozen=True, kw_only=True):
    format: int


T = TypeVar("T", bound=Stored)


def read_stored(path: Path, kind: type[T], newest_format: int, if_moved: str) -> T | None:
    """None if there is no file. A damaged one is reported, with what moving it away would mean."""
    try:
        data = path.read_bytes()
        found = msgspec.json.decode(data, type=Stored).format
        if found > newest_format:
            raise InputError(
                f"{path} has format {found} and this release reads {newest_format}; upgrade Fogward"
            )
        return msgspec.json.decode(data, type=kind)
    except FileNotFoundError:
        return None
    except OSError as error:
        raise InputError(f"cannot read the state file {path}: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        advice = f"restore it, or move it away; {if_moved}"
        raise InputError(
            f"the state file {path} is damaged ({error}) and was left as it is: {advice}"
        ) from None


def write_stored(path: Path, state: Stored) -> None:
    try:
        write_atomically(path, msgspec.json.encode(state) + b"\n")
    except OSError as error:
        raise FogwardError(
            f"cannot write {path}: {error.strerror}; point state_file at a writable place"
        ) from None
