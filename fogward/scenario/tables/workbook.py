"""A sheet of an .xlsx workbook as delimited text, so that every reader of tables takes workbooks too."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import date, time
from functools import partial
from itertools import islice
from typing import IO, Any

from fogward.scenario.tables.header import Column, locate, spelling
from fogward.scenario.tables.layout import MAX_TITLE_ROWS
from fogward.scenario.tables.markup import check_xml
from fogward.scenario.tables.numbers import TWO_READINGS
from fogward.scenario.tables.text import MAX_BYTES, ZIP, Source, Text, blocks, check_size, examine, quoted
from protocol.errors import InputError

MAX_WORKBOOK_BYTES = 128 << 20  # unpacked, and again for the text of a sheet
_MAX_ROWS, _MAX_COLUMNS = 1 << 20, 1 << 14  # Excel's own
# The library streams a sheet, but holds the other parts whole: shared text cheaply, and styles dearly.
_MAX_SHEET_ELEMENTS, _MAX_TEXT_ELEMENTS, _MAX_OTHER_ELEMENTS = 20_000_000, 2_500_000, 300_000
_MAX_MERGED_CELLS = 1_000_000
_INDEX = "xl/workbook.xml"
_NEVER_READ = ("xl/calcChain", "xl/pivotCache/", "xl/externalLinks/")
_LITERAL = re.compile(r'"[^"]*"|\\.')


def table_text(
    source: Source,
    columns: Sequence[Column] = (),
    *,
    sheet: str = "",
    max_rows: int = _MAX_ROWS,
    max_bytes: int = MAX_BYTES,
    code_page: str | None = None,
) -> Text:
    """The text of a table. Of a workbook, it is the sheet called `sheet`, or that names most of `columns`."""
    if not source.head().startswith(ZIP):
        return examine(source, max_bytes=max_bytes, code_page=code_page)
    import openpyxl

    with _archive(source) as (stream, archive), warnings.catch_warnings(action="ignore"):
        notes = _checked_parts(source, archive, max_rows + MAX_TITLE_ROWS + 1)
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
        chosen, warning = _choose(source.label, book, sheet, columns)
        label = source.label + (f" sheet {quoted(chosen.title)}" if len(book.worksheets) > 1 else "")
        content = _as_csv(label, chosen, notes[chosen._worksheet_path])
    return Text(Source(label, lambda: io.BytesIO(content)), "utf-8", content.count(b"\n") + 1, warning, "row")


def sheet_names(source: Source) -> list[str]:
    """The visible sheets of a workbook, and none for any other file."""
    names = []

    def note(element: str, attributes: dict[str, str], _line: int) -> None:
        if element == "sheet" and attributes.get("state", "visible") == "visible":
            names.append(attributes.get("name", ""))

    if source.head().startswith(ZIP):
        with _archive(source) as (_, archive):
            index = Source(source.label, partial(archive.open, _INDEX))
            check_xml(source.label, blocks(index), _MAX_OTHER_ELEMENTS, note)
    return names


class _SheetNotes:
    """What the library does not tell of a streamed sheet: its size, merged cells and formulas."""

    def __init__(self, label: str, max_rows: int) -> None:
        self.merged: list[str] = []
        self.formulas: set[str] = set()  # those whose result is not text, so cannot rightly be empty
        self._label, self._max_rows = label, max_rows
        self._cell: dict[str, str] = {}
        self._rows = self._in_row = 0
        self._filled = False

    def __call__(self, name: str, attributes: dict[str, str], _line: int) -> None:
        self._in_row += 1
        if name == "c":
            self._cell = attributes
        elif name == "row":
            self._in_row, self._filled = 0, False
        elif name == "f" and self._cell.get("t") != "str":
            self.formulas.add(self._cell.get("r", ""))
        elif name == "mergeCell":
            self.merged.append(attributes.get("ref", ""))
        elif name in ("v", "is") and not self._filled:
            self._rows, self._filled = self._rows + 1, True
            if self._rows > self._max_rows:
                raise InputError(f"{self._label} has a sheet of more than {self._max_rows:,} rows; split it")
        if self._in_row > _MAX_OTHER_ELEMENTS:
            raise InputError(f"{self._label} has more cells in one row than a workbook can; save it again")


@contextmanager
def _archive(source: Source) -> Iterator[tuple[IO[bytes], zipfile.ZipFile]]:
    """A workbook's zip, if it declares a size within the limit. A zip gives no more than it declares."""
    try:
        with source.open() as stream, zipfile.ZipFile(stream) as archive:
            if _INDEX not in archive.namelist():
                raise InputError(f"{source.label} is a zip, but no .xlsx workbook; save it as .xlsx or CSV")
            check_size(source, sum(part.file_size for part in archive.infolist()), MAX_WORKBOOK_BYTES)
            yield stream, archive
    except InputError:
        raise
    except Exception as error:  # the library has no error of its own for a damaged file
        raise InputError(
            f"{source.label} cannot be read as an .xlsx workbook ({quoted(str(error))}); "
            "save it again, or as CSV"
        ) from None


def _checked_parts(source: Source, archive: zipfile.ZipFile, max_rows: int) -> dict[str, _SheetNotes]:
    """Hold each part to its limits before the library sees it."""
    notes = {}
    for part in archive.infolist():
        name = part.filename
        content = Source(f"{source.label} part {quoted(name)}", partial(archive.open, part))
        if re.fullmatch(r"xl/worksheets/[^/]+", name):
            notes[name] = _SheetNotes(source.label, max_rows)
            check_xml(content.label, blocks(content), _MAX_SHEET_ELEMENTS, notes[name])
        elif name.endswith((".xml", ".rels")) and part.file_size and not name.startswith(_NEVER_READ):
            listed = "sharedstrings" in name.lower()
            check_xml(content.label, blocks(content), _MAX_TEXT_ELEMENTS if listed else _MAX_OTHER_ELEMENTS)
    return notes


def _choose(label: str, book: Any, name: str, columns: Sequence[Column]) -> tuple[Any, str | None]:
    scores = {}
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # many programs state them wrongly
        rows = (row for row in islice(sheet.iter_rows(values_only=True), 1000) if any(row))
        top = list(islice(rows, MAX_TITLE_ROWS + 1))
        if sheet.sheet_state == "visible" and name and spelling(sheet.title) == name:
            return sheet, None
        if top and sheet.sheet_state == "visible":
            named = max(len(locate(columns, [c for c in row if isinstance(c, str)])) for row in top)
            figures = any(isinstance(cell, int | float | date) for row in top for cell in row)
            scores[sheet] = named > 1, figures, named
    if not scores:
        return book.worksheets[0], None
    first, *alike = (sheet for sheet, score in scores.items() if score == max(scores.values()))
    others = ", ".join(quoted(sheet.title) for sheet in alike[:5])
    warning = (
        f"{label}: only the sheet {quoted(first.title)} was read, not {others}; move the right one first"
    )
    return first, warning if alike else None


def _as_csv(label: str, sheet: Any, notes: _SheetNotes) -> bytes:
    """One line for each row, so that messages give the row's own number."""
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    below, above, size = _merged_downwards(label, notes.merged), list[str](), 0
    for number, row in enumerate(sheet.iter_rows(), 1):
        cells = [_cell_text(cell) for cell in row]
        for cell in row if notes.formulas else ():
            if cell.value is None and getattr(cell, "coordinate", None) in notes.formulas:
                raise InputError(
                    f"{label} row {number}: the formula in {cell.coordinate} has no saved result; "
                    "open the workbook in a spreadsheet program and save it"
                )
        for place in below.get(number, ()):
            cells += [""] * (place + 1 - len(cells))
            cells[place] = above[place] if place < len(above) else ""
        above = cells
        size += writer.writerow(cells) + 15 * len(cells)  # an empty cell takes time, if no space
        if number > _MAX_ROWS or len(cells) > _MAX_COLUMNS or size > MAX_WORKBOOK_BYTES:
            raise InputError(
                f"{label} row {number}: the sheet spreads past the limit of {_MAX_ROWS:,} rows and "
                f"{MAX_WORKBOOK_BYTES >> 20} MiB; delete the rows and columns that are not needed"
            )
    return output.getvalue().encode(errors="replace")


def _merged_downwards(label: str, ranges: list[str]) -> dict[int, list[int]]:
    """By row, the places of cells that are merged with the one above, and so have its value."""
    from openpyxl.utils import range_boundaries

    below: dict[int, list[int]] = {}
    count = 0
    for left, top, right, bottom in map(range_boundaries, ranges):
        if (count := count + bottom - top) > _MAX_MERGED_CELLS:
            raise InputError(f"{label} has more than {_MAX_MERGED_CELLS:,} merged cells; unmerge them")
        for row in range(top + 1, bottom + 1) if left == right else ():
            below.setdefault(row, []).append(left - 1)
    return below


def _cell_text(cell: Any) -> str:
    """A cell's value in full, with what its format adds to the meaning: a percent sign, or leading zeros."""
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return " ".join(str(value).splitlines())
    style = cell.number_format
    if "%" in style and "%" in _LITERAL.sub("", style):
        return f"{100 * value:.13g}%"
    text = repr(value).removesuffix(".0")
    if TWO_READINGS.fullmatch(text):
        return text + "0"  # so that no reader takes its point for a thousands separator
    return text.zfill(len(style)) if text.isdigit() and not style.strip("0") else text
