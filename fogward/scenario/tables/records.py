"""Objects as the rows of a table: GeoJSON features, JSON lines, or the records that a portal wraps."""

import json
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import Any

from fogward.scenario.tables.documents import Cursor, Expected, TooLongError, object_counts
from fogward.scenario.tables.grid import BATCH_ROWS, Batch, Grid
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.text import Text
from protocol.errors import InputError

JSON_OPENINGS = ("{", "[", "\x1e")
_LISTS = ("features", "elements", "records", "results", "result", "data")
_NESTS = ("properties", "attributes", "fields", "tags")
_MAX_WRAPPERS = 3
_MAX_KEYS = 10_000
_KEYED_BATCHES = 200  # the header has the keys of the first 100,000 records or so
_BATCH_LENGTH = 1 << 20
_LEAST_RECORD_LENGTH = 8  # of one that holds anything: {"a":1},

Record = dict[str, Any]
Run = tuple[list[int], list[Record]]  # consecutive records, and the number of each


class Records(Grid):
    """The wanted `columns` of the records that `runs` gives, afresh each time that it is called."""

    def __init__(
        self,
        label: str,
        unit: str,
        runs: Callable[[], Iterable[Run]],
        columns: Sequence[Column],
        warning: str | None = None,
    ) -> None:
        self.label, self.unit, self._runs = label, unit, runs
        keys: dict[str, Any] = {}
        for _, records in islice(runs(), _KEYED_BATCHES):
            for record in records if len(keys) < _MAX_KEYS else ():
                keys.update(record)
        self.header = list(keys)[:_MAX_KEYS]
        super().__init__(columns, warning, strict=False)

    def batches(self) -> Iterator[Batch]:
        for numbers, records in self._runs():
            yield Batch(self, numbers, partial(self._cells, records))

    def _cells(self, records: list[Record], place: int) -> list[str]:
        key = self.header[place]
        return [value if type(value := record.get(key, "")) is str else _cell(value) for record in records]


def listed_records(label: str, unit: str, records: Sequence[Record], columns: Sequence[Column]) -> Records:
    """Records that are already in memory."""
    return Records(label, unit, lambda: [([*range(1, len(records) + 1)], [*records])], columns)


def json_records(
    text: Text, columns: Sequence[Column], *, unit: str, expected: Expected, max_rows: int
) -> Records:
    """The records of a JSON document, or of a sequence of documents."""
    label = text.source.label

    def check(count: int) -> None:
        if count > max_rows:
            raise InputError(f"{label} has more than {max_rows:,} {unit}s, the limit; split it")

    def runs() -> Iterator[Run]:
        run: list[Record] = []
        count = length = 0
        for count, (record, cursor) in enumerate(_records(text, expected), 1):
            run.append(_flat(record))
            length += cursor.last_length
            if len(run) == BATCH_ROWS or length > _BATCH_LENGTH:
                check(count)
                yield [*range(count - len(run) + 1, count + 1)], run
                run, length = [], 0
        check(count)
        if run:
            yield [*range(count - len(run) + 1, count + 1)], run

    if not 0 < text.source.least_bytes < _LEAST_RECORD_LENGTH * max_rows:
        for _, cursor in islice(_records(text, expected), 1):
            for count in object_counts(text, cursor.depth):
                check(count)
    return Records(label, unit, runs, columns, text.warning)


def _records(text: Text, expected: Expected) -> Iterator[tuple[Record, Cursor]]:
    with text.open() as stream:
        cursor = Cursor(stream, text.source.label, expected)
        for record in _sequence(cursor) if _is_sequence(text, expected) else _document(cursor):
            if not isinstance(record, dict):
                raise cursor.error("a list holds something other than objects")
            yield record, cursor


def _is_sequence(text: Text, expected: Expected) -> bool:
    """Whether the file is records one after another, or a lone one, with nothing round them."""
    with text.open() as stream:
        cursor = Cursor(stream, text.source.label, expected)
        try:
            first = cursor.value(_BATCH_LENGTH)
        except TooLongError:
            return False
        return bool(cursor.peek()) or (isinstance(first, dict) and "geometry" in first)


def _sequence(cursor: Cursor) -> Iterator[Any]:
    while cursor.peek():
        value = cursor.value()
        inner = value.get("features") if isinstance(value, dict) else value
        yield from inner if isinstance(inner, list) else [value]


def _document(cursor: Cursor) -> Iterator[Any]:
    while cursor.peek():
        if cursor.peek() not in "[{" or not (yield from _wrapped(cursor)):
            raise cursor.error("it has no list of records")


def _wrapped(cursor: Cursor) -> Generator[Any, None, bool]:
    """The items of the list at `cursor`, or of the first that a usual key leads to; and whether one did."""
    if cursor.peek() == "[":
        for _ in cursor.items():
            yield cursor.value()
        return True
    found = False
    for key in cursor.keys():  # noqa: SIM118
        if not found and key in _LISTS and cursor.depth <= _MAX_WRAPPERS and cursor.peek() in ("[", "{"):
            found = yield from _wrapped(cursor)
        else:
            cursor.value()
    return found


def _flat(record: Record) -> Record:
    """A record with its properties brought up. They beat the wrapper's own keys, such as its "type"."""
    for key in _NESTS:
        if isinstance(nested := record.get(key), dict):
            del record[key]
            if "id" in record:  # a portal's own number, which a name among the properties should beat
                record["feature id"] = record.pop("id")
            kept = record if key == "tags" else {k: record[k] for k in ("geometry",) if record.get(k)}
            record = record | nested | kept
    return record


def _cell(value: Any) -> str:
    if isinstance(value, dict) and "coordinates" in value and "Point" not in str(value.get("type", "Point")):
        return str(value["type"])  # a line or a polygon, which may be vast
    if isinstance(value, list | tuple) and not (
        len(value) == 2 and all(type(v) in (int, float) for v in value)
    ):
        return "|".join(map(str, value))
    if isinstance(value, dict | list | tuple):
        return json.dumps(value, default=str)
    return "" if value is None else str(value)
