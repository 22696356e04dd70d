"""Curve25519 keys. One pair serves a node for CurveZMQ and for sealed boxes.

As text a key is 64 hexadecimal digits, which no shell, TOML file or environment variable can misread.
"""

import hashlib
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

from msgspec import Meta
from nacl.bindings import crypto_scalarmult_base

from protocol.errors import InputError
from protocol.runtime.files import write_atomically

KeyText = Annotated[
    str, Meta(pattern=r"^[0-9a-fA-F]{64}\Z", description="the 64 hexadecimal digits that keygen printed")
]

_SECRET_FILE = re.compile(rb"(?:\xef\xbb\xbf)?\s*fogward-secret-key-(\d+)\s+([0-9a-fA-F]{64})\s*")


@dataclass(frozen=True)
class KeyPair:
    public: bytes
    secret: bytes = field(repr=False)

    @classmethod
    def of(cls, secret: bytes) -> Self:
        return cls(crypto_scalarmult_base(secret), secret)

    @classmethod
    def generate(cls) -> Self:
        return cls.of(os.urandom(32))

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            with path.open("rb") as file:
                found = _SECRET_FILE.fullmatch(file.read(1024))
        except PermissionError:
            raise InputError(
                f"{path} cannot be read by this user; give it to the user that runs Fogward, with chown"
            ) from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}; make a key with `fogward keygen`") from None
        if found is None:
            raise InputError(
                f"{path} is not a Fogward secret key; restore it, or make one with `fogward keygen`"
            )
        if found[1] != b"1":
            raise InputError(f"{path} is a key of a newer format; upgrade Fogward")
        return cls.of(bytes.fromhex(found[2].decode()))

    def derived(self, purpose: str) -> bytes:
        """Another secret of 32 bytes, from which this one cannot be had."""
        return hashlib.blake2b(
            purpose.encode(), digest_size=32, key=self.secret, person=b"fogward-1"
        ).digest()

    def write(self, path: Path) -> None:
        """Write the secret, for its owner's eyes only. Raises FileExistsError in place of overwriting."""
        write_atomically(path, f"fogward-secret-key-1 {self.secret.hex()}\n", mode=0o600, replace=False)


def parse_public_key(text: object, what: str) -> bytes:
    if not isinstance(text, str) or not re.fullmatch("[0-9a-fA-F]{64}", text.strip()):
        raise InputError(f"{what} is not a public key; give the 64 hexadecimal digits that keygen printed")
    return bytes.fromhex(text.strip())
