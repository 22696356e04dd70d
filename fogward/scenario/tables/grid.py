"""Rows under a header, from any kind of file, with errors that name the file, line and column."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from fogward.scenario.tables.header import Column, locate, nearest, spelling
from fogward.scenario.tables.numbers import Notation, TwoReadingsError
from fogward.scenario.tables.text import PADDING, quoted
from fogward.scenario.tables.units import PERCENT, bracketed_unit
from fogward.scenario.tables.writing import unguard
from protocol.errors import InputError
from protocol.solver.arrays import Flags, Floats

BATCH_ROWS = 512  # few enough that a batch is freed before the garbage collector wakes
_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "on", "wahr", "vrai", "verdadero"), True)
_FLAGS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "off", "falsch", "faux", "falso", ""), False)
_CONVERTED_DECIMALS = 12  # so that 0.17 s is 170 ms, and not a hair more


class Grid(ABC):
    """The wanted `columns` among those of a `header`. `warnings` grows as the rows are read.

    A `strict` grid is one written for Fogward: a repeated column or a wrong unit is an error there, and
    a header that looks like a slip gets a warning. `factors` has the columns whose header states a unit.
    """

    label: str
    unit: str  # what messages call a row: a line, a feature, a node
    header: list[str]
    header_line = 0
    separator = ","

    def __init__(self, columns: Sequence[Column], warning: str | None, *, strict: bool) -> None:
        self.columns = {column.name: column for column in columns}
        self.warnings = [warning] if warning else []
        self.places: dict[str, int] = {}
        for name, places in locate(columns, self.header).items():
            if strict and len(places) > 1:
                raise self.error(
                    self.header_line,
                    f"columns {places[0] + 1} and {places[1] + 1} are both {name}; remove one",
                )
            sought = self.columns[name].headers
            self.places[name] = next((k for k in places if (self.header[k],) == sought), places[0])
        self.factors = {name: factor for name in self.places if (factor := self._factor(name))}
        self.numeric_places = {place for name, place in self.places.items() if self.columns[name].numeric}
        self.notation = Notation(self.separator, self._numeric_samples)
        self._warned_of: set[str] = set()
        self._check_header(strict)

    def __contains__(self, name: str) -> bool:
        return name in self.places

    @abstractmethod
    def batches(self) -> Iterator["Batch"]:
        """The rows of data, from the first each time that it is called."""

    def where(self, line: int) -> str:
        return f"{self.label} {self.unit} {line}" if line else self.label

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.where(line)}: {message}")

    def warn_once(self, kind: str, line: int, message: str) -> None:
        if kind not in self._warned_of:
            self._warned_of.add(kind)
            self.warnings.append(f"{self.where(line)}: {message}")

    def heading(self, name: str) -> str:
        """The header of a column, as the file has it."""
        return self.header[self.places[name]]

    def number(self, cell: str, line: int, name: str) -> float:
        """The number in a cell, in Fogward's unit, or NaN."""
        column = self.columns[name]
        digits, factor = column.quantity.split_cell(cell) if column.quantity else (cell, None)
        if column.share_of and cell.endswith("%"):
            digits, factor = cell[:-1].rstrip(PADDING), 1
        try:
            value, other = self.notation.read(digits)
        except TwoReadingsError as doubt:
            raise self.error(line, f"{name} is {quoted(cell)}, {doubt}") from None
        if other is not None:
            self.warn_once(
                "thousands",
                line,
                f"{name} {quoted(cell)} was read as {value:g}, not {other:g}, and others like it; "
                "if that is wrong, save the file without thousands separators",
            )
        factor = factor or self.factors.get(name, 1)
        return value if factor == 1 else round(value * factor, _CONVERTED_DECIMALS)

    def _numeric_samples(self) -> Iterator[list[Sequence[str]]]:
        for batch in self.batches() if self.numeric_places else ():
            yield [batch.cells(place) for place in self.numeric_places]

    def _factor(self, name: str) -> float | None:
        quantity, header = self.columns[name].quantity, self.heading(name)
        if quantity is None:
            return None
        stem, factor = quantity.split(header)
        if factor is not None and quantity.split(stem)[1] not in (None, factor):
            raise self.error(
                self.header_line, f"the column {quoted(header)} names two units; keep the one that is true"
            )
        return factor

    def _check_header(self, strict: bool) -> None:
        taken = set(self.places.values())
        unused = [cell for place, cell in enumerate(self.header) if cell and place not in taken]
        absent = [column for name, column in self.columns.items() if name not in self]
        for column in absent:
            if wrong := next(filter(column.has_wrong_unit, unused), None):
                unused.remove(wrong)
                self._wrong_unit(column, wrong, refuse=strict or column.required)
            elif column.required:
                advice = f"add it, with {column.hint}"
                if slip := nearest(column.name, unused) or next(
                    (c for c in unused if _meant(c, [column])), None
                ):
                    advice = f"if {quoted(slip)} is meant, {_renaming(column, slip)}"
                elif not self.places:
                    advice = f"the file needs a header, such as {example_header(self.columns.values())}"
                advice += f"; or name another with {column.option}" if column.option else ""
                raise self.error(self.header_line, f"the column {column.name} is missing; {advice}")
        for cell in unused if strict else ():
            if meant := _meant(cell, absent):
                advice = f" If so, {_renaming(meant, cell)}" if meant.quantity else ""
                self.warnings.append(
                    f"{self.where(self.header_line)}: the column {quoted(cell)} is ignored; "
                    f"did you mean {meant.name}?{advice}"
                )

    def _wrong_unit(self, column: Column, header: str, *, refuse: bool) -> None:
        _, unit = bracketed_unit(header) or ("", "")
        fault = (
            f"the column {quoted(header)} is in {quoted(unit)}, which cannot be converted; "
            f"give {column.hint}, under the header {column.name}"
        )
        if refuse:
            raise self.error(self.header_line, fault)
        self.warnings.append(f"{self.where(self.header_line)}: {fault}. It is ignored")


def example_header(columns: Iterable[Column]) -> str:
    columns = list(columns)
    return ",".join(column.name for column in [one for one in columns if one.required] or columns[:3])


def _meant(header: str, absent: list[Column]) -> Column | None:
    """The column that `header` is probably a slip for, or whose name it only adds to."""
    by_name = {column.name: column for column in absent}
    if slip := nearest(header, by_name):
        return by_name[slip]
    for column in absent:
        if (stem := column.stem_of(header)) and nearest(stem, column.stems):
            return column
    adding = (one for one in absent if len(one.stems[-1]) > 6 and spelling(header).startswith(one.stems[-1]))
    return next(adding, None)


def _renaming(column: Column, header: str) -> str:
    """Advice that is safe to follow, as a new name must not give the values another unit."""
    if column.quantity is None:
        return "rename it"
    factor = column.quantity.split(header)[1]
    if factor is None:
        return f"check that its values are {column.quantity.unit}, convert them if not, and then rename it"
    if factor == 1:
        return "rename it"
    change = f"multiply its values by {factor:g}" if factor > 1 else f"divide its values by {1 / factor:g}"
    return f"{change}, which gives {column.quantity.unit}, and then rename it"


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of a grid, by column. A column that the file lacks reads as empty cells."""

    table: Grid
    lines: list[int]
    cells: Callable[[int], Sequence[str]]  # of the column at a place in the header

    def __len__(self) -> int:
        return len(self.lines)

    def raw(self, name: str) -> Sequence[str]:
        return self.cells(self.table.places[name]) if name in self.table else [""] * len(self)

    def texts(self, name: str) -> list[str]:
        return self.column(self.table.places[name]) if name in self.table else [""] * len(self)

    def column(self, place: int) -> list[str]:
        cells = [cell.strip(PADDING) for cell in self.cells(place)]
        return list(map(unguard, cells)) if "'" in "".join(cells) else cells

    def numbers(self, name: str, *, lenient: bool = False) -> Floats:
        """Finite numbers, and NaN for an empty optional cell; if `lenient`, for anything unreadable."""
        values = self._plain_numbers(name)
        if values is None:
            cells, known = self.texts(name), {"": np.nan}
            for cell, line in zip(cells, self.lines, strict=True):
                if cell not in known:
                    known[cell] = self.table.number(cell, line, name)
            values = np.array([known[cell] for cell in cells])
            if not lenient:
                needed = np.array([bool(cell) for cell in cells]) | self.table.columns[name].required
                self.refuse(name, np.isnan(values) & needed)
        whole = self.table.columns[name].share_of
        return self._of_whole(name, values, whole) if whole and name in self.table else values

    def flags(self, name: str) -> Flags:
        """True or false, in any usual spelling. An empty cell is false."""
        values = [_FLAGS.get(cell.strip(PADDING).casefold()) for cell in self.raw(name)]
        if None in values:
            raise self.error(values.index(None), name, "give true or false")
        return np.array(values, np.bool_)

    def refuse(self, name: str, wrong: Flags, advice: str | None = None) -> None:
        """Raise for the first row that is `wrong` in this column."""
        if wrong.any():
            raise self.error(int(wrong.argmax()), name, advice)

    def error(self, row: int, name: str, advice: str | None = None) -> InputError:
        cell, table = self.texts(name)[row], self.table
        converted = table.factors.get(name, 1) != 1
        hint = "a number of 0 or more, in the header's unit" if converted else table.columns[name].hint
        if name in table and (converted or table.columns[name].headers) and table.heading(name).isprintable():
            name = table.heading(name)
        fault = f"{name} is {quoted(cell) if cell else 'empty'}"
        return table.error(self.lines[row], f"{fault}; {advice or f'give {hint}'}")

    def _plain_numbers(self, name: str) -> Floats | None:
        """The quick way, for a column in which every cell is a number as Python writes it."""
        cells, factor = self.raw(name), self.table.factors.get(name, 1)
        try:
            values = np.fromiter(map(float, cells), np.float64, len(self))
        except ValueError:
            return None
        if not ((np.abs(values) < 1e100).all() and self.table.notation.plain(" ".join(cells))):
            return None
        return values if factor == 1 else (values * factor).round(_CONVERTED_DECIMALS)

    def _of_whole(self, name: str, values: Floats, whole: str) -> Floats:
        """`values`, with those that are percentages turned into that much of the column `whole`."""
        signed = np.array([cell.endswith("%") for cell in self.texts(name)])
        shares = (signed | (PERCENT.split(self.table.heading(name))[1] is not None)) & ~np.isnan(values)
        if not shares.any():
            return values
        advice = f"as a percentage of {whole}, that"
        self.refuse(name, shares & ((values < 0) | (values > 100)), f"{advice} must be from 0 to 100")
        fractions = shares & ~signed & (values > 0) & (values <= 1)
        self.refuse(name, fractions, f"{advice} may be a fraction; write it with its sign, as 80% or 0.8%")
        wholes = self.numbers(whole) if whole in self.table else np.full(len(self), np.nan)
        self.refuse(name, shares & np.isnan(wholes), f"{advice} needs a {whole} in the same row")
        return np.where(shares, wholes * values / 100, values)
