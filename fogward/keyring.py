"""The nodes' secret keys of one run, kept so that an audit can take a node's point of view.

They open every box of that run's transcript, which is why they are never written into it.
"""

from collections.abc import Mapping
from pathlib import Path

import msgspec

from protocol.errors import InputError
from protocol.files import write_atomically
from protocol.keys import KeyPair, KeyText
from protocol.stored import Stored

KEYRING_FORMAT = 1
MAX_KEYRING_BYTES = 64 * 2**20


class _Keyring(Stored, frozen=True, kw_only=True):
    secret_keys: dict[str, KeyText]


def write_keyring(path: Path, keys: Mapping[str, KeyPair]) -> None:
    ring = _Keyring(
        format=KEYRING_FORMAT, secret_keys={name: pair.secret.hex() for name, pair in keys.items()}
    )
    write_atomically(path, msgspec.json.encode(ring) + b"\n", mode=0o600)


def read_keyring(path: Path) -> dict[str, KeyPair]:
    advice = "give the file that `fogward run --keys FILE` wrote"
    try:
        with path.open("rb") as file:
            data = file.read(MAX_KEYRING_BYTES)
        if msgspec.json.decode(data, type=Stored).format > KEYRING_FORMAT:
            raise InputError(f"{path} holds keys in a newer format; upgrade Fogward")
        ring = msgspec.json.decode(data, type=_Keyring)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; {advice}") from None
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        raise InputError(f"{path} does not hold the keys of a run; {advice}") from None
    return {name: KeyPair.of(bytes.fromhex(secret)) for name, secret in ring.secret_keys.items()}
