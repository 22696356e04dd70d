"""The nodes' secret keys of one run, kept so that an audit can take a node's point of view.

They open every box of that run's transcript, which is why they are never written into it.
"""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import msgspec

from protocol.errors import InputError
from protocol.keys import KeyPair, KeyText
from protocol.runtime.files import write_atomically
from protocol.runtime.settings import read_text
from protocol.runtime.stored import Stored

KEYRING_FORMAT = 1


class _Keyring(Stored, frozen=True, kw_only=True):
    """The stored form of a run's secret keys, by node."""

    secret_keys: dict[str, KeyText]


def write_keyring(path: Path, keys: Mapping[str, KeyPair]) -> None:
    ring = _Keyring(
        format=KEYRING_FORMAT, secret_keys={name: pair.secret.hex() for name, pair in keys.items()}
    )
    write_atomically(path, msgspec.json.encode(ring) + b"\n", mode=0o600)


def read_keyring(path: Path, owner: str | None = None) -> dict[str, KeyPair]:
    """With an `owner`, the file may also be that node's own key."""
    if owner is not None:
        with suppress(InputError):
            return {owner: KeyPair.read(path)}
    try:
        text = read_text(path)
        newer = msgspec.json.decode(text, type=Stored).format > KEYRING_FORMAT
        ring = None if newer else msgspec.json.decode(text, type=_Keyring)
    except (InputError, msgspec.DecodeError, RecursionError):
        fault = "does not hold the keys of a run" if os.access(path, os.R_OK) else "is missing or unreadable"
        raise InputError(f"{path} {fault}; give the file that `fogward run --keys FILE` wrote") from None
    if ring is None:
        raise InputError(f"{path} holds keys in a newer format; upgrade Fogward")
    return {name: KeyPair.of(bytes.fromhex(secret)) for name, secret in ring.secret_keys.items()}
