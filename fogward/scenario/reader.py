"""Reading a scenario folder, and refusing a wrong one with its file, line and column."""

import math
import os
import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import inspect

from fognode.limits import limit_warnings
from fognode.site import MAX_TIME_MS, Site
from fogward.scenario.manifest import check_manifest
from fogward.scenario.model import Links, Scenario
from fogward.tables.header import Column, nearest
from fogward.tables.table import Batch, Table, quoted
from fogward.tables.text import examine, file_source
from protocol.arrays import Flags, Floats, Indices
from protocol.errors import InputError
from protocol.names import MAX_NODES, name_fault

MAX_LINKS = 2_000_000
MAX_LINK_ROWS = 2 * MAX_LINKS  # each may be listed both ways

_HEADERS = {"id": ("id", "node_id"), "lat": ("lat", "latitude"), "lon": ("lon", "longitude", "lng", "long")}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_LINK_COLUMNS = (
    Column("source", "the id of a node", required=True),
    Column("target", "the id of a node", required=True),
    Column("rtt_ms", "milliseconds, such as 20", required=True, numeric=True),
    Column("one_way"),
)


@dataclass(frozen=True)
class _Field:
    """A field of `Site` as a column of nodes.csv."""

    column: Column
    kind: inspect.Type
    default: Any


def _site_fields() -> Iterator[_Field]:
    info = inspect.type_info(Site)
    assert isinstance(info, inspect.StructType)
    for field in info.fields:
        kind, hint = field.type, "text on one line, with no control character"
        if isinstance(kind, inspect.UnionType):
            kind = kind.types[0]
        if isinstance(kind, inspect.Metadata):
            hint, kind = (kind.extra_json_schema or {})["description"], kind.type
        numeric = isinstance(kind, inspect.FloatType | inspect.IntType)
        column = Column(field.name, hint, field.required, numeric, _HEADERS.get(field.name, ()))
        yield _Field(column, kind, field.default)


def load_scenario(path: str | os.PathLike[str]) -> Scenario:
    """Read a scenario from its folder, or from the path of its nodes.csv.

    Raises InputError for anything wrong; what is merely doubtful is in `Scenario.warnings`.
    """
    nodes_path = _nodes_file(Path(path))
    folder = nodes_path.parent
    check_manifest(folder)
    fields = list(_site_fields())
    text = examine(file_source(nodes_path))
    nodes = Table(text, [field.column for field in fields], max_rows=MAX_NODES, strict=True)
    sites = _read_sites(nodes, fields)
    links, warnings = Links(), nodes.warnings
    if links_path := _file_in(folder, "links.csv"):
        links_text = examine(file_source(links_path), code_page=text.encoding if text.warning else None)
        if links_text.opening():
            table = Table(links_text, _LINK_COLUMNS, max_rows=MAX_LINK_ROWS, strict=True)
            links = _read_links(table, [site.id for site in sites])
            warnings += table.warnings
        else:
            warnings.append(f"{links_path} is empty, so there are no links")
    elif slip := nearest("links.csv", (file.name for file in folder.iterdir())):
        warnings.append(f"{folder / slip} is ignored, so there are no links; did you mean links.csv?")
    return Scenario(folder.resolve().name, sites, links, (*warnings, *limit_warnings(sites)))


def _nodes_file(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"{path} does not exist; give a scenario folder, with a nodes.csv in it")
    if not path.is_dir():
        return path
    if found := _file_in(path, "nodes.csv"):
        return found
    raise InputError(f"{path} has no nodes.csv; write one, or make it from a site list with `fogward import`")


def _file_in(folder: Path, name: str) -> Path | None:
    """The file called `name`, in any letter case, as it would be found on Windows."""
    try:
        if (folder / name).exists() or (folder / name).is_symlink():
            return folder / name
        return min((file for file in folder.iterdir() if file.name.casefold() == name), default=None)
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from None


def _read_sites(table: Table, fields: list[_Field]) -> tuple[Site, ...]:
    fields = [field for field in fields if field.column.name in table]
    names = [field.column.name for field in fields]
    sites: list[Site] = []
    first_line: dict[str, int] = {}
    for batch in table.batches():
        for row, name in enumerate(batch.texts("id")):
            if fault := name_fault(name):
                raise table.error(batch.lines[row], f"id {fault}")
            earlier = first_line.setdefault(unicodedata.normalize("NFC", name), batch.lines[row])
            if earlier != batch.lines[row]:
                raise batch.error(
                    row, "id", f"that is a duplicate of line {earlier}, so rename or remove one"
                )
        rows = zip(*(_values(batch, field) for field in fields), strict=True)
        sites.extend(Site(**dict(zip(names, row, strict=True))) for row in rows)
    if not sites:
        raise table.error(table.header_line, "there are no nodes below the header; add a row for each")
    *others, last = sites
    summed = len(others) > 1 and math.isclose(last.service_rate, sum(site.service_rate for site in others))
    if summed and re.fullmatch(r"(grand )?totals?:?|sum(me)?|gesamt", last.id, re.IGNORECASE):
        raise table.error(first_line[last.id], f"id is {quoted(last.id)}, a row of totals; remove it")
    return tuple(sites)


def _values(batch: Batch, field: _Field) -> list[Any]:
    name, kind = field.column.name, field.kind
    if isinstance(kind, inspect.BoolType):
        return list(batch.flags(name).tolist())
    if not isinstance(kind, inspect.FloatType | inspect.IntType):
        texts = batch.texts(name)
        if not "".join(texts).isprintable():
            batch.refuse(name, np.array([bool(_CONTROL.search(text)) for text in texts]))
        return [text or field.default for text in texts]
    assert kind.ge is not None and kind.le is not None
    values = _within(batch, name, kind.ge, kind.le)
    convert = int if isinstance(kind, inspect.IntType) else float
    if convert is int:
        batch.refuse(name, values % 1 > 0)
    return [field.default if math.isnan(value) else convert(value) for value in values.tolist()]


def _within(batch: Batch, name: str, least: float, most: float) -> Floats:
    values = batch.numbers(name) + 0.0  # turns -0 into 0
    outside = (values < least) | (values > most)
    if outside.any():
        advice = f"it must be from {least:g} to {most:g}, so give {batch.table.columns[name].hint}"
        raise batch.error(int(outside.argmax()), name, advice)
    return values


def _read_links(table: Table, ids: list[str]) -> Links:
    # Spellings that no eye can tell from an id stand for it, unless they are ids themselves.
    place = {name.replace(*spaces): k for spaces in (" \xa0", "\xa0 ") for k, name in enumerate(ids)}
    place |= {unicodedata.normalize(form, name): k for form in ("NFD", "NFC") for k, name in enumerate(ids)}
    place |= {name: k for k, name in enumerate(ids)}
    parts: list[list[Any]] = [[], [], [], []]
    for batch in table.batches():
        source, target = _ends(batch, "source", place), _ends(batch, "target", place)
        if (source == target).any():
            advice = "that is also the source, and a node needs no link to itself, so remove the row"
            raise batch.error(int((source == target).argmax()), "target", advice)
        one_way = batch.flags("one_way") if "one_way" in table else np.zeros(len(batch), np.bool_)
        rtt_ms = _within(batch, "rtt_ms", 0, MAX_TIME_MS)
        columns = (source * len(ids) + target, rtt_ms, one_way, np.array(batch.lines, np.int32))
        for part, column in zip(parts, columns, strict=True):
            part.append(column)
    if not parts[0]:
        return Links()
    return _directed(table, ids, *(np.concatenate(parts.pop(0)) for _ in range(4)))


def _ends(batch: Batch, name: str, place: dict[str, int]) -> Indices:
    ends = np.fromiter(map(place.get, batch.texts(name), repeat(-1)), np.intp, len(batch))
    if ends.min() < 0:
        row = int(ends.argmin())
        cell = batch.texts(name)[row]
        alike = (known for known in place if known.casefold().lstrip("0") == cell.casefold().lstrip("0"))
        meant = next(alike, None) if cell else None
        advice = (
            f"did you mean {quoted(meant)}? Ids are compared as text"
            if meant
            else "correct it, or add the node"
        )
        raise batch.error(row, name, f"that is not an id in nodes.csv; {advice}" if cell else None)
    return ends


def _directed(
    table: Table, ids: list[str], pair: Indices, rtt_ms: Floats, one_way: Flags, line: Indices
) -> Links:
    """Each direction once, in order. `pair` is source × nodes + target, for each row of the file."""
    nodes = len(ids)
    row = np.arange(len(pair), dtype=np.int32)
    row = np.concatenate([row, row[~one_way]])
    pair = np.concatenate([pair, (pair % nodes * nodes + pair // nodes)[~one_way]])
    row = row[np.argsort(pair)]
    pair.sort()
    repeated = pair[1:] == pair[:-1]
    one, other = row[:-1][repeated], row[1:][repeated]
    clash = (rtt_ms[one] != rtt_ms[other]) | (one_way[one] != one_way[other])
    if clash.any():
        k = int(np.where(clash, np.maximum(one, other), len(line)).argmin())
        first, second = sorted((one[k], other[k]))
        ends = " and ".join(quoted(ids[end]) for end in divmod(int(pair[1:][repeated][k]), nodes))
        fault = f"one_way conflicts with line {line[first]} for the link between {ends}; keep one of them"
        if rtt_ms[first] != rtt_ms[second]:
            fault = (
                f"rtt_ms is {rtt_ms[second]:.12g}, which conflicts with {rtt_ms[first]:.12g} on line "
                f"{line[first]} for the link between {ends}; keep one, or give each direction as one_way"
            )
        raise table.error(int(line[second]), fault)
    kept = np.concatenate([[True], ~repeated])
    pair, row = pair[kept], row[kept]
    return Links(pair // nodes, pair % nodes, rtt_ms[row])
