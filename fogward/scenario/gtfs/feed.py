"""The files of a feed, read straight from its zip or folder."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from fogward.scenario.tables.archive import members
from fogward.scenario.tables.grid import Batch
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import Source, examine, file_source, quoted
from protocol.errors import InputError

MAX_FEED_BYTES = 2 << 30
MAX_FEED_ROWS = 30_000_000
_NEEDED = ("stops.txt", "trips.txt", "stop_times.txt")
_USED = (*_NEEDED, "routes.txt", "calendar.txt", "calendar_dates.txt", "frequencies.txt", "shapes.txt")


class Feed:
    """A feed's tables by file name. `warnings` tells of the rows that their readers could not use."""

    def __init__(self, label: str, sources: dict[str, Source]) -> None:
        self.label, self._sources = label, sources
        self.warnings: list[str] = []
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
                yield from Table(text, columns, max_rows=MAX_FEED_ROWS, is_name=_is_id).batches()


def _is_id(cell: str) -> bool:
    """GTFS has no comments, so an id may start with #. One typed in by hand has a space after it."""
    return not cell.startswith("# ")


def required(*names: str, hint: str = "an id") -> list[Column]:
    return [Column(name, hint, required=True) for name in names]


def open_feed(path: Path) -> Feed:
    """Open a zip, whose files may lie in a folder inside it, or an unpacked folder."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a GTFS feed, as a zip or a folder")
    if path.is_dir():
        files = (file for file in path.iterdir() if file.name.lower() in _USED)
        return Feed(str(path), {file.name.lower(): file_source(file) for file in files})
    folders: dict[str, dict[str, Source]] = {}
    packed = members(path, "a GTFS feed")
    for inner, source in packed.items():
        if inner.name.lower() in _USED:
            folders.setdefault(str(inner.parent), {})[inner.name.lower()] = source
    feeds = {folder: files for folder, files in folders.items() if "stop_times.txt" in files}
    choices = list(feeds) or [str(inner) for inner in packed if inner.suffix.lower() == ".zip"]
    if "." not in feeds and len(choices) > min(len(feeds), 1):
        names = ", ".join(map(quoted, sorted(choices)[:5]))
        raise InputError(f"{path} holds other feeds ({names}); unpack it and give one")
    return Feed(str(path), feeds.get(".") or next(iter((feeds or folders).values()), {}))
