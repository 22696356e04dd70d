"""The tables of a scenario's folder: CSV files, workbooks or sheets, and files that only look like them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from fogward.scenario.tables.header import Column, nearest, spelling, words
from fogward.scenario.tables.text import Text, file_source, quoted
from fogward.scenario.tables.workbook import sheet_names, table_text
from protocol.errors import InputError

SUFFIXES = (".csv", ".xlsx")  # the first is read if both are there
# Each table, and the other words that people name such a file by.
TABLES = {
    "nodes": ("node",),
    "links": ("link", "edges", "latency", "latencies", "rtt", "rtts", "pings", "matrix", "topology"),
    "servers": ("server", "services"),
    "demand": ("demands", "classes"),
}
_TABULAR = re.compile(r"\.(csv|tsv|txt|xls[xmb]?|ods|numbers|graphml|gml|gz|zip)$|^[^.]+$", re.IGNORECASE)


@dataclass(frozen=True)
class TableFile:
    """Where the table `name` is: the whole of a file, or the sheet of that name in a workbook."""

    name: str
    path: Path

    def text(self, columns: Sequence[Column], max_rows: int, code_page: str | None = None) -> Text:
        source = file_source(self.path)
        return table_text(source, columns, sheet=self.name, max_rows=max_rows, code_page=code_page)


def find_tables(path: Path) -> tuple[dict[str, TableFile], list[str]]:
    """The tables of the scenario at `path`, a folder or its nodes file, and warnings of what is not read."""
    if not path.exists():
        raise InputError(f"{path} does not exist; give a scenario folder, with a nodes.csv in it")
    folder = path if path.is_dir() else path.parent
    try:
        files = sorted(file for file in folder.iterdir() if not file.name.startswith((".", "~")))
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None
    found = {name: file for name in TABLES if (file := _file_of(name, files))}
    if not path.is_dir():
        found["nodes"] = path
    elif "nodes" not in found:
        advice = "write one, or make it from a site list with `fogward import`"
        if slip := next((file for file in files if _meant_as(file.name) == "nodes"), None):
            advice = f"if {quoted(slip.name)} is meant, save it as nodes.csv or nodes.xlsx"
        raise InputError(f"{path} has no nodes.csv; {advice}")
    warnings = []
    for sheet in sheet_names(file_source(found["nodes"])):
        name = _meant_as(sheet)
        if name == spelling(sheet) and name not in found:
            found[name] = found["nodes"]
        elif name and name != "nodes":
            warnings.append(_ignored(f"{found['nodes']} sheet {quoted(sheet)}", name, found, name))
    for name, partner in (("servers", "demand"), ("demand", "servers")):
        if name in found and partner not in found:
            warnings.append(f"the {name} table of {found[name]} is ignored, as there is no {partner}.csv")
            files = [file for file in files if file != found[name]]
            del found[name]
    for file in files:
        name = _meant_as(file.name) if file not in found.values() and file.is_file() else None
        if name and (name != "nodes" or path.is_dir()):
            warnings.append(_ignored(str(file), name, found, f"{name}.csv"))
    return {name: TableFile(name, file) for name, file in found.items()}, warnings


def _file_of(name: str, files: Sequence[Path]) -> Path | None:
    """The file of a table, in any letter case, as it would be found on Windows."""
    for wanted in (name + suffix for suffix in SUFFIXES):
        if alike := [file for file in files if file.name.casefold() == wanted]:
            return min(alike, key=lambda file: file.name != wanted)
    return None


def _meant_as(filename: str) -> str | None:
    """The table that a name suggests, as "Links (1).csv" and "edges.tsv" suggest links."""
    stem = filename.split(".")[0]
    if not (_TABULAR.search(filename) or (stem in TABLES and filename.endswith(".json"))):
        return None
    named = (name for name, others in TABLES.items() if {name, *others} & {*words(stem)})
    return next(named, None) or nearest(stem, TABLES)


def _ignored(what: str, name: str, found: dict[str, Path], proper: str) -> str:
    if name in found:
        return f"{what} is ignored, as {found[name].name} is read for the {name}"
    consequence = ", so there are no links" if name == "links" else ""
    return f"{what} is ignored{consequence}; did you mean {proper}?"
