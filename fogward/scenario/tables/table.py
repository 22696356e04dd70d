"""A delimited file, read in batches of rows."""

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import accumulate, chain, islice

from fogward.scenario.tables.grid import BATCH_ROWS, Batch, Grid, example_header
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.layout import Layout, find_layout
from fogward.scenario.tables.text import MAX_LINE_LENGTH, PADDING, Text, quoted
from protocol.errors import InputError

_END = "\uffff"  # a noncharacter, fed in after the last line: an unclosed quote swallows it
_FILLED_LINE = re.compile(r"\n[ \t,;|]*+[^\n#]()")
_FAILED_FORMULA = re.compile(r"#(N/A|[A-Z]+(/0)?[!?])")  # as a spreadsheet saves one: #DIV/0!
_REMARK = re.compile(r"#(\s|#|$)")


class Table(Grid):
    """The wanted `columns` of a file, in `layout`, or else under the row and separator that name most.

    With `skip_wide`, a row of too many cells is no error, and its line is noted in `wide_lines`.
    A row that starts with # is data if `is_name` says so of its first cell; without that, the other
    rows decide. With `keep_hashed`, only a # before a space makes a comment.
    """

    def __init__(
        self,
        text: Text,
        columns: Sequence[Column],
        *,
        max_rows: int,
        strict: bool = False,
        layout: Layout | None = None,
        skip_wide: bool = False,
        is_name: Callable[[str], bool] | None = None,
        keep_hashed: bool = False,
    ) -> None:
        self.label, self.unit = text.source.label, text.unit
        self._text, self._max_rows, self._skip_wide = text, max_rows, skip_wide
        self._is_name, self._keep_hashed = is_name, keep_hashed
        self.wide_lines: set[int] = set()
        layout = layout or find_layout(text, columns)
        if layout is None:
            raise InputError(f"{self.label} is empty; it needs a header, such as {example_header(columns)}")
        self.separator, self.header_line, self.header = layout
        super().__init__(columns, text.warning, strict=strict)

    def too_wide(self, line: int) -> InputError:
        return self.error(
            line,
            f"column {len(self.header) + 1} has no header; put quotes round any value that contains "
            f"{quoted(self.separator)}, and check the decimal marks",
        )

    def batches(self) -> Iterator[Batch]:
        """The rows below the header, without blank rows, comments and repeats of the header."""
        for count in self._counts() if self._text.lines > self._max_rows else ():
            self._check_count(count)
        count = 0
        for lines, rows in self._bodies():
            self._check_count(count := count + len(lines))
            yield Batch(self, lines, list(zip(*rows, strict=False)).__getitem__)

    def _check_count(self, count: int) -> None:
        if count > self._max_rows:
            raise InputError(f"{self.label} has more than {self._max_rows:,} rows, the limit; split it")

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

    def _body(self) -> Iterator[str]:
        lines = islice(self._text.each_line(), self.header_line, None)
        return map(str.strip, lines) if self.separator == " " else lines

    def _bodies(self) -> Iterator[tuple[list[int], list[list[str]]]]:
        """Batches of rows at least as wide as the header, with the line on which each starts."""
        reader = csv.reader(chain(self._body(), [_END]), delimiter=self.separator, skipinitialspace=True)
        header, width, first = self.header, len(self.header), self.header_line + 1
        lines: list[int] = []
        rows: list[list[str]] = []
        line, start, row = first, first, [_END]
        try:
            for row in reader:
                start, line = line, first + reader.line_num
                lead = row[0].strip(PADDING) if row else ""
                usual = len(row) == width and lead and lead != header[0] and lead[0] not in "#\uffff"
                if usual or self._mend(row, start):
                    lines.append(start)
                    rows.append(row)
                    if len(rows) == BATCH_ROWS:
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
        cells, width = [cell.strip(PADDING) for cell in row], len(self.header)
        if not any(cells) or cells == self.header or cells == [_END]:
            return False
        margin = next(k for k, cell in enumerate(cells) if cell or any(self.header[k : k + 1]))
        failed = margin in self.numeric_places and _FAILED_FORMULA.fullmatch(cells[margin])
        if cells[margin].startswith("#") and not failed and self._is_comment(cells[margin:], line):
            return False
        if any(cells[width:]):
            if not self._skip_wide:
                raise self.too_wide(line)
            self.wide_lines.add(line)
            return False
        row.extend([""] * (width - len(row)))
        return True

    def _is_comment(self, cells: list[str], line: int) -> bool:
        """Whether a row that starts with # is a comment. "# b" is one, and "#12" may be a name."""
        lead = cells[0]
        if not any(cells[1:]):
            return True
        if self._is_name is not None:
            return not self._is_name(lead)
        if _REMARK.match(lead):
            return True
        plain_leads = self._plain_leads
        numbered = any(cell.lstrip("+-")[:1].isdigit() for cell in plain_leads)
        if not plain_leads:
            return False
        if self._keep_hashed or (lead[1].isdigit() and not numbered):
            advice = "to comment the row out, put a space after the #"
            self.warn_once("named", line, f"{quoted(lead)} was read as a name, and others like it; {advice}")
            return False
        advice = "if it is a name, put an apostrophe before the #"
        self.warn_once("comment", line, f"{quoted(lead)} was read as a comment, and others like it; {advice}")
        return True

    @cached_property
    def _plain_leads(self) -> list[str]:
        """How the first rows that have no # before them begin."""
        leads = (line.lstrip(PADDING + self.separator + '"')[:2] for line in self._body())
        return list(islice((lead for lead in leads if lead and lead[0] != "#"), BATCH_ROWS))
