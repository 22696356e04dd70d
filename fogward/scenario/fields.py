"""The columns of a scenario's files: the fields of a struct, with their ranges, and the ids of sites."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from msgspec import Struct, inspect

from fogward.scenario.tables import units
from fogward.scenario.tables.grid import Batch
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.text import quoted
from protocol.solver.arrays import Floats, Indices

_HEADERS = {"id": ("id", "node_id"), "lat": ("lat", "latitude"), "lon": ("lon", "longitude", "lng", "long")}
# What a field measures, by its name. The first pattern that fits decides.
_QUANTITIES = {
    "rtt_ms$": units.ROUND_TRIP,
    "_ms$": units.TIME,
    "_rate$|^max_load$": units.RATE,
    "_w$": units.POWER,
    "_j$|joules": units.ENERGY,
    "price$": units.PRICE,
    "^lat$": units.NORTH,
    "^lon$": units.EAST,
}
_SHARES = {"max_load": "service_rate"}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Field:
    """The field `name` of a struct, as a column of a table."""

    name: str
    column: Column
    kind: inspect.Type


def fields_of(struct: type[Struct]) -> list[Field]:
    info = inspect.type_info(struct)
    assert isinstance(info, inspect.StructType)
    fields = []
    for field in info.fields:
        kind, hint = field.type, "text on one line, with no control character"
        if isinstance(kind, inspect.UnionType):
            kind = kind.types[0]
        if isinstance(kind, inspect.Metadata):
            hint, kind = (kind.extra_json_schema or {})["description"], kind.type
        numeric = isinstance(kind, inspect.FloatType | inspect.IntType)
        column = Column(
            field.encode_name,
            hint,
            field.required,
            numeric,
            _HEADERS.get(field.name, ()),
            quantity=next((q for pattern, q in _QUANTITIES.items() if re.search(pattern, field.name)), None),
            share_of=_SHARES.get(field.name),
        )
        fields.append(Field(field.name, column, kind))
    return fields


def stated(batch: Batch, fields: Sequence[Field]) -> list[dict[str, Any]]:
    """The values that each row states, by field. An empty cell states nothing."""
    rows: list[dict[str, Any]] = [{} for _ in batch.lines]
    for field in fields:
        if field.column.name in batch.table:
            for row, value in zip(rows, _values(batch, field), strict=True):
                if value is not None:
                    row[field.name] = value
    return rows


def _values(batch: Batch, field: Field) -> list[Any]:
    name, kind = field.column.name, field.kind
    if isinstance(kind, inspect.BoolType):
        flags = zip(batch.flags(name).tolist(), batch.texts(name), strict=True)
        return [flag if text else None for flag, text in flags]
    if not isinstance(kind, inspect.FloatType | inspect.IntType):
        texts = batch.texts(name)
        if not "".join(texts).isprintable():
            batch.refuse(name, np.array([bool(_CONTROL.search(text)) for text in texts]))
        return [text or None for text in texts]
    assert kind.ge is not None and kind.le is not None
    values = within(batch, name, kind.ge, kind.le)
    convert = int if isinstance(kind, inspect.IntType) else float
    if convert is int:
        batch.refuse(name, values % 1 > 0)
    return [None if math.isnan(value) else convert(value) for value in values.tolist()]


def within(batch: Batch, name: str, least: float, most: float) -> Floats:
    """A column of numbers in this range, with NaN for an empty cell."""
    values = batch.numbers(name) + 0.0  # turns -0 into 0
    outside = (values < least) | (values > most)
    if outside.any():
        column = batch.table.columns[name]
        advice = f"it must be from {least:g} to {most:g}, so give {column.hint}"
        if column.quantity and batch.table.factors.get(name, 1) != 1:
            advice = f"it must come to between {least:g} and {most:g} {column.quantity.unit}"
        raise batch.error(int(outside.argmax()), name, advice)
    return values


def positions(ids: Sequence[str]) -> dict[str, int]:
    """Where each id stands."""
    # Spellings that no eye can tell from an id stand for it, unless they are ids themselves.
    place = {name.replace(*spaces): k for spaces in (" \xa0", "\xa0 ") for k, name in enumerate(ids)}
    place |= {unicodedata.normalize(form, name): k for form in ("NFD", "NFC") for k, name in enumerate(ids)}
    place |= {name: k for k, name in enumerate(ids)}
    return place


def sites_named(batch: Batch, name: str, place: dict[str, int]) -> Indices:
    """The position of the site that each cell of a column names."""
    ends = np.fromiter(map(place.get, batch.texts(name), repeat(-1)), np.intp, len(batch))
    if ends.min() < 0:
        row = int(ends.argmin())
        cell = batch.texts(name)[row]
        alike = (known for known in place if known.casefold().lstrip("0") == cell.casefold().lstrip("0"))
        meant = next(alike, None) if cell else None
        advice = (
            f"did you mean {quoted(meant)}? Ids are compared as text"
            if meant
            else "correct it, or add the node"
        )
        raise batch.error(row, name, f"that is not an id in nodes.csv; {advice}" if cell else None)
    return ends
