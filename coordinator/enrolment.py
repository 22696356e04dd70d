"""The file of nodes that may join, by name and public key. A running coordinator follows it."""

import fcntl
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import tomli_w
from msgspec import Struct

from protocol.errors import InputError
from protocol.files import write_atomically
from protocol.keys import parse_public_key
from protocol.names import MAX_NODES, name_fault
from protocol.settings import read_toml
from protocol.validation import validated

ENROLLED_FORMAT = 1


class _File(Struct, forbid_unknown_fields=True):
    nodes: dict[str, object] = {}


def read_enrolled(path: Path) -> dict[str, bytes]:
    """With no file, no node is enrolled."""
    if not path.exists():
        return {}
    nodes = validated(read_toml(path, ENROLLED_FORMAT), _File, str(path)).nodes
    enrolled = {name: parse_public_key(key, f"{path}: the key of {name!r}") for name, key in nodes.items()}
    _check(path, enrolled)
    return enrolled


def enrolled_text(enrolled: Mapping[str, bytes]) -> str:
    document = {"format": ENROLLED_FORMAT, "nodes": {name: key.hex() for name, key in enrolled.items()}}
    return (
        "# The nodes that may join. `fogward enrol` and `fogward revoke` rewrite this file.\n"
        + tomli_w.dumps(document)
    )


@contextmanager
def editing_enrolled(path: Path) -> Iterator[dict[str, bytes]]:
    """The enrolled nodes, to be changed. The folder is locked meanwhile, so that no edit is lost."""
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        enrolled = read_enrolled(path)
        yield enrolled
        _check(path, enrolled)
        write_atomically(path, enrolled_text(enrolled))
    finally:
        os.close(folder)


def _check(path: Path, enrolled: Mapping[str, bytes]) -> None:
    if len(enrolled) > MAX_NODES:
        raise InputError(f"{path}: {len(enrolled):,} nodes are over the limit of {MAX_NODES:,}")
    owners: dict[bytes, str] = {}
    for name, key in enrolled.items():
        if fault := name_fault(name):
            raise InputError(f"{path}: the name {name[:80]!r} {fault}")
        if owners.setdefault(key, name) != name:
            raise InputError(
                f"{path}: {name!r} would share the key of {owners[key]!r}; make it one with `fogward keygen`"
            )
