"""A trace's file as a grid: a table, JSON, or a web server's access log."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, islice
from pathlib import Path

import msgspec

from fogward.scenario.tables import numbers
from fogward.scenario.tables.documents import Expected
from fogward.scenario.tables.grid import BATCH_ROWS, Grid
from fogward.scenario.tables.header import Column, locate
from fogward.scenario.tables.layout import Layout, cells_of, find_layout, first_lines
from fogward.scenario.tables.records import JSON_OPENINGS, Record, Records, Run, json_records
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import MAX_LINE_LENGTH, Source, Text, blocks, check_size, file_source
from fogward.scenario.tables.workbook import table_text
from fogward.scenario.traces.clock import is_moment
from protocol.errors import InputError

MAX_TRACE_BYTES = 8 << 30
MAX_TRACE_ROWS = 20_000_000
# The common and combined formats of Apache and nginx, and those that only write the time differently.
_ACCESS = re.compile(
    r"\[(?P<time>\d\d?/[A-Za-z]{3}/\d{4}[: ][\d:.]+(?: [+-]\d{4})?|\d{4}-\d\d-\d\dT[\d:.Z+-]+(?=\] \"))\]"
    r'(?:(?P<request> "(?:[^"\\]|\\.)*+" \S+)(?: (?P<bytes>\d+))?'
    r"| \S+ \S+ (?:[+-]?\d+/){4}\+?\d+ -?\d+ \+?(?P<haproxy_bytes>\d+))?"
)
_REQUESTS = Expected("JSON", "an object with a time for each request, one a line")

_decode = msgspec.json.Decoder(Record).decode


def trace_grid(path: Path, columns: Sequence[Column]) -> Grid:
    source = file_source(path)
    if any(map(_is_access_line, source.head().decode("latin-1").splitlines()[:20])):
        return _Log(_as_it_is(source), _access_record, columns)
    text = table_text(source, columns, max_bytes=MAX_TRACE_BYTES)
    with text.open() as stream:
        lines = list(filter(str.strip, stream.read(MAX_LINE_LENGTH).splitlines()[:50]))
    if any(map(_is_access_line, lines)):
        return _Log(text, _access_record, columns)
    records = filter(None, map(_json_record, lines)) if not text.opening().startswith("[") else ()
    if any("time" in locate(columns, list(record)) for record in records) and lines[0].strip() != "{":
        return _Log(text, _json_record, columns)
    if text.opening().startswith(JSON_OPENINGS):
        return json_records(text, columns, unit="record", expected=_REQUESTS, max_rows=MAX_TRACE_ROWS)
    return Table(text, columns, max_rows=MAX_TRACE_ROWS, layout=_layout(text, columns))


def _as_it_is(source: Source) -> Text:
    """An access log has whatever bytes its clients sent, and Latin-1 reads them all."""
    for size in accumulate(map(len, blocks(source))):
        check_size(source, max(size, source.least_bytes), MAX_TRACE_BYTES)
    return Text(source, "latin-1", 0)


def _is_access_line(line: str) -> bool:
    """A cell of CSV or JSON may hold such a time too, but would have the request's quotes escaped."""
    if (found := _ACCESS.search(line)) is None:
        return False
    before = line[: found.start()]
    return bool(found["request"]) or (" " in before and not {*before} & {*',;{"'})


def _access_record(line: str) -> Record | None:
    if (found := _ACCESS.search(line)) is None:
        return None
    return {"time": found["time"], "response_bytes": found["bytes"] or found["haproxy_bytes"] or "0"}


def _json_record(line: str) -> Record | None:
    try:
        return _decode(line)
    except (msgspec.DecodeError, RecursionError):
        return None


def _layout(text: Text, columns: Sequence[Column]) -> Layout | None:
    """The file's own header or, for bare times, one line each, a header for those."""
    layout = find_layout(text, columns)
    if layout is None or "time" in locate(columns, layout.header):
        return layout
    for number, line in islice(((n, line) for n, line in first_lines(text) if line[0] != "#"), 1):
        cells = cells_of(text, number, line, layout.separator)
        if len(cells) == 1 and (is_moment(cells[0]) or numbers.parse(cells[0]) >= 0):
            return Layout(layout.separator, number - 1, ["time"])
    return layout


class _Log(Records):
    """A record on each line. Logs have other lines too, such as a last one that is still being written."""

    def __init__(self, text: Text, parse: Callable[[str], Record | None], columns: Sequence[Column]) -> None:
        self._text, self._parse, self._has_header = text, parse, False
        super().__init__(text.source.label, "line", self._read, columns, text.warning)
        self._has_header = True

    def _read(self) -> Iterator[Run]:
        lines: list[int] = []
        records: list[Record] = []
        read = skipped = first_skipped = length = 0
        for number, line in enumerate(self._text.each_line(), 1):
            if record := self._parse(line):
                lines.append(number)
                records.append(record)
                read, length = read + 1, length + len(line)
            elif line.strip() and line[0] != "#":
                skipped, first_skipped = skipped + 1, first_skipped or number
            if len(lines) == BATCH_ROWS or (lines and length > MAX_LINE_LENGTH):
                yield lines, records
                lines, records, length = [], [], 0
            if number > 2 * MAX_TRACE_ROWS:
                raise InputError(f"{self.label} has more than {number - 1:,} lines, the limit; cut it down")
            if skipped > read + 1000:
                break
        if skipped > read:
            raise self.error(first_skipped, "this is no request, nor are most lines; keep only the requests")
        if lines:
            yield lines, records
        if skipped and self._has_header:
            others = f", and so were {skipped - 1:,} more" if skipped > 1 else ""
            self.warn_once("skipped", first_skipped, f"this is no request, and was skipped{others}")
