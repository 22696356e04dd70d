"""The files of a feed, read straight from its zip or folder."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath

from fogward.tables.header import Column
from fogward.tables.table import Batch, Table
from fogward.tables.text import Source, examine, file_source
from protocol.errors import InputError

MAX_FEED_BYTES = 2 << 30
MAX_FEED_ROWS = 30_000_000
_NEEDED = ("stops.txt", "trips.txt", "stop_times.txt")
_USED = (*_NEEDED, "routes.txt", "calendar.txt", "calendar_dates.txt", "frequencies.txt", "shapes.txt")


class Feed:
    """A feed's tables by file name."""

    def __init__(self, label: str, sources: dict[str, Source]) -> None:
        self.label, self._sources = label, sources
        if missing := [name for name in _NEEDED if name not in sources]:
            raise InputError(
                f"{label} has no {missing[0]}, so it is not a GTFS timetable; give the feed's zip"
            )
        if sum(source.least_bytes for source in sources.values()) > MAX_FEED_BYTES:
            raise InputError(
                f"{label} holds more than {MAX_FEED_BYTES >> 20:,} MiB when unpacked, the limit; "
                "cut it down to one city"
            )

    def batches(self, name: str, columns: Sequence[Column]) -> Iterator[Batch]:
        """The rows of one file; none if it is absent or empty."""
        if name in self._sources:
            text = examine(self._sources[name], max_bytes=MAX_FEED_BYTES)
            if text.opening():
                yield from Table(text, columns, max_rows=MAX_FEED_ROWS).batches()


def required(*names: str, hint: str = "an id") -> list[Column]:
    return [Column(name, hint, required=True) for name in names]


@contextmanager
def open_feed(path: Path) -> Iterator[Feed]:
    """Open a zip, whose files may lie in a folder inside it, or an unpacked folder."""
    if path.is_dir():
        files = (file for file in path.iterdir() if file.name.lower() in _USED)
        yield Feed(str(path), {file.name.lower(): file_source(file) for file in files})
        return
    if not path.exists():
        raise InputError(f"{path} does not exist; give a GTFS feed, as a zip or a folder")
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, OSError, NotImplementedError, ValueError) as error:
        raise InputError(
            f"cannot open {path} as a zip ({error}); give a GTFS feed, or fetch it again"
        ) from None
    with archive:
        yield Feed(str(path), _members(path, archive))


def _members(path: Path, archive: zipfile.ZipFile) -> dict[str, Source]:
    folders: dict[PurePosixPath, dict[str, Source]] = {}
    for member in archive.infolist():
        inner = PurePosixPath(member.filename.replace("\\", "/"))
        if inner.name.lower() not in _USED or "__MACOSX" in inner.parts:
            continue
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{path} is encrypted or unusually compressed; unpack it and give the folder")
        # zipfile reads no more than the declared size, so the limit holds even if that is a lie.
        source = Source(f"{path}: {inner}", partial(archive.open, member), member.file_size)
        folders.setdefault(inner.parent, {})[inner.name.lower()] = source
    feeds = {str(folder): files for folder, files in folders.items() if "stop_times.txt" in files}
    if len(feeds) > 1 and "." not in feeds:
        raise InputError(
            f"{path} holds several feeds ({', '.join(sorted(feeds)[:5])}); unpack it and give one"
        )
    return feeds.get(".") or next(iter((feeds or folders).values()), {})
