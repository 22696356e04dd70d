"""A delimited file, read in batches of rows, with errors that name the file, line and column."""

import csv
import json
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, chain, islice

import numpy as np

from fogward.tables import numbers
from fogward.tables.header import Column, locate, nearest
from fogward.tables.text import Text
from fogward.tables.writing import unguard
from protocol.arrays import Flags, Floats
from protocol.errors import InputError

MAX_LINE_LENGTH = 1 << 20
MAX_TITLE_ROWS = 50
_SEPARATORS = ",;\t|"
_BATCH_ROWS = 512  # few enough that a batch is freed before the garbage collector wakes
_END = "\uffff"  # a noncharacter, fed in after the last line: an unclosed quote swallows it
_PADDING = " \t\r\n\xa0\u202f\u3000\u200b\ufeff\x1a\0"
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "on", "wahr", "vrai", "verdadero"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "off", "falsch", "faux", "falso", ""), False)
_FILLED_LINE = re.compile(r"\n[ \t,;|]*+[^\n#]()")
_DOUBTFUL_POINT = re.compile(r"(?<![\d.])[1-9]\d{0,2}\.\d{3}(?!\d)")


def quoted(cell: str) -> str:
    """A cell as a message shows it: short, and with no control character."""
    return json.dumps(cell if len(cell) <= 60 else cell[:57] + "...", ensure_ascii=not cell.isprintable())


class Table:
    """The wanted `columns` of a file, under whichever row and separator name most of them.

    `warnings` grows as the rows are read. A `strict` table is one written for Fogward: a repeated
    column is an error there, and a header that looks like a slip gets a warning. `header` is for a
    comma-separated file that has none. With `skip_wide`, a row of too many cells is no error, and
    its line is noted in `wide_lines`.
    """

    def __init__(
        self,
        text: Text,
        columns: Sequence[Column],
        *,
        max_rows: int,
        strict: bool = False,
        header: list[str] | None = None,
        skip_wide: bool = False,
    ) -> None:
        self.label = text.source.label
        self.columns = {column.name: column for column in columns}
        self.warnings = [text.warning] if text.warning else []
        self._text, self._max_rows, self._warned = text, max_rows, False
        self.wide_lines: set[int] = set()
        self._skip_wide = skip_wide
        self.separator, self.header_line, self.header = (",", 0, header) if header else self._find_header()
        found = locate(columns, self.header)
        self.places = {name: places[0] for name, places in found.items()}
        for name, places in found.items():
            if strict and len(places) > 1:
                raise self.error(
                    self.header_line,
                    f"columns {places[0] + 1} and {places[1] + 1} are both {name}; remove one",
                )
        self._check_header(strict)

    def __contains__(self, name: str) -> bool:
        return name in self.places

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.label} line {line}: {message}")

    def too_wide(self, line: int) -> InputError:
        return self.error(
            line,
            f"column {len(self.header) + 1} has no header; put quotes round any value that contains "
            f"{quoted(self.separator)}, and check the decimal marks",
        )

    def batches(self) -> Iterator["Batch"]:
        """The rows below the header, without blank rows, comments and repeats of the header."""
        if self._text.lines > self._max_rows and any(count > self._max_rows for count in self._counts()):
            raise InputError(f"{self.label} has more than {self._max_rows:,} rows, the limit; split it")
        for lines, rows in self._bodies():
            yield Batch(self, lines, list(zip(*rows, strict=False)))

    def number(self, cell: str, line: int, name: str) -> float:
        """The number in a cell, or NaN. One with two readings follows the file's other numbers."""
        doubt = numbers.TWO_READINGS.fullmatch(cell)
        if doubt is None or (doubt[1] == "." and self.separator == ","):
            return numbers.parse(cell)
        mark, small, large = doubt[1], numbers.parse(cell), float(cell.replace(doubt[1], ""))
        proven = self._decimal_marks
        if proven == {mark} or (mark == "." and (mark in proven or (not proven and self.separator != ";"))):
            return small
        if len(proven) == 2 or (not proven and self.separator != ";"):
            raise self.error(
                line, f"{name} is {quoted(cell)}, which may be {small:g} or {large:g}; write the one you mean"
            )
        taken, other = (large, small) if proven else (small, large)
        if not self._warned:
            self._warned = True
            self.warnings.append(
                f"{self.label} line {line}: {name} {quoted(cell)} was read as {taken:g}, not {other:g}, and "
                "others like it; if that is wrong, save the file without thousands separators"
            )
        return taken

    @cached_property
    def _decimal_marks(self) -> set[str]:
        places = [place for name, place in self.places.items() if self.columns[name].numeric]
        marks: set[str] = set()
        for _, rows in self._bodies():
            cells = {row[place].strip(_PADDING) for row in rows for place in places}
            marks.update(filter(None, map(numbers.decimal_mark, cells)))
            if marks:
                break
        return marks

    def _counts(self) -> Iterator[int]:
        """Running totals of the rows, without converting them, so an oversized file is refused quickly."""
        count = 0
        with self._text.open() as stream:
            for _ in range(self.header_line):
                stream.readline()
            while block := stream.read(MAX_LINE_LENGTH) + stream.readline(MAX_LINE_LENGTH):
                if '"' in block:  # a row may now span lines
                    yield from accumulate(len(lines) for lines, _ in self._bodies())
                    return
                count += len(_FILLED_LINE.findall("\n" + block.replace("\r", "\n")))
                yield count

    def _lines(self) -> Iterator[str]:
        with self._text.open() as stream:
            for line in iter(partial(stream.readline, MAX_LINE_LENGTH), ""):
                if len(line) == MAX_LINE_LENGTH:
                    raise InputError(
                        f"{self.label} has a line of over {MAX_LINE_LENGTH:,} characters; give one row a line"
                    )
                yield line

    def _find_header(self) -> tuple[str, int, list[str]]:
        filled = ((n, line) for n, line in enumerate(self._lines(), 1) if line.strip(_PADDING + _SEPARATORS))
        best: tuple[tuple[int, ...], str, int, list[str]] | None = None
        required = {name for name, column in self.columns.items() if column.required}
        for number, line in islice(filled, MAX_TITLE_ROWS + 1):
            for separator in _SEPARATORS:
                try:
                    row = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
                except csv.Error as error:
                    raise self.error(number, f"this is not CSV ({error}); save the table as CSV") from None
                cells = [cell.strip(_PADDING) for cell in row]
                found = locate(self.columns.values(), cells)
                named = len({places[0] for places in found.values()})
                score = (named, len(required & found.keys()), sum(map(bool, cells)) if named < 2 else 0)
                if best is None or score > best[0]:
                    best = score, separator, number, cells
        if best is None:
            raise InputError(f"{self.label} is empty; it needs a header, such as {self._example_header}")
        return best[1:]

    @property
    def _example_header(self) -> str:
        names = [name for name, column in self.columns.items() if column.required]
        return ",".join(names or list(self.columns)[:3])

    def _check_header(self, strict: bool) -> None:
        unused = [
            cell for place, cell in enumerate(self.header) if cell and place not in self.places.values()
        ]
        absent = [name for name in self.columns if name not in self]
        for name in absent:
            if self.columns[name].required:
                slip = nearest(name, unused)
                advice = f"add it, with {self.columns[name].hint}"
                if slip:
                    advice = f"if {quoted(slip)} is meant, rename it"
                elif not self.places:
                    advice = f"the file needs a header, such as {self._example_header}"
                raise self.error(self.header_line, f"the column {name} is missing; {advice}")
        for cell in unused if strict else ():
            if meant := nearest(cell, absent):
                self.warnings.append(
                    f"{self.label} line {self.header_line}: the column {quoted(cell)} is ignored; "
                    f"did you mean {meant}?"
                )

    def _bodies(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Batches of rows at least as wide as the header, with the line on which each starts."""
        body = chain(islice(self._lines(), self.header_line, None), [_END])
        reader = csv.reader(body, delimiter=self.separator, skipinitialspace=True)
        header, width, first = self.header, len(self.header), self.header_line + 1
        lines: list[int] = []
        rows: list[list[str]] = []
        line, start, row = first, first, [_END]
        try:
            for row in reader:
                start, line = line, first + reader.line_num
                lead = row[0].strip(_PADDING) if row else ""
                usual = len(row) == width and lead and lead != header[0] and lead[0] not in "#\uffff"
                if usual or self._mend(row, start):
                    lines.append(start)
                    rows.append(row)
                    if len(rows) == _BATCH_ROWS:
                        yield lines, rows
                        lines, rows = [], []
        except csv.Error:
            raise self.error(
                line, "a cell is too long, or a quote is never closed; check the quotes"
            ) from None
        if row[0] != _END:
            raise self.error(start, 'a quote (") is never closed; close it or remove it')
        if rows:
            yield lines, rows

    def _mend(self, row: list[str], line: int) -> bool:
        """Whether an unusual row holds data; if so, it is padded to the header's width."""
        cells, width = [cell.strip(_PADDING) for cell in row], len(self.header)
        if not any(cells) or cells == self.header or cells == [_END]:
            return False
        if cells[0].startswith("#") and (
            not any(cells[1:]) or (cells[0][:2] == "# " and len(cells) != width)
        ):
            return False
        if any(cells[width:]):
            if not self._skip_wide:
                raise self.too_wide(line)
            self.wide_lines.add(line)
            return False
        row.extend([""] * (width - len(row)))
        return True


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a table, by column. A column that the file lacks reads as empty cells."""

    table: Table
    lines: list[int]
    cells: list[tuple[str, ...]]

    def __len__(self) -> int:
        return len(self.lines)

    def raw(self, name: str) -> Sequence[str]:
        return self.cells[self.table.places[name]] if name in self.table else [""] * len(self)

    def texts(self, name: str) -> list[str]:
        return self.column(self.table.places[name]) if name in self.table else [""] * len(self)

    def column(self, place: int) -> list[str]:
        cells = [cell.strip(_PADDING) for cell in self.cells[place]]
        return list(map(unguard, cells)) if "'" in "".join(cells) else cells

    def numbers(self, name: str, *, lenient: bool = False) -> Floats:
        """Finite numbers, and NaN for an empty optional cell; if `lenient`, for anything unreadable."""
        joined = " ".join(self.raw(name))
        if "_" not in joined and (self.table.separator == "," or not self._doubtful(joined)):
            try:
                values = np.fromiter(map(float, self.raw(name)), np.float64, len(self))
                if np.isfinite(values).all():
                    return values
            except ValueError:
                pass
        cells = self.texts(name)
        known = {"": np.nan}
        for cell, line in zip(cells, self.lines, strict=True):
            if cell not in known:
                known[cell] = self.table.number(cell, line, name)
        values = np.array([known[cell] for cell in cells])
        if not lenient:
            needed = np.array([bool(cell) for cell in cells]) | self.table.columns[name].required
            self.refuse(name, np.isnan(values) & needed)
        return values

    def flags(self, name: str) -> Flags:
        """True or false, in any usual spelling. An empty cell is false."""
        values = [_FLAGS.get(cell.strip(_PADDING).casefold()) for cell in self.raw(name)]
        if None in values:
            raise self.error(values.index(None), name, "give true or false")
        return np.array(values, np.bool_)

    def refuse(self, name: str, wrong: Flags) -> None:
        """Raise for the first row that is `wrong` in this column."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), name)

    def error(self, row: int, name: str, advice: str | None = None) -> InputError:
        cell = self.texts(name)[row]
        advice = advice or f"give {self.table.columns[name].hint}"
        if self.table.columns[name].headers and name in self.table:
            name = self.table.header[self.table.places[name]]
        return self.table.error(self.lines[row], f"{name} is {quoted(cell) if cell else 'empty'}; {advice}")

    def _doubtful(self, joined: str) -> bool:
        return bool(_DOUBTFUL_POINT.search(joined)) and "." not in self.table._decimal_marks
