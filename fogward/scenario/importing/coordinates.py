"""Coordinates as lists write them: decimal, in degrees and minutes, paired, WKT or GeoJSON."""

import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fogward.scenario.tables import numbers
from protocol.solver.arrays import Floats

NOWHERE = (math.nan, math.nan)

_PART = r"(\d+(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW-]?)\s*{_PART}(?:[°º˚:\s-]+{_PART}(?:['′’:\s-]+{_PART})?)?[°º˚'′’\"″”\s]*([NSEW]?)",
    re.IGNORECASE,
)
# Other ways to write 6°15'36"W, each with what turns it into that: 0061536W, W0061536 and 06W15'36".
_RESPELLINGS = (
    (re.compile(r"^(\d{2,3})(\d\d)(\d\d(?:[.,]\d+)?)\s*([NSEW])$"), r"\1 \2 \3 \4"),
    (re.compile(r"^([NSEW])\s*(\d{2,3})(\d\d)(\d\d(?:[.,]\d+)?)$"), r"\2 \3 \4 \1"),
    (re.compile(r"^(\d{1,3})([NSEW])(\d\d?['′’].*)$"), r"\1 \3 \2"),
)
_AFTER_ADDRESS = re.compile(r"\((-?\d+\.\d+)°?, *(-?\d+\.\d+)°?\)$")
_WKT = re.compile(r"(?:SRID=\d+;)?\s*(?:MULTI)?POINT\s*Z?\s*\(+\s*(\S+)\s+([^\s)]+)[^()]*\)+", re.IGNORECASE)
_BETWEEN = [re.compile(mark) for mark in (r"[;/|]", r",\s+", ",", r"\s+", r"(?<=[NSns])\s+")]
_EASTWARD = re.compile(r"^\s*[EW]|[EW]\s*$", re.IGNORECASE)
_LONGEST = 80


def degrees(cell: str) -> float:
    """An angle such as -6.26, 6,26 W or 6°15'36"W; NaN if `cell` is none."""
    if len(cell) > _LONGEST:
        return math.nan
    value = numbers.parse(cell)
    if not math.isnan(value):
        return value
    for pattern, usual in _RESPELLINGS:
        cell = pattern.sub(usual, cell)
    if angle := _ANGLE.fullmatch(cell):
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


def position(cell: str, *, lon_first: bool | None = None) -> tuple[float, float]:
    """Latitude and longitude from one cell. `lon_first` is what its header says, if it says.

    WKT and GeoJSON have longitude first, and letters such as N and W tell the order of a pair. Where
    nothing does, a JSON list has longitude first and any other pair has latitude first.
    """
    if cell.startswith("{"):
        try:
            return geometry_position(json.loads(cell))
        except (ValueError, RecursionError):
            return NOWHERE
    if not lon_first and (pair := _AFTER_ADDRESS.search(cell[-_LONGEST:])):
        return float(pair[1]), float(pair[2])
    if len(cell) > 2 * _LONGEST or not math.isnan(numbers.parse(cell)):  # 12,5 is one number
        return NOWHERE
    if point := _WKT.fullmatch(cell):
        return degrees(point[2]), degrees(point[1])
    for between in _BETWEEN:
        if len(parts := between.split(cell.strip("()[] "))) == 2:
            first, second = (degrees(part.strip()) for part in parts)
            if _EASTWARD.search(parts[0]) or _EASTWARD.search(parts[1]):
                lon_first = bool(_EASTWARD.search(parts[0]))
            elif lon_first is None:
                lon_first = cell.startswith("[")
            return (second, first) if lon_first else (first, second)
    return NOWHERE


def is_geometry(cell: str) -> bool:
    """Whether `cell` is a point in WKT or GeoJSON, which nothing else can be taken for."""
    return (cell.startswith("{") or "POINT" in cell[:20].upper()) and math.isfinite(sum(position(cell)))


def geometry_position(geometry: Any) -> tuple[float, float]:
    """Latitude and longitude of a GeoJSON point, a MultiPoint of one, or a portal's own kind of point."""
    match geometry:
        case (
            {"type": "Point", "coordinates": [lon, lat, *_]}
            | {"coordinates": [[lon, lat, *_]]}
            | {"latitude": lat, "longitude": lon}
            | {"lat": lat, "lon": lon}
            | {"lat": lat, "lng": lon}
            | {"x": lon, "y": lat}
        ):
            if type(lat) is type(lon) is float:
                return lat, lon
            return degrees(str(lat)), degrees(str(lon))
    return NOWHERE
