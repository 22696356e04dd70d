"""Numbers written with either decimal mark, and with or without thousands separators."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

from fogward.scenario.tables.text import PADDING

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,'’ ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_SIGNS = str.maketrans({"−": "-", "－": "-", "．": ".", "\xa0": " ", "\u202f": " ", "\u2009": " "})

# One mark before exactly three digits: 1,234 is a little over one, or over a thousand.
TWO_READINGS = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_DOUBTFUL_POINT = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?!\d)")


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


class TwoReadingsError(ValueError):
    """A number that its file does not settle. The message follows the cell: "1,234", which may be..."""


class Notation:
    """How one file writes its numbers. `samples` gives its numeric columns, some rows at a time."""

    def __init__(self, separator: str, samples: Callable[[], Iterable[Sequence[Sequence[str]]]]) -> None:
        self._separator, self._samples = separator, samples

    def plain(self, joined: str) -> bool:
        """Whether `float` gives the right value of each of these cells, if it gives one at all."""
        return "_" not in joined and (not _DOUBTFUL_POINT.search(joined) or self._point_is_decimal)

    def read(self, cell: str) -> tuple[float, float | None]:
        """The number in a cell, or NaN; and its other reading, if a person should be told of that."""
        doubt = TWO_READINGS.fullmatch(cell)
        if doubt is None or (doubt[1] == "." and self._point_is_decimal):
            return parse(cell), None
        small, large, proven = parse(cell), float(cell.replace(doubt[1], "")), self._decimal_marks
        if proven == {doubt[1]}:
            return small, None
        if len(proven) == 1:
            return large, small
        if not proven and self._separator == ";":
            return small, large
        raise TwoReadingsError(f"which may be {small:g} or {large:g}; write the one you mean")

    @property
    def _point_is_decimal(self) -> bool:
        return "." in self._decimal_marks or (not self._decimal_marks and self._separator != ";")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        commas: set[str] = set()
        whole = ungrouped = False
        for columns in self._samples():
            marks: set[str] = set()
            for column in columns:
                cells = {cell.strip(PADDING) for cell in column}
                marks.update(filter(None, map(decimal_mark, cells)))
                doubtful = {cell for cell in cells if "," in cell and TWO_READINGS.fullmatch(cell)}
                commas |= doubtful
                whole |= any(map(str.isdigit, cells))
                ungrouped |= bool(doubtful) and any(len(cell) > 3 and cell.isdigit() for cell in cells)
            if marks:
                return marks
        # Decimal commas seldom come in a comma-separated file. Beside whole numbers, they would not
        # have three digits every time, nor keep a last zero.
        grouped = len(commas) > 1 or any(cell.endswith("0") for cell in commas)
        return {"."} if self._separator == "," and grouped and whole and not ungrouped else set()
