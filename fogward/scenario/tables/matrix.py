"""A matrix of round trips, with names along either side or neither, and perhaps with gaps."""

import re
import unicodedata
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fogward.scenario.tables import numbers
from fogward.scenario.tables.layout import MAX_TITLE_ROWS
from fogward.scenario.tables.rows import is_comment, rows_of, separator_of
from fogward.scenario.tables.text import Text, quoted
from fogward.scenario.tables.units import ROUND_TRIP
from fogward.scenario.tables.writing import unguard
from protocol.errors import InputError
from protocol.solver.arrays import Flags, Floats

MAX_HOSTS = 2000
_GAPS = {"", "-", "--", "–", "—", "*", "?", "x", "na", "n/a", "#n/a", "nan", "null", "none", "inf", "∞"}
_GAPS |= {"infinity", "timeout", "timed out", "lost", "unreachable", "failed", "-1", "-1.0"}
_ONE_WAY = re.compile(r"\bone[ _-]?way", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?totals?:?|sum|mean|average|avg|median", re.IGNORECASE)
_TITLED_UNIT = re.compile(r"[(\[]\s*(\w+)\s*[)\]]|\b(?:in|[Uu]nits?:?) (\w+)")


def is_gap(cell: str) -> bool:
    """Whether a cell is one of the ways to write that nothing was measured."""
    return cell.casefold() in _GAPS


def likeness(name: str) -> str:
    """What is the same in the spellings that a person would take for one name."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def is_time(cell: str) -> bool:
    return not np.isnan(numbers.parse(ROUND_TRIP.split_cell(cell)[0]))


@dataclass(frozen=True)
class Matrix:
    """Round trips from each host to each, with NaN for a gap. Without `names`, only their order is known.

    Values that are `in_ms` came with a unit. The rest are in the file's, whose `factor` it may state.
    """

    names: list[str] | None
    values: Floats
    in_ms: Flags
    factor: float | None
    warnings: list[str]


def holds_matrix(text: Text, ids: Container[str]) -> bool:
    """Whether a file has a row of these `ids`, or starts with zeros down a diagonal."""
    rows = [cells for _, cells in islice(rows_of(text, separator_of(text)), MAX_TITLE_ROWS)]
    data = [cells for cells in rows if _holds_times(cells)][:2]
    if any(2 * sum(cell in ids for cell in cells[1:]) > len(cells[1:]) for cells in rows if len(cells) > 1):
        return True
    zeros = [[k for k, cell in enumerate(cells[:3]) if numbers.parse(cell) == 0] for cells in data]
    return len(zeros) == 2 and any(k + 1 in zeros[1] for k in zeros[0])


def read_matrix(text: Text, ids: Container[str] = ()) -> Matrix:
    """The matrix in `text`. `ids` are names that it may use, which tells numbered hosts from times."""
    return _Reader(text, ids).matrix()


def _holds_times(cells: Sequence[str]) -> bool:
    stated = [cell for cell in cells[1:20] or cells if not is_gap(cell)] or [cells[0]]
    return not is_comment(cells) and 2 * sum(map(is_time, stated)) >= len(stated)


def _is_name(cell: str) -> bool:
    return not is_gap(cell) and not is_time(cell)


def _could_be_names(cells: Sequence[str]) -> bool:
    return len(set(cells)) == len(cells) > 1 and all(cell.isdigit() or _is_name(cell) for cell in cells)


def _margin_of(rows: Iterator[tuple[int, list[str]]]) -> int:
    """How many empty columns stand to the left of a matrix, as in a sheet where it starts at C3."""
    starts, width, named, heading = [], 0, False, MAX_HOSTS
    for _, cells in islice(rows, MAX_TITLE_ROWS + MAX_HOSTS + 1):
        start = next(k for k, cell in enumerate(cells) if cell)
        if any(map(is_time, cells[1:])):
            if not start:
                return 0
            starts.append(start)
            width, named = max(width, len(cells)), named or _is_name(cells[start])
        elif not starts and len(cells) > start + 1:
            heading = start
    margin = min(starts, default=0)
    # Before a name they can be nothing else. Before a time they may be gaps, unless a square is left.
    square = starts[-1:] == [margin] and len(starts) == width - margin and heading >= margin
    return margin if named or square else 0


class _Reader:
    """Two passes: the first finds the shape and the names, and the second converts a row at a time."""

    def __init__(self, text: Text, ids: Container[str]) -> None:
        self._text, self._ids, self._separator = text, ids, separator_of(text)
        self._margin = _margin_of(rows_of(text, self._separator))
        self._titles: list[list[str]] = []
        self._lines: list[int] = []
        self._leads: list[str] = []
        self._lone_names: set[int] = set()  # the lines that hold nothing else
        self._first: list[str] = []
        self._width, self._has_diagonal = 0, False
        self._warnings = [text.warning] if text.warning else []
        self._notation = numbers.Notation(self._separator, lambda: ([cells[1:]] for _, cells in self._rows()))

    def matrix(self) -> Matrix:
        self._survey()
        top, left = self._names()
        if top:
            self._drop_footnotes(top)
        rows, width = len(self._lines), len(top) if top else max(self._width - left, len(self._lines))
        if not (top and left) and (rows != width or self._width - left < rows - 1):
            raise self._error(
                self._lines[-1],
                f"the matrix ends after {rows:,} rows, and has {len(top or ()) or self._width - left:,} "
                "columns; give a row and a column for each host, or name them along the top and the left",
            )
        values, in_ms = np.full((rows, width), np.nan), np.zeros((rows, width), np.bool_)
        for k, (line, cells) in enumerate(self._rows()):
            cells = cells[left:]
            if len(cells) > width:
                raise self._error(line, f"there are {len(cells)} values for {width} hosts; remove the extra")
            values[k, : len(cells)], in_ms[k, : len(cells)] = self._converted(line, cells, left)
            # Where spaces separate, a value that is left out would shift all those after it.
            if self._separator == " " and len(cells) not in (width, k, k + 1):
                raise self._error(line, f"there are {len(cells)} values for {width} hosts; write - for a gap")
        names, down, across = self._hosts(self._leads if left else None, top, values)
        square = np.full((max(*down, *across) + 1,) * 2, np.nan)
        converted = np.zeros(square.shape, np.bool_)
        square[np.ix_(down, across)], converted[np.ix_(down, across)] = values, in_ms
        np.fill_diagonal(square, np.nan)
        if any(_ONE_WAY.search(" ".join(cells)) for cells in self._titles):
            self._warnings.append(
                f"{self._text.source.label} says that its times are one way, and they were read as round "
                "trips; if they are one way, double them"
            )
        return Matrix(names, square, converted, self._stated_factor(), self._warnings)

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._text.source.label} {self._text.unit} {line}: {message}")

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        lines = set(self._lines)
        return (row for row in self._trimmed() if row[0] in lines)

    def _trimmed(self) -> Iterator[tuple[int, list[str]]]:
        """The rows without the margin. A title may stand in it."""
        for line, cells in rows_of(self._text, self._separator):
            yield line, cells if any(cells[: self._margin]) else cells[self._margin :]

    def _drop_footnotes(self, top: list[str]) -> None:
        """Lines of text under the matrix, which have no times and no column."""
        hosts = {*map(likeness, top)}
        while len(self._lines) > len(top) and self._lines[-1] in self._lone_names:
            if likeness(self._leads[-1]) in hosts:
                break
            del self._lines[-1], self._leads[-1]

    def _survey(self) -> None:
        for line, cells in self._trimmed():
            listed = bool(self._titles) and len(self._titles[-1]) > 1 and cells[0] in self._titles[-1]
            if not (self._lines or _holds_times(cells) or (listed and all(map(is_gap, cells[1:])))):
                self._titles.append(cells)
                if len(self._titles) > MAX_TITLE_ROWS + 1:
                    break
            elif not is_comment(cells) and [cells] != self._titles[-1:]:
                row = len(self._lines)
                self._has_diagonal |= bool(row and row < len(cells) and cells[row])
                self._first, self._width = self._first or cells, max(self._width, len(cells))
                self._lines.append(line)
                self._leads.append(cells[0])
                if len(cells) == 1 and _is_name(cells[0]):
                    self._lone_names.add(line)
                if max(row, self._width - 1) > MAX_HOSTS:
                    raise self._error(line, f"a matrix has at most {MAX_HOSTS:,} hosts; cut it down")
        if not self._lines:
            raise InputError(
                f"{self._text.source.label} holds no round trips; give a square of numbers, "
                "or a list with the header source,target,rtt_ms"
            )

    def _names(self) -> tuple[list[str] | None, bool]:
        """The names along the top, and whether each row starts with one."""
        if self._first_row_is_names():
            self._titles.append(self._first)
            del self._lines[0], self._leads[0]
        rows, left = len(self._lines), any(map(_is_name, self._leads))
        titles = [cells for cells in self._titles if not is_comment(cells)] or self._titles
        top = titles[-1] if titles else []
        if top and is_comment(top):
            top = [top[0].lstrip("# "), *top[1:]] if self._separator != " " and len(top) == rows else []
        shares_names = bool({*map(likeness, top)} & {*map(likeness, self._leads)} - {""})
        titled = self._separator == " " and left and not shares_names
        if len(top) < max(2, self._width - 1) or titled or (len(top) > rows + 1 and not left):
            mostly_names = 2 * sum(map(_is_name, self._leads)) > rows
            return None, mostly_names or (self._width == rows + 1 and _could_be_names(self._leads))
        left = left or len(top) == rows + 1 or self._width == rows + 1
        cornered = left and (not top[0] or (top[0] not in self._leads and len(top) >= self._width))
        return top[cornered:], left

    def _first_row_is_names(self) -> bool:
        """Whether the first row, which looks like times, is the header of hosts that go by numbers."""
        (corner, *rest), leads, rows = self._first, self._leads[1:], len(self._lines)
        if rows < 3 or (
            self._titles and len(self._titles[-1]) >= max(2, self._width - 1) and self._separator != " "
        ):
            return False
        if _could_be_names(self._first) and {*self._first} == {*leads}:
            return True
        if rows == self._width + 1 and len(self._first) == self._width:
            return _could_be_names(self._first)
        if not _could_be_names(rest):
            return False
        if _is_name(corner):
            return {*rest} == {*leads} or not any(map(_is_name, leads))
        if corner or self._has_diagonal or {*rest} != {*leads}:
            return not corner and self._has_diagonal
        counting = rest in ([str(k + start) for k in range(len(rest))] for start in (0, 1))
        if counting or all(name in self._ids for name in rest):
            return True
        raise self._error(
            self._lines[0],
            "these may be the hosts' numbers or their round trips; write 0 along the diagonal to settle it",
        )

    def _converted(self, line: int, cells: list[str], left: bool) -> tuple[Floats, Flags]:
        in_ms = np.zeros(len(cells), np.bool_)
        try:
            values = np.fromiter(map(float, cells), np.float64, len(cells))
            if ((values >= 0) & (values < 1e100)).all() and self._notation.plain(" ".join(cells)):
                return values, in_ms
        except ValueError:
            pass
        values = np.full(len(cells), np.nan)
        for k, cell in enumerate(cells):
            if is_gap(cell):
                continue
            fault = f"column {self._margin + left + k + 1} is {quoted(cell)}"
            digits, factor = ROUND_TRIP.split_cell(cell)
            try:
                value, other = self._notation.read(digits)
            except numbers.TwoReadingsError as doubt:
                raise self._error(line, f"{fault}, {doubt}") from None
            if not (0 <= value < 1e100 or value == -1):
                raise self._error(line, f"{fault}; give a round trip such as 20, or leave it empty")
            if other is not None and not any("thousands" in warning for warning in self._warnings):
                advice = "if that is wrong, save the file without thousands separators"
                self._warnings.append(str(self._error(line, f"{fault}, read as {value:g}; {advice}")))
            values[k], in_ms[k] = value * (factor or 1) if value >= 0 else np.nan, factor is not None
        return values, in_ms

    def _hosts(
        self, left: list[str] | None, top: list[str] | None, values: Floats
    ) -> tuple[list[str] | None, Sequence[int], Sequence[int]]:
        """Every name once, and the place among them of each row and each column."""
        for side, lines in ((left, self._lines), (top, [max(self._lines[0] - 1, 1)] * len(top or ()))):
            seen: set[str] = set()
            for name, line in zip(side or (), lines, strict=False):
                if not name or name in seen:
                    fault = f"{quoted(name)} is named twice" if name else "a host has no name"
                    raise self._error(line, f"{fault}; give each host one row and one column")
                seen.add(name)
        in_order = range(len(values))
        if not (left and top):
            return [*map(unguard, left or top or ())] or None, in_order, in_order
        spelt = {likeness(name): name for name in left}
        top = [name if name in left else spelt.get(likeness(name), name) for name in top]
        if len(left) == len(top) and (odd := [name for name in left if name not in top]):
            if len(odd) < len(left):
                line = self._lines[left.index(odd[0])]
                raise self._error(line, f"{quoted(odd[0])} has no column; spell it as the header does")
            if not (np.diagonal(values) > 0).any():  # the same hosts, by their numbers or short names
                return [*map(unguard, top if "".join(left).isdigit() else left)], in_order, in_order
        one_sided = sorted({*left} ^ {*top})
        if summary := next(filter(_SUMMARY.fullmatch, one_sided), None):
            line = self._lines[left.index(summary) if summary in left else 0]
            raise self._error(line, f"{quoted(summary)} sums up the others, and is no host; remove it")
        if one_sided and {*left} & {*top}:
            self._warnings.append(
                f"{self._text.source.label}: {quoted(one_sided[0])} is named along only one side of the "
                "matrix, and was read as a host"
            )
        place = {name: k for k, name in enumerate(dict.fromkeys([*left, *top]))}
        if len(place) > MAX_HOSTS:
            raise self._error(self._lines[-1], f"a matrix has at most {MAX_HOSTS:,} hosts; cut it down")
        return [*map(unguard, place)], [place[name] for name in left], [place[name] for name in top]

    def _stated_factor(self) -> float | None:
        """The unit in a title or in the corner, as in "RTT (ms)" or "Times in seconds"."""
        phrases = [" ".join(cells) if self._separator == " " else cells[0] for cells in self._titles]
        words = [one or other for phrase in phrases for one, other in _TITLED_UNIT.findall(phrase)]
        ends = [phrase for phrase in phrases if re.fullmatch(r"(?i)((rtt|latency|ping)[ _/]*)?\w+", phrase)]
        named = (
            ROUND_TRIP.split(word) for word in (*words, *ends) if word != "US" and word not in self._leads
        )
        factors = {factor for stem, factor in named if stem in ("", "rtt", "latency", "ping")} - {None}
        return factors.pop() if len(factors) == 1 else None
