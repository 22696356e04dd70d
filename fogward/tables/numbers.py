"""Numbers written with either decimal mark, and with or without thousands separators."""

import math
import re

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_SIGNS = str.maketrans({"−": "-", "－": "-", "．": ".", "\xa0": " ", "\u202f": " ", "\u2009": " "})

# One mark before exactly three digits: 1,234 is a little over one, or over a thousand.
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")


def decimal_mark(cell: str) -> str | None:
    """The decimal mark that `cell` proves its file to use, if it proves one."""
    if TWO_READINGS.fullmatch(cell):
        return None
    if _PLAIN.fullmatch(cell):
        return next((mark for mark in ".," if mark in cell), None)
    grouped = _GROUPED.fullmatch(cell.translate(_SIGNS))
    return grouped and (grouped[3] or {".": ",", ",": "."}.get(grouped[2]))


def parse(cell: str) -> float:
    """The finite number in `cell`, or NaN. A lone mark is taken as the decimal mark."""
    cell = cell.translate(_SIGNS)
    if _PLAIN.fullmatch(cell):
        value = float(cell.replace(",", "."))
    elif grouped := _GROUPED.fullmatch(cell):
        value = float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    else:
        return math.nan
    return value if math.isfinite(value) else math.nan
