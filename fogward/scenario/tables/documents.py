"""JSON read a value at a time, so that its limits hold while it is read."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from fogward.scenario.tables.text import Text
from protocol.errors import InputError

MAX_VALUE_LENGTH = 8 << 20
_BLOCK = 1 << 20
_CUT_TOKEN = 16  # a fault this near the end of what has been read may be only a word cut in two
_SPACE = re.compile(r"[\s\x1e]*")  # with the mark that opens each text of a JSON sequence
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))

_decode = json.JSONDecoder().raw_decode


class TooLongError(InputError):
    """One value that is longer than may be held."""


class Expected(NamedTuple):
    """What a file should be, for error messages: "not valid `kind`; give `advice`"."""

    kind: str
    advice: str


class Cursor:
    """A place in a stream of JSON."""

    def __init__(self, stream: IO[str], label: str, expected: Expected) -> None:
        self._stream, self._label, self._expected = stream, label, expected
        self._buffer, self._at, self._line = "", 0, 1
        self.depth = 0  # of the lists and objects that it has stepped into
        self.last_length = 0  # of the last value

    def peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while True:
            self._at = _SPACE.match(self._buffer, self._at).end()  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._read_more():
                return self._buffer[self._at : self._at + 1]

    def value(self, longest: int = MAX_VALUE_LENGTH) -> Any:
        """The whole of the next value."""
        self.peek()
        while True:
            try:
                value, end = _decode(self._buffer, self._at)
                if end < len(self._buffer) - _CUT_TOKEN or not self._read_more():
                    self.last_length, self._at = end - self._at, end
                    return value
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._buffer) - _CUT_TOKEN or error.msg.startswith("Unterminated")
                if cut and len(self._buffer) - self._at > longest:
                    cause = f"one value is longer than {longest >> 20} MiB, the limit"
                    raise TooLongError(str(self.error(cause))) from None
                if not (cut and self._read_more()):
                    self._at = error.pos
                    raise self.error(error.msg.removesuffix(" at").removesuffix(" starting")) from None
            except RecursionError:
                raise self.error("lists or objects are nested too deeply") from None
            except ValueError:
                raise self.error("a number has too many digits") from None

    def items(self) -> Iterator[None]:
        """Step into a list or an object, and stop before each item, which the caller must then read."""
        closing = "]" if self.peek() == "[" else "}"
        self._at, self.depth = self._at + 1, self.depth + 1
        if self.peek() != closing:
            yield None
            while self.peek() != closing:
                self._pass(",")
                yield None
        self._at, self.depth = self._at + 1, self.depth - 1

    def keys(self) -> Iterator[str]:
        """The same for an object, with the key of each value."""
        for _ in self.items():
            key = self.value()
            self._pass(":")
            yield str(key)

    def error(self, cause: str) -> InputError:
        line = self._line + self._buffer.count("\n", 0, self._at)
        kind, advice = self._expected
        return InputError(f"{self._label} line {line}: this is not valid {kind} ({cause}); give {advice}")

    def _pass(self, mark: str) -> None:
        if self.peek() != mark:
            raise self.error(f"a {mark!r} is missing" if self.peek() else "it is cut short")
        self._at += 1

    def _read_more(self) -> bool:
        more = self._stream.read(max(_BLOCK, len(self._buffer) - self._at))
        if more:
            self._line += self._buffer.count("\n", 0, self._at)
            self._buffer, self._at = self._buffer[self._at :] + more, 0
        return bool(more)


def object_counts(text: Text, depth: int) -> Iterator[int]:
    """Running totals of the objects that lie inside `depth` brackets, far faster than decoding them."""
    count = level = quotes = 0
    with text.open() as stream:
        while block := stream.read(_BLOCK).encode(errors="replace"):
            if b"\\" in block:
                block = block.replace(b"\\\\", b"")
                block += stream.read(1).encode(errors="replace") if block.endswith(b"\\") else b""
                block = block.replace(b"\\\\", b"").replace(b'\\"', b"")
            marks = np.frombuffer(block.translate(None, _NOT_STRUCTURE).replace(b'""', b""), np.uint8)
            is_quote = marks == ord('"')
            brackets = marks[~is_quote & ((quotes + is_quote.cumsum()) % 2 == 0)]
            steps = np.where((brackets == ord("{")) | (brackets == ord("[")), 1, -1)
            count += int(np.count_nonzero((brackets == ord("{")) & (level + steps.cumsum() == depth + 1)))
            level, quotes = level + int(steps.sum()), quotes + int(is_quote.sum())
            yield count
