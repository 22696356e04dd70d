"""A list in JSON as a table: GeoJSON, or the records that ArcGIS, Socrata, CKAN or Overpass give."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import msgspec

from fogward.importing.coordinates import geometry_position
from fogward.tables.text import Text
from protocol.errors import InputError

_BATCH_RECORDS = 512
_LISTS = ("features", "elements", "records", "results", "result", "data")
_NESTS = ("properties", "attributes", "fields", "tags")
_MAX_DEPTH = 3
_MAX_KEYS = 10_000

_record = msgspec.json.Decoder(dict[str, Any]).decode


@dataclass(frozen=True)
class RecordBatch:
    """Consecutive records. `lines` counts them from 1, where a table has line numbers."""

    header: list[str]
    lines: range
    records: list[dict[str, Any]]

    def column(self, place: int) -> list[str]:
        return [_cell(record.get(self.header[place])) for record in self.records]


class Records:
    """`header` has every key of any record. A point becomes a cell of WKT."""

    def __init__(self, text: Text, *, max_rows: int) -> None:
        self.label = text.source.label
        with self._decoding(), text.open() as stream:
            self._raw = _raw_records(stream.read().replace("\x1e", "").encode())
        if len(self._raw) > max_rows:
            raise InputError(f"{self.label} has more than {max_rows:,} features, the limit; split it")
        # Records are decoded twice, and never all held: they may have hundreds of keys that are not used.
        with self._decoding():
            keys = {key: None for raw in self._raw for key in _flat(raw)}
        self.header = list(keys)[:_MAX_KEYS]

    def batches(self) -> Iterator[RecordBatch]:
        for start in range(0, len(self._raw), _BATCH_RECORDS):
            records = list(map(_flat, self._raw[start : start + _BATCH_RECORDS]))
            yield RecordBatch(self.header, range(start + 1, start + 1 + len(records)), records)

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        try:
            yield
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(
                f"{self.label} is not valid GeoJSON ({error}); give a FeatureCollection of points, "
                "or a JSON list with an object for each site"
            ) from None


def _raw_records(content: bytes) -> list[msgspec.Raw]:
    """The records of one document, or of a sequence of documents with one a line."""
    try:
        return _within(msgspec.json.decode(content, type=msgspec.Raw), _MAX_DEPTH)
    except msgspec.DecodeError as error:
        if "trailing" not in str(error):
            raise
    documents = msgspec.json.Decoder(msgspec.Raw).decode_lines(content)
    return [record for document in documents for record in _within(document, _MAX_DEPTH, alone=True)]


def _within(document: msgspec.Raw, depth: int, *, alone: bool = False) -> list[msgspec.Raw]:
    parts: list[msgspec.Raw] | dict[str, msgspec.Raw]
    parts = msgspec.json.decode(document, type=list[msgspec.Raw] | dict[str, msgspec.Raw])
    if isinstance(parts, list):
        return parts
    if depth and (key := next((key for key in _LISTS[: 1 if alone else None] if key in parts), None)):
        return _within(parts[key], depth - 1)
    if alone or "geometry" in parts:
        return [document]
    raise msgspec.DecodeError("it has no features")


def _flat(raw: msgspec.Raw) -> dict[str, Any]:
    record = _record(raw)
    for key in _NESTS:
        if isinstance(nested := record.get(key), dict):
            del record[key]
            if "id" in record:  # a portal's own number, which a name among the properties should beat
                record["feature id"] = record.pop("id")
            record = nested | record
    return record


def _cell(value: Any) -> str:
    if isinstance(value, dict):
        lat, lon = geometry_position(value)
        return str(value.get("type", "")) if math.isnan(lat + lon) else f"POINT ({lon!r} {lat!r})"
    if isinstance(value, list):
        numeric = len(value) == 2 and all(isinstance(item, float) for item in value)
        return str(value) if numeric else "|".join(map(str, value))
    return "" if value is None else str(value).strip()
