"""The sites, links and demand of a topology."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fogward.scenario.geography import distance_m, to_points
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.graph_files import Attributes, Graph
from fogward.scenario.importing.latency import time_factor
from fogward.scenario.importing.linking import LinkRule
from fogward.scenario.importing.listing import Listing, Reading, list_columns, listing_of
from fogward.scenario.importing.places import Places, Selection, places_of
from fogward.scenario.model import Links
from fogward.scenario.round_trips import RTT_DECIMALS, RoundTrips
from fogward.scenario.tables import numbers
from fogward.scenario.tables.grid import Grid
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.records import listed_records
from fogward.scenario.tables.text import quoted
from fogward.scenario.tables.units import LENGTH, ROUND_TRIP
from protocol.errors import InputError
from protocol.solver.arrays import Floats, Indices

FIBRE_MS_PER_KM = 0.01  # there and back, at two thirds of the speed of light
_EDGE_COLUMNS = [
    Column(name, hint, numeric=True, headers=tuple(headers.split()), quantity=quantity)
    for name, hint, headers, quantity in (
        ("rtt", "a time, such as 20", "rtt round_trip round_trip_time ping latency", ROUND_TRIP),
        ("delay", "a time, such as 10", "delay propagation_delay one_way_delay link_delay", ROUND_TRIP),
        ("length", "a distance, such as 60", "dist distance length", LENGTH),
    )
]
_AMOUNTS = ("value", "demand", "volume", "demandValue", "demand_value")
_DRAWN = "position (x, y)"  # the column that a node's "pos" becomes
_LONGEST_DETOUR = 5  # a cable may be this many times as long as the straight line, or as short


@dataclass(frozen=True)
class EdgeTiming:
    """What the user says of the edges' round trips. None leaves it to the file, or to the default."""

    unit: str | None = None
    rtt_ms: float | None = None
    ms_per_km: float | None = None


@dataclass(frozen=True)
class Topology:
    """With `relative_demand`, the demand of `places` gives only their proportions."""

    places: Places
    links: Links
    relative_demand: bool


def topology_of(graph: Graph, selection: Selection, timing: EdgeTiming, account: Account) -> Topology:
    account.warnings += filter(None, [graph.warning])
    place = {key: k for k, key in enumerate(graph.nodes)}
    ends = np.array([(place[one], place[other]) for one, other, _ in graph.edges], np.intp).reshape(-1, 2)
    edges = listed_records(graph.label, "edge", [values for *_, values in graph.edges], _EDGE_COLUMNS)
    listing = _listing(graph, selection, ends, _column(edges, "length", len(ends)), account)
    demand = None if "demand" in listing.values else _demand(graph, place, account)
    if demand is not None:
        listing = replace(listing, values=listing.values | {"demand": demand})
    every = places_of(listing, Selection(swap=selection.swap, crs=selection.crs, hosts=True), Account())
    places = places_of(listing, selection, account)
    if unplaced := [name for name, placed in zip(places.ids, places.placed, strict=True) if not placed]:
        names = ", ".join(map(quoted, unplaced[:5])) + (" and more" if len(unplaced) > 5 else "")
        sentence = f"{counted(len(unplaced), 'node')} with no position, kept as sites that no map shows"
        account.note("Read", f"{sentence}: {names}", unplaced=len(unplaced))
    account.note("Read", counted(len(ends), "one-way edge" if graph.directed else "edge"), edges=len(ends))
    rtt_ms = _round_trips(edges, _straight_km(every.lat, every.lon, ends), timing, account)
    account.warnings += edges.warnings
    site = np.full(len(place), -1)
    site[places.row] = np.arange(len(places))
    trips = RoundTrips(graph.label, None, len(place), _links(ends, rtt_ms, graph.directed, account))
    return Topology(places, trips.among(site), demand is not None)


def _listing(graph: Graph, selection: Selection, ends: Indices, lengths: Floats, account: Account) -> Listing:
    """The nodes as the rows of a site list. A position that is only the layout of a drawing is left out."""
    records = [_record(key, values) for key, values in graph.nodes.items()]
    named = dict(selection.columns)
    named.setdefault("id", next((key for key in ("label", "name") if any(key in r for r in records)), "id"))
    for record, key in zip(records, graph.nodes, strict=True):
        if "id" not in selection.columns:
            record.setdefault(named["id"], key)
    table = listed_records(graph.label, "node", records, list_columns(named, own_values=True))
    listing = listing_of(table, Path(graph.label).name, Reading(named, own_values=True, hosts=True), account)
    columns = account.figures["columns"]
    source = columns.get("lat", columns.get("position", ""))
    if source.lower() not in ("y", _DRAWN) or selection.crs or named.keys() & {"lat", "position"}:
        return listing
    widest = np.nanmax(np.abs([listing.lat, listing.lon]), axis=1)
    if (widest <= (90, 180)).all() and widest.max() > 1.5:
        straight = _straight_km(listing.lat, listing.lon, ends)
        if not (straight * lengths > 0).any() or _length_factor(lengths, straight):
            account.note("Assumed", "the nodes' x and y are degrees of longitude and latitude")
            return listing
    account.note("Dropped", "the nodes' x and y, which are not degrees; if they are on a map grid, add --crs")
    return replace(listing, lat=np.full(len(listing), np.nan), lon=np.full(len(listing), np.nan))


def _record(key: str, values: Attributes) -> Attributes:
    record = {"id": key} | {name: value for name, value in values.items() if name not in ("id", "pos")}
    if isinstance(pos := values.get("pos"), list | tuple | dict):
        record[_DRAWN] = pos
    return record


def _straight_km(lat: Floats, lon: Floats, ends: Indices) -> Floats:
    points = to_points(lat, lon)
    return distance_m(points[ends[:, 0]], points[ends[:, 1]]) / 1000


def _column(edges: Grid, name: str, count: int) -> Floats:
    if name not in edges:
        return np.full(count, np.nan)
    (batch,) = edges.batches()
    values = batch.numbers(name)
    batch.refuse(name, (values < 0) | (values > 1e100))
    return values


def _length_factor(lengths: Floats, straight_km: Floats) -> float | None:
    """1 if `lengths` fit the map as kilometres, 0.001 if as metres, and None if they do not fit."""
    both = lengths * straight_km > 0
    ratio = np.median(lengths[both] / straight_km[both])
    return next((f for f in (1, 0.001) if 1 / _LONGEST_DETOUR < ratio * f < _LONGEST_DETOUR), None)


def _round_trips(edges: Grid, straight_km: Floats, timing: EdgeTiming, account: Account) -> Floats:
    """Each edge's own round trip, or else one from its length, or else that of a typical edge."""
    rtt_ms = np.full(len(straight_km), np.nan)

    def fill(values: Floats, heading: str, how: str) -> None:
        filled = np.isnan(rtt_ms) & ~np.isnan(values)
        rtt_ms[filled] = values[filled]
        if filled.any():
            account.note(heading, f"the round trip of {counted(int(filled.sum()), 'edge')} is {how}")

    for name, ways, heading in (("rtt", 1, "Read"), ("delay", 2, "Assumed")):
        if name in edges:
            how = quoted(edges.heading(name))
            how = how if ways == 1 else f"twice {how}, taken to be one way"
            fill(ways * _times_ms(edges, name, len(rtt_ms), timing.unit), heading, how)
    per_km = FIBRE_MS_PER_KM if timing.ms_per_km is None else timing.ms_per_km
    rule = f"{timing.rtt_ms:g} ms plus " if timing.rtt_ms else ""
    rule += f"{per_km:g} ms a km" + (", as for light in fibre," if timing.ms_per_km is None else "")
    for km, what in _distances(edges, straight_km):
        fill((timing.rtt_ms or 0) + per_km * km, "Assumed", f"{rule} of {what}")
    known = rtt_ms[~np.isnan(rtt_ms)]
    usual, why = (
        (np.median(known), "the median of the others") if len(known) else (LinkRule.rtt_ms, "--rtt-ms")
    )
    if timing.rtt_ms is not None:
        usual, why = timing.rtt_ms, "--rtt-ms"
    fill(np.full(len(rtt_ms), usual), "Assumed", f"{usual:.4g} ms ({why}), as an end has no position")
    return rtt_ms.round(RTT_DECIMALS)


def _times_ms(edges: Grid, name: str, count: int, unit: str | None) -> Floats:
    (batch,) = edges.batches()
    values, stated = _column(edges, name, count), edges.factors.get(name)
    bare = np.array([ROUND_TRIP.split_cell(cell)[1] is None for cell in batch.texts(name)])
    label = f"{edges.label}: the edges' attribute {quoted(edges.heading(name))}"
    factor = time_factor(label, stated, unit, values[bare])
    return values if stated else np.where(bare, values * factor, values)


def _distances(edges: Grid, straight_km: Floats) -> Iterator[tuple[Floats, str]]:
    """Lengths in km, the best first. Where the file names no unit for its own, the map shows which it is."""
    if "length" in edges:
        lengths, what = _column(edges, "length", len(straight_km)), quoted(edges.heading("length"))
        if "length" in edges.factors:
            yield lengths, what
        elif not (lengths * straight_km > 0).any():
            yield lengths, f"{what}, taken to be in km"
        elif factor := _length_factor(lengths, straight_km):
            yield factor * lengths, f"{what}, which fits the map as {'km' if factor == 1 else 'metres'}"
    yield straight_km, "the great circle between its ends"


def _links(ends: Indices, rtt_ms: Floats, directed: bool, account: Account) -> Links:
    """The fastest of any parallel edges, and no loop."""
    loops = ends[:, 0] == ends[:, 1]
    account.drop("loops", int(loops.sum()), f"{counted(int(loops.sum()), 'edge')} from a node to itself")
    order = np.flatnonzero(~loops)[np.argsort(rtt_ms[~loops], kind="stable")]
    pairs, first = np.unique(ends[order] if directed else np.sort(ends[order]), axis=0, return_index=True)
    if parallel := len(order) - len(pairs):
        account.note("Merged", f"{counted(parallel, 'parallel edge')} into the fastest between the same ends")
    rtt_ms = rtt_ms[order][first]
    return Links(pairs[:, 0], pairs[:, 1], rtt_ms) if directed else Links.both_ways(pairs, rtt_ms)


def _demand(graph: Graph, place: dict[str, int], account: Account) -> Floats | None:
    """What each node sends, by the graph's matrix of demands, if it has one."""
    flows: dict[tuple[int, int], float] = {}
    listed = list(_flows(graph))
    if not any(str(end) in place for *ends, _ in listed for end in ends):
        place = _by_label(graph) or place
    for one, other, amount in listed:
        where = f"{graph.label}: the demand from {quoted(str(one))} to {quoted(str(other))}"
        if str(one) not in place or str(other) not in place:
            raise InputError(f"{where} names something that is not a node; correct it, or add the node")
        value = math.nan if "," in str(amount) else numbers.parse(str(amount))
        if not 0 <= value < 1e100:
            raise InputError(f"{where} is {quoted(str(amount))}; give a number of 0 or more")
        pair = place[str(one)], place[str(other)]
        flows[pair] = flows.get(pair, 0) + value
    if not any(flows.values()):
        return None
    # SNDlib lists the demand between two nodes of an undirected network once, under either of them.
    shared = not graph.directed and not any(pair[::-1] in flows for pair in flows if pair[0] != pair[1])
    demand = np.zeros(len(place))
    for pair, amount in flows.items():
        demand[list(pair[: 1 + shared])] += amount
    share = "its demands, each counted at both ends" if shared else "the demands that start at it"
    account.note("Read", f"{counted(len(flows), 'demand')} between nodes", demands=len(flows))
    account.note("Assumed", f"a site's requests are in proportion to {share}, as they have no unit")
    return demand


def _by_label(graph: Graph) -> dict[str, int] | None:
    """The place of each node by its label or name, if those tell them all apart."""
    labels = (values.get("label", values.get("name", key)) for key, values in graph.nodes.items())
    place = {str(label): k for k, label in enumerate(labels)}
    return place if len(place) == len(graph.nodes) else None


def _flows(graph: Graph) -> Iterator[tuple[Any, Any, Any]]:
    demands = graph.attributes.get("demands") or {}
    if isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values()):
        yield from ((one, other, amount) for one, row in demands.items() for other, amount in row.items())
        return
    for number, flow in enumerate(demands if isinstance(demands, list) else [demands], 1):
        match flow:
            case {"source": one, "target": other}:
                yield one, other, next((flow[k] for k in _AMOUNTS if k in flow), None)
            case _:
                raise InputError(
                    f'{graph.label} demand {number}: it has no "source" and "target"; give "demands" as '
                    '{"a": {"b": 2}}, or as a list of objects with a source, a target and a value'
                )
