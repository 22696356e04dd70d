"""Reading links.csv, as a list of links or as a matrix of round trips."""

from typing import Any

import numpy as np

from fognode.model.site import MAX_PRICE, MAX_TIME_MS
from fogward.scenario.fields import positions, sites_named, within
from fogward.scenario.folder import TableFile
from fogward.scenario.model import Links
from fogward.scenario.round_trips import RoundTrips
from fogward.scenario.tables import units
from fogward.scenario.tables.header import Column, locate
from fogward.scenario.tables.layout import find_layout
from fogward.scenario.tables.matrix import holds_matrix, read_matrix
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import Text, quoted
from protocol.errors import InputError
from protocol.solver.arrays import Flags, Floats, Indices

MAX_LINKS = 2_000_000
MAX_LINK_ROWS = 2 * MAX_LINKS  # each may be listed both ways

_COLUMNS = (
    Column("source", "the id of a node", required=True),
    Column("target", "the id of a node", required=True),
    Column("rtt_ms", "milliseconds, such as 20", required=True, numeric=True, quantity=units.ROUND_TRIP),
    Column("one_way"),
    Column("price", "a price for a million requests, such as 0.4", numeric=True, quantity=units.PRICE),
)


def read_links(file: TableFile, ids: list[str], code_page: str | None, warnings: list[str]) -> Links:
    """The links among the sites `ids`. What is doubtful is added to `warnings`."""
    text, place = file.text(_COLUMNS, MAX_LINK_ROWS, code_page), positions(ids)
    layout = find_layout(text, _COLUMNS)
    if layout is None:
        warnings.append(f"{text.source.label} is empty, so there are no links")
        return Links()
    if not {"source", "target"} <= locate(_COLUMNS, layout.header).keys() and holds_matrix(text, place):
        return _of_matrix(text, len(ids), place, warnings)
    table = Table(
        text, _COLUMNS, max_rows=MAX_LINK_ROWS, strict=True, layout=layout, is_name=place.__contains__
    )
    links = _of_list(table, ids, place)
    warnings += table.warnings
    return links


def _of_matrix(text: Text, nodes: int, place: dict[str, int], warnings: list[str]) -> Links:
    """Like every time in a scenario, these are milliseconds unless the file says otherwise."""
    label, matrix = text.source.label, read_matrix(text, place)
    trips = RoundTrips.of_matrix(label, matrix, matrix.factor or 1)
    warnings += matrix.warnings
    if trips.zeros:
        warnings.append(
            f"{label}: a 0 between two sites was read as no link; write 0.001 for a very short one"
        )
    if (
        matrix.factor is None
        and not matrix.in_ms.any()
        and len(trips.links)
        and np.median(trips.links.rtt_ms) < 1
    ):
        warnings.append(
            f"{label}: most round trips were read as under 1 ms; write ms or s in the top left cell to say "
            "which unit they have"
        )
    if trips.names is None:
        if trips.hosts != nodes:
            raise InputError(
                f"{label} is a matrix of {trips.hosts:,} hosts with no names, and there are {nodes:,} nodes; "
                "put the ids along its top and left"
            )
        warnings.append(f"{label} has no names, so its rows were taken in the order of the nodes")
        return trips.links
    if unknown := [name for name in trips.names if name not in place]:
        raise InputError(
            f"{label}: the matrix names {quoted(unknown[0])}, which is not an id in nodes.csv; "
            "correct it, or add the node"
        )
    sites = [place[name] for name in trips.names]
    if len(set(sites)) < len(sites):
        raise InputError(f"{label}: the matrix spells one id in two ways; give each node one row")
    return trips.among(np.array(sites))


def _of_list(table: Table, ids: list[str], place: dict[str, int]) -> Links:
    parts: list[list[Any]] = [[], [], [], [], []]
    for batch in table.batches():
        source, target = sites_named(batch, "source", place), sites_named(batch, "target", place)
        if (source == target).any():
            advice = "that is also the source, and a node needs no link to itself, so remove the row"
            raise batch.error(int((source == target).argmax()), "target", advice)
        one_way = batch.flags("one_way") if "one_way" in table else np.zeros(len(batch), np.bool_)
        rtt_ms = within(batch, "rtt_ms", 0, MAX_TIME_MS)
        price = np.nan_to_num(within(batch, "price", 0, MAX_PRICE)) if "price" in table else np.zeros(0)
        columns = (source * len(ids) + target, rtt_ms, price, one_way, np.array(batch.lines, np.int32))
        for part, column in zip(parts, columns, strict=True):
            part.append(column)
    if not parts[0]:
        return Links()
    return _directed(table, ids, *(np.concatenate(parts.pop(0)) for _ in range(5)))


def _directed(
    table: Table, ids: list[str], pair: Indices, rtt_ms: Floats, price: Floats, one_way: Flags, line: Indices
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
    if price.any():
        clash |= price[one] != price[other]
    if clash.any():
        k = int(np.where(clash, np.maximum(one, other), len(line)).argmin())
        first, second = sorted((one[k], other[k]))
        ends = " and ".join(quoted(ids[end]) for end in divmod(int(pair[1:][repeated][k]), nodes))
        fault = f"one_way conflicts with line {line[first]} for the link between {ends}; keep one of them"
        for name, values in ("price", price), ("rtt_ms", rtt_ms):
            if values.any() and values[first] != values[second]:
                fault = (
                    f"{name} is {values[second]:.12g}, which conflicts with {values[first]:.12g} on line "
                    f"{line[first]} for the link between {ends}; keep one, or give each direction as one_way"
                )
        raise table.error(int(line[second]), fault)
    kept = np.concatenate([[True], ~repeated])
    pair, row = pair[kept], row[kept]
    return Links(pair // nodes, pair % nodes, rtt_ms[row], price[row] if price.any() else None)
