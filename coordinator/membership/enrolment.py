"""The file of nodes that may join, by name and public key. A running coordinator follows it."""

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import tomli_w
from msgspec import Struct

from protocol.errors import InputError
from protocol.keys import parse_public_key
from protocol.names import MAX_NODES, name_fault
from protocol.runtime.files import write_atomically
from protocol.runtime.settings import parse_toml, read_text
from protocol.runtime.validation import validated

ENROLLED_FORMAT = 1

_PROMISE = "# Keep the last line, which shows that the file is whole."
_END = "# end"


class _File(Struct, forbid_unknown_fields=True):
    nodes: dict[str, object] | None = None


def read_enrolled(path: Path) -> dict[str, bytes]:
    """The nodes in a file. With no file, or an empty one, no node is enrolled."""
    return (_parse(path) if path.exists() else None) or {}


def read_whole_enrolled(path: Path) -> dict[str, bytes]:
    """The same for a running network, which a missing or empty file must not empty."""
    enrolled = _parse(path)
    if enrolled is None:
        raise InputError(f"{path} has no [nodes], as if it were cut short; restore it")
    return enrolled


def enrolled_text(enrolled: Mapping[str, bytes]) -> str:
    document = {"format": ENROLLED_FORMAT, "nodes": {name: key.hex() for name, key in enrolled.items()}}
    return (
        "# The nodes that may join. `fogward enrol` and `fogward revoke` rewrite this file.\n"
        f"{_PROMISE}\n{tomli_w.dumps(document)}{_END}\n"
    )


@contextmanager
def editing_enrolled(path: Path) -> Iterator[dict[str, bytes]]:
    """The enrolled nodes, to be changed. The folder is locked meanwhile, so that no edit is lost."""
    with locked(path.parent):
        enrolled = read_enrolled(path)
        yield enrolled
        check_enrolled(path, enrolled)
        write_atomically(path, enrolled_text(enrolled))


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def check_enrolled(where: Path | str, enrolled: Mapping[str, bytes]) -> None:
    if len(enrolled) > MAX_NODES:
        raise InputError(f"{where}: {len(enrolled):,} nodes are over the limit of {MAX_NODES:,}")
    owners: dict[bytes, str] = {}
    for name, key in enrolled.items():
        if fault := name_fault(name):
            raise InputError(f"{where}: the name {name[:80]!r} {fault}")
        if owners.setdefault(key, name) != name:
            raise InputError(
                f"{where}: {name!r} would share the key of {owners[key]!r}; make it one with `fogward keygen`"
            )


def _parse(path: Path) -> dict[str, bytes] | None:
    text = read_text(path)
    nodes = validated(parse_toml(text, path, ENROLLED_FORMAT), _File, str(path)).nodes
    lines = {line.strip() for line in text.split("\n")}
    if _PROMISE in lines and _END not in lines:
        raise InputError(f"{path} seems cut short; restore it, or if it is whole, add the last line {_END!r}")
    if nodes is None:
        return None
    enrolled = {name: parse_public_key(key, f"{path}: the key of {name!r}") for name, key in nodes.items()}
    check_enrolled(path, enrolled)
    return enrolled
