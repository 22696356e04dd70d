"""From a file's bytes to its text: gzip, size limits and encodings."""

import codecs
import gzip
import io
import json
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, cast

from protocol.errors import InputError

MAX_BYTES = 1 << 30
MAX_LINE_LENGTH = 1 << 20
PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"
_BLOCK = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
ZIP = b"PK\x03\x04"
_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_CODE_PAGES = ["cp1250", "cp1251", "cp1252", "cp1253", "cp1255", "cp1256", "cp932", "cp949", "cp950", "gbk"]
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")


def quoted(cell: str) -> str:
    """A cell as a message shows it: short, and with no control character."""
    return json.dumps(cell if len(cell) <= 60 else cell[:57] + "...", ensure_ascii=not cell.isprintable())


@dataclass(frozen=True)
class Source:
    """Bytes that can be read more than once, and what messages call them."""

    label: str
    open: Callable[[], IO[bytes]]
    least_bytes: int = 0

    def head(self) -> bytes:
        """The first bytes, by which a format is told."""
        return next(blocks(self), b"")[:4096]


@dataclass(frozen=True)
class Text:
    """A source known to be text in `encoding`. `warning` is set when the encoding or the sheet is a guess.

    `unit` is what messages call a line of it: a sheet of a workbook has rows.
    """

    source: Source
    encoding: str
    lines: int
    warning: str | None = None
    unit: str = "line"

    @property
    def code_page(self) -> str | None:
        """The encoding if it was guessed, which a file saved beside this one probably shares."""
        return None if self.encoding.startswith("utf") else self.encoding

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        with io.TextIOWrapper(self.source.open(), self.encoding, newline="") as stream:
            yield stream

    def opening(self) -> str:
        """The first characters that are not white space."""
        with self.open() as stream:
            return next(filter(None, map(str.lstrip, iter(lambda: stream.read(4096), ""))), "")

    def each_line(self) -> Iterator[str]:
        with self.open() as stream:
            for number, line in enumerate(iter(partial(stream.readline, MAX_LINE_LENGTH), ""), 1):
                if len(line) == MAX_LINE_LENGTH:
                    raise InputError(
                        f"{self.source.label} {self.unit} {number}: this is a line of over "
                        f"{MAX_LINE_LENGTH:,} characters; give one row a line"
                    )
                yield line


def file_source(path: Path) -> Source:
    """The content of a file, unpacked if it is gzip."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; give a file")
    if not path.exists():
        raise InputError(f"{path} does not exist; check the path")
    if not path.is_file():
        raise InputError(f"{path} is a pipe or a device; save its content to a file first")
    try:
        with path.open("rb") as file:
            packed = file.read(2) == b"\x1f\x8b"
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if packed:
        return Source(str(path), lambda: cast(IO[bytes], gzip.open(path)))
    return Source(str(path), lambda: path.open("rb"), path.stat().st_size)


def examine(source: Source, *, max_bytes: int = MAX_BYTES, code_page: str | None = None) -> Text:
    """Find the encoding of `source`, in constant memory, refusing it past `max_bytes`.

    Text that is not Unicode is read in `code_page`, or else in a guessed one, with a warning.
    """
    check_size(source, source.least_bytes, max_bytes)
    head, size, lines = b"", 0, 1
    for block in blocks(source):
        head, size = head or block[:4096], size + len(block)
        check_size(source, size, max_bytes)
        lines += block.count(b"\n") or block.count(b"\r")
    if head.startswith(ZIP):
        raise InputError(f"{source.label} is a zip archive or a workbook, where text is needed; unpack it")
    if head.startswith(_OLD_OFFICE):
        raise InputError(
            f"{source.label} is an .xls workbook, or one with a password; save it as .xlsx or CSV, with none"
        )
    marked = next((name for mark, name in _MARKS if head.startswith(mark)), None) or _unmarked_utf16(head)
    if marked is None and b"\0" in head:
        raise InputError(f"{source.label} is not a text file; save the table as CSV")
    fault = _first_fault(source, marked or "utf-8")
    if fault is None:
        return Text(source, marked or "utf-8", lines)
    if marked is None:
        sample = _foreign_lines(source)
        if any(_decodes(word, "utf-8") and len(word) > 3 for word in _FOREIGN_WORD.findall(sample)[:3]):
            raise InputError(
                f"{source.label} line {fault}: UTF-8 is mixed with other bytes; save it as UTF-8"
            )
        for guess in (code_page, _guess_code_page(sample)):
            if guess and _first_fault(source, guess) is None:
                example = _FOREIGN_WORD.findall(sample)[0].decode(guess, "replace")
                warning = (
                    f"{source.label} is not UTF-8 and was read as {guess}, giving {example[:40]!r} "
                    f"on line {fault}; if that is wrong, save it as UTF-8"
                )
                return Text(source, guess, lines, warning)
    raise InputError(f"{source.label} line {fault}: this is not valid {marked or 'text'}; save it as UTF-8")


def check_size(source: Source, size: int, max_bytes: int) -> None:
    if size > max_bytes:
        raise InputError(
            f"{source.label} holds more than {max_bytes >> 20:,} MiB when unpacked, the limit; "
            "cut it down to the part you need"
        )


def blocks(source: Source) -> Iterator[bytes]:
    try:
        with source.open() as stream:
            yield from iter(lambda: stream.read(_BLOCK), b"")
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise InputError(f"{source.label} is damaged or cut short ({error}); fetch it again") from None


def _unmarked_utf16(head: bytes) -> str | None:
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _first_fault(source: Source, encoding: str) -> int | None:
    """The first line that is not valid in `encoding`."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for block in blocks(source):
            line += decoder.decode(block).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object[: error.start].count(b"\n")
    return None


def _foreign_lines(source: Source) -> bytes:
    """A sample of the lines that are not ASCII, since only they tell code pages apart."""
    sample = b""
    for block in blocks(source):
        sample += b"".join(line for line in block.splitlines(keepends=True) if not line.isascii())
        if len(sample) > 1 << 15:
            break
    return sample


def _guess_code_page(sample: bytes) -> str | None:
    # Statistical detection is unreliable on a few accents among Latin letters, which is the usual case.
    letters = b"".join(_FOREIGN_WORD.findall(sample[: 1 << 15]))
    accents = sum(byte > 127 for byte in letters)
    if (2 * accents <= len(letters) or accents < 3) and _decodes(sample, "cp1252"):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
