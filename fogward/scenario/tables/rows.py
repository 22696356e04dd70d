"""The rows of a delimited file that may have no header, such as a matrix."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

from fogward.scenario.tables.layout import MAX_TITLE_ROWS, cells_of
from fogward.scenario.tables.text import MAX_LINE_LENGTH, PADDING, Text
from protocol.errors import InputError

_OPEN_QUOTE = re.compile(r'(^|[,;\t| ])"[^"]*$')


def is_comment(cells: Sequence[str]) -> bool:
    return bool(re.match(r"\s*#(\s|#|$)", cells[0]))


def _unwrapped(text: Text) -> Iterator[tuple[int, str]]:
    """The numbered lines, with a quoted name that wraps on to the next ones joined up."""
    lines = enumerate(text.each_line(), 1)
    for number, line in lines:
        parts, length = [line], len(line)
        is_open = bool(line.count('"') % 2 and _OPEN_QUOTE.search(line) and not is_comment([line]))
        while is_open:
            _, more = next(lines, (0, None))
            if more is None or (length := length + len(more)) > MAX_LINE_LENGTH:
                where = f"{text.source.label} {text.unit} {number}"
                raise InputError(f'{where}: a quote (") is never closed; close it or remove it')
            parts.append(more)
            is_open = more.count('"') % 2 == 0
        yield number, " ".join(part.rstrip("\r\n") for part in parts)


def rows_of(text: Text, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each line that is not blank, with its number, and without the empty cells at its end."""
    for number, line in _unwrapped(text):
        cells = cells_of(text, number, line, separator) if line.strip(PADDING) else []
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield number, cells


def separator_of(text: Text) -> str:
    """The mark that most lines have, the least likely to be part of a number first; or else spaces."""
    filled = (line.strip() for line in text.each_line() if line.strip() and not is_comment([line]))
    lines = list(islice(filled, 2 * MAX_TITLE_ROWS))
    lines = [line for line in lines if re.search(r"\d\W*(ms|s)?\W*$", line)] or lines
    return next((mark for mark in "\t;|," if 2 * sum(mark in line for line in lines) >= len(lines)), " ")
