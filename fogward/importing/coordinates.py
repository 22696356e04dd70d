"""Coordinates as lists write them: decimal, in degrees and minutes, paired, WKT or GeoJSON."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fogward.tables import numbers
from protocol.arrays import Floats

NOWHERE = (math.nan, math.nan)

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW-]?)\s*{_PART}(?:[°º:\s]+{_PART}(?:['′’:\s]+{_PART})?)?[°º'′’\"″”\s]*([NSEW]?)", re.IGNORECASE
)
_WKT = re.compile(r"(?:SRID=\d+;)?\s*(?:MULTI)?POINT\s*Z?\s*\(+\s*(\S+)\s+([^\s)]+)[^()]*\)+", re.IGNORECASE)
_BETWEEN = [re.compile(mark) for mark in (r"[;/|]", r",\s+", ",", r"\s+", r"(?<=[NSns])\s+")]
_LONGEST = 80


def degrees(cell: str) -> float:
    """An angle such as -6.26, 6,26 W or 6°15'36"W; NaN if `cell` is none."""
    if len(cell) > _LONGEST:
        return math.nan
    value = numbers.parse(cell)
    if math.isnan(value) and (angle := _ANGLE.fullmatch(cell)):
        whole, minutes, seconds = (numbers.parse(part or "0") for part in angle.groups()[1:4])
        if minutes < 60 and seconds <= 60 and (angle[3] is None or angle[2].isdigit()):
            sign = -1 if set((angle[1] + angle[5]).upper()) & set("SW-") else 1
            return sign * (whole + minutes / 60 + seconds / 3600)
    return value


def column_degrees(cells: Sequence[str]) -> Floats:
    try:
        return np.fromiter(map(float, cells), np.float64, len(cells))
    except ValueError:
        return np.fromiter(map(degrees, cells), np.float64, len(cells))


def position(cell: str, *, lon_first: bool = False) -> tuple[float, float]:
    """Latitude and longitude from one cell. WKT, GeoJSON and a JSON list have longitude first."""
    if cell.startswith("{"):
        try:
            return geometry_position(json.loads(cell))
        except (ValueError, RecursionError):
            return NOWHERE
    if len(cell) > 2 * _LONGEST:
        return NOWHERE
    if point := _WKT.fullmatch(cell):
        return degrees(point[2]), degrees(point[1])
    for between in _BETWEEN:
        if len(parts := between.split(cell.strip("()[] "))) == 2:
            first, second = (degrees(part.strip()) for part in parts)
            return (second, first) if lon_first or cell.startswith("[") else (first, second)
    return NOWHERE


def geometry_position(geometry: Any) -> tuple[float, float]:
    """Latitude and longitude of a GeoJSON point, or of a MultiPoint that holds just one."""
    match geometry:
        case {"type": "Point", "coordinates": [lon, lat, *_]} | {"coordinates": [[lon, lat, *_]]}:
            return degrees(str(lat)), degrees(str(lon))
    return NOWHERE
