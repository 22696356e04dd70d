"""A record of what the coordinator sends and receives, after transport decryption.

The file is a stream of msgpack values: a header, [direction, node, the message's bytes] for each
message, and an end mark with their number.
"""

import logging
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

import msgpack

from protocol.errors import InputError
from protocol.runtime.files import check_writable

TRANSCRIPT_FORMAT = 1
MOST_LIVE_BYTES = 256 * 2**20
_KIND = "fogward-transcript"
_MAX_RECORD_BYTES = 64 * 2**20

Direction = Literal["sent", "received"]


class Record(NamedTuple):
    direction: Direction  # as the coordinator sees it
    node: str
    data: bytes


class TranscriptWriter:
    """Writes to a file that only its owner can read: a standard transcript gives private values away."""

    def __init__(self, path: Path) -> None:
        self._file = os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb")
        self._packer, self._count = msgpack.Packer(), 0
        self._file.write(self._packer.pack({"kind": _KIND, "format": TRANSCRIPT_FORMAT}))

    def record(self, direction: Direction, node: str, data: bytes) -> None:
        self._count += 1
        self._file.write(self._packer.pack((direction, node, data)))

    def finish(self) -> None:
        self._file.write(self._packer.pack({"end": self._count}))
        self._file.close()


class LiveTranscript(TranscriptWriter):
    """A daemon's. It ends at a size that an audit can still read, or when the disk is full."""

    def record(self, direction: Direction, node: str, data: bytes) -> None:
        if self._file.closed:
            return
        try:
            super().record(direction, node, data)
            why = f"it has {MOST_LIVE_BYTES >> 20} MiB" if self._file.tell() >= MOST_LIVE_BYTES else None
        except OSError as error:
            why = error.strerror
        if why is not None:
            logging.getLogger("coordinator").warning("the transcript ends here: %s", why)
            self.finish()

    def finish(self) -> None:
        with suppress(OSError, ValueError), self._file:
            super().finish()


@contextmanager
def drafted(path: Path | None) -> Iterator[Path | None]:
    """A place to write a transcript, which becomes `path` only if all goes well."""
    if path is None:
        yield None
        return
    check_writable(path)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file; give the transcript a file name")
    path = path.resolve()
    draft = path.with_name(f".{secrets.token_hex(6)}.draft")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def read_transcript(path: Path) -> Iterator[Record]:
    """Raises InputError for a foreign file at once, and for a truncated one on reaching its end."""
    foreign = InputError(f"{path} is not a Fogward transcript; make one with `fogward run --transcript FILE`")
    count = -1
    try:
        with path.open("rb") as file:
            limits = {"max_buffer_size": _MAX_RECORD_BYTES, "max_array_len": 3, "max_map_len": 16}
            unpacker = msgpack.Unpacker(file, **limits)
            for count, item in enumerate(unpacker):
                match item:
                    case {"kind": str(kind), "format": found} if count == 0 and kind == _KIND:
                        if found != TRANSCRIPT_FORMAT:
                            raise InputError(f"{path} is a transcript of a newer format; upgrade Fogward")
                    case _ if count == 0:
                        raise foreign
                    case ["sent" | "received" as direction, str(node), bytes(data)]:
                        yield Record(direction, node, data)  # type: ignore[arg-type,unused-ignore]
                    case {"end": int(messages)} if messages == count - 1 and not unpacker.read_bytes(1):
                        return
                    case _:
                        break
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; give a file that `--transcript` wrote") from None
    except InputError:
        raise
    except (ValueError, TypeError, msgpack.UnpackException):
        pass
    if count < 0:
        raise foreign
    raise InputError(f"{path} is truncated or damaged after about {count} messages; record it again")
