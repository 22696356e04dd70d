"""Writing CSV whose text a spreadsheet will not run, and which reads back unchanged."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

# Text that is already behind apostrophes gets one more, so that removing one is always right.
_FORMULA = re.compile(r"['\s]*[=+\-@＝＋－＠#]")

Cell = str | float | bool | None


def guard(text: str) -> str:
    """`text` behind an apostrophe, if a spreadsheet would take it for a formula, or Fogward for a comment."""
    return "'" + text if _FORMULA.match(text) else text


def unguard(text: str) -> str:
    """The inverse of `guard`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def csv_text(header: Sequence[str], rows: Iterable[Iterable[Cell]]) -> str:
    """A table with guarded text, and numbers in the shortest form that reads back exactly."""
    output = io.StringIO()
    plain = csv.writer(output, lineterminator="\n")
    # Some spreadsheets also split at semicolons and tabs, which would start an unguarded cell.
    quoting = csv.writer(output, lineterminator="\n", quoting=csv.QUOTE_ALL)
    plain.writerow(map(guard, header))
    for row in rows:
        cells = [_written(cell) for cell in row]
        joined = "".join(cells)
        (quoting if ";" in joined or "\t" in joined or "\r" in joined else plain).writerow(cells)
    return output.getvalue()


def _written(cell: Cell) -> str:
    if isinstance(cell, str):
        return guard(cell)
    if isinstance(cell, bool):
        return "true" if cell else "false"
    return "" if cell is None else repr(float(cell)).removesuffix(".0")
