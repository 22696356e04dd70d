"""Finding the separator of a delimited file, and its header among any titles and comments."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from fogward.scenario.tables.header import Column, locate
from fogward.scenario.tables.text import PADDING, Text
from protocol.errors import InputError

MAX_TITLE_ROWS = 50
SEPARATORS = ",;\t|"
# A number, an angle, a date or a point. A name such as 5G or 2m_height is none.
_FIGURE = re.compile(r"[(\[]?\s*[-+−]?\d[^A-Za-z]*([NSEWTZ][^A-Za-z]*){0,2}$|POINT\b|[NSEW]\s?\d\d")


class Layout(NamedTuple):
    """The rows of data start below `line`, which is 0 if the file does not have the `header` in it."""

    separator: str
    line: int
    header: list[str]


def first_lines(text: Text) -> Iterator[tuple[int, str]]:
    """The lines that could be the header, with their numbers."""
    filled = ((n, line) for n, line in enumerate(text.each_line(), 1) if line.strip(PADDING + SEPARATORS))
    return islice(filled, MAX_TITLE_ROWS + 1)


def cells_of(text: Text, number: int, line: str, separator: str) -> list[str]:
    """The cells of one line, trimmed."""
    line = line.strip() if separator == " " else line
    try:
        row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(
            f"{text.source.label} {text.unit} {number}: this is not CSV ({error}); save the table as CSV"
        ) from None
    return [cell.strip(PADDING) for cell in row]


def find_layout(
    text: Text, columns: Sequence[Column], recognise: Callable[[list[str]], bool] | None = None
) -> Layout | None:
    """The row and separator that name most of `columns`, or None for an empty file.

    `recognise` knows a header by more than its names, and what it knows counts as two of them.
    """
    required = {column.name for column in columns if column.required}
    best: tuple[tuple[int, ...], Layout] | None = None
    for number, line in first_lines(text):
        for separator in [mark for mark in SEPARATORS if mark in line] or SEPARATORS[0]:
            cells = cells_of(text, number, line, separator)
            found = locate(columns, cells)
            named = len({places[0] for places in found.values()})
            complete = bool(required) and required <= found.keys()
            layout = Layout(separator, number, cells)
            if best and named < 3 and not (complete and len(required) > 1) and _is_data(layout, best[1]):
                continue
            named += 2 * bool(recognise and recognise(cells))
            live = complete and not line.lstrip(PADDING).startswith("#")
            score = (live, named, len(required & found.keys()), sum(map(bool, cells)) if named < 2 else 0)
            if best is None or score > best[0]:
                best = score, layout
    return best[1] if best else None


def _is_data(row: Layout, above: Layout) -> bool:
    """Whether `row` has figures under the words of a row that is as full. A Y in it is then no axis."""
    filled = [sum(map(bool, layout.header)) for layout in (row, above)]
    pairs = zip(row.header, above.header, strict=False)
    return (
        row.separator == above.separator
        and filled[0] <= filled[1]
        and any(_FIGURE.match(cell[:80]) and not _FIGURE.match(over[:80]) for cell, over in pairs)
    )
