"""A scenario's links from measured round trips: a matrix, or a list of pings."""

import unicodedata
from itertools import islice
from pathlib import Path

import numpy as np

from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.naming import distinct_ids
from fogward.scenario.importing.places import Places
from fogward.scenario.links import MAX_LINK_ROWS
from fogward.scenario.model import Links
from fogward.scenario.round_trips import RTT_DECIMALS, RoundTrips
from fogward.scenario.tables.documents import Expected
from fogward.scenario.tables.grid import Batch, Grid
from fogward.scenario.tables.header import Column, locate, spelling
from fogward.scenario.tables.layout import MAX_TITLE_ROWS, Layout
from fogward.scenario.tables.matrix import is_gap, is_time, likeness, read_matrix
from fogward.scenario.tables.records import JSON_OPENINGS, json_records
from fogward.scenario.tables.rows import rows_of, separator_of
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import Text, file_source, quoted
from fogward.scenario.tables.units import ROUND_TRIP
from fogward.scenario.tables.workbook import table_text
from protocol.errors import InputError
from protocol.names import MAX_NODES
from protocol.solver.arrays import Flags, Floats, Indices

UNITS = {"ms": 1.0, "s": 1000.0, "us": 0.001}
_BOTH = ("source", "target")
_ENDS = (
    "source src from origin source_id src_id source_host src_host from_site host_a site_a node_a host1 node1",
    "target dst dest destination to target_id dst_id target_host dst_host to_site host_b site_b node_b host2 "
    "node2",
)
_TIMES = (
    "rtt round_trip round_trip_time median_rtt rtt_median avg_rtt rtt_avg mean_rtt rtt_mean latency "
    "avg_latency latency_avg ping avg_ping ping_avg median avg average mean ms min_rtt rtt_min min time"
)
_COLUMNS = (
    Column("source", "the name of a host", required=True, headers=tuple(_ENDS[0].split())),
    Column("target", "the name of a host", required=True, headers=tuple(_ENDS[1].split())),
    Column(
        "rtt", "a round trip, such as 20", True, True, tuple(_TIMES.split()), quantity=ROUND_TRIP, ranked=True
    ),
    Column("unit", headers=("unit", "units")),
)
_PINGS = Expected("JSON", "a list of objects, each with a source, a target and an rtt_ms")


def read_latency(path: Path, unit: str | None, ids: set[str], account: Account) -> RoundTrips:
    """The round trips in a file. `unit` is the user's word for their unit, and `ids` the hosts to expect."""
    text = table_text(file_source(path), _COLUMNS)
    if table := _ping_table(text):
        trips, kind = _of_pings(table, unit, account), "a list of pings"
    else:
        matrix, label = read_matrix(text, ids), text.source.label
        account.warnings += matrix.warnings
        factor = time_factor(label, matrix.factor, unit, matrix.values[~matrix.in_ms])
        trips, kind = RoundTrips.of_matrix(label, matrix, factor), "a matrix"
        if gaps := trips.hosts * (trips.hosts - 1) - len(trips.links):
            zeros = f", {trips.zeros:,} of them written as 0" if trips.zeros else ""
            account.drop("gaps", gaps, f"{counted(gaps, 'gap')}{zeros}: no link goes that way")
    rtt_ms = trips.links.rtt_ms
    if not len(rtt_ms):
        raise InputError(f"{trips.label} has no round trip between two different hosts; give at least one")
    account.note(
        "Read",
        f"{kind} among {counted(trips.hosts, 'host')} in {path.name}: round trips of {rtt_ms.min():g} to "
        f"{rtt_ms.max():g} ms, with a median of {np.median(rtt_ms):g}",
        hosts=trips.hosts,
    )
    if trips.mirrored:
        pairs = counted(trips.mirrored, "pair")
        account.note("Assumed", f"the same round trip both ways, for {pairs} measured only one way")
    return trips


def time_factor(label: str, stated: float | None, unit: str | None, bare: Floats) -> float:
    """What turns the `bare` values into milliseconds: the file's own unit, or else the user's."""
    if stated and unit and stated != UNITS[unit]:
        raise InputError(
            f"{label} states another unit than --latency-unit {unit}; leave that out, or correct the file"
        )
    if stated or unit or not (bare > 0).any():
        return stated or UNITS[unit or "ms"]
    median = float(np.median(bare[bare > 0]))
    raise InputError(
        f"{label} does not say what unit its times have, and their median of {median:g} may be "
        f"{median:g} ms or {median:g} s; add --latency-unit ms or --latency-unit s (or us, for microseconds)"
    )


def hosts_as_places(trips: RoundTrips, account: Account) -> Places:
    """A site for each host, where there is no list."""
    if trips.names is None:
        account.note("Assumed", f"the ids site-1 to site-{trips.hosts}, in the order of the rows")
    ids = distinct_ids(trips.names or [f"site-{k + 1}" for k in range(trips.hosts)], account)
    return Places(ids, np.full(trips.hosts, np.nan), np.full(trips.hosts, np.nan))


def joined(trips: RoundTrips, places: Places, listed_rows: int, account: Account) -> Links:
    """The links among `places`, which are what is left of a list of `listed_rows`."""
    site = np.full(trips.hosts, -1)
    if trips.names is not None:
        site = _by_name(trips.names, places.ids)
    numbered = trips.names in [[str(k + start) for k in range(trips.hosts)] for start in (0, 1)]
    if trips.names is None or (numbered and site.max() < 0):
        if trips.hosts != listed_rows or places.row is None or "malformed" in account.dropped:
            raise InputError(
                f"{trips.label} has {trips.hosts:,} hosts with no names, and the list has {listed_rows:,} "
                "rows; give them the same rows in the same order, or put the ids along the matrix"
            )
        site[places.row] = np.arange(len(places))
        account.note("Assumed", "the hosts, which have no names, are in the order of the list")
    elif site.max() < 0:
        raise InputError(
            f"{trips.label} names hosts such as {quoted(trips.names[0])}, and the list has none of them: its "
            f"ids are such as {quoted(places.ids[0])}; name its column of host names with --id-column"
        )
    elif unlisted := [name for name, k in zip(trips.names, site, strict=True) if k < 0]:
        sentence = f"{counted(len(unlisted), 'host')} not among the sites, such as {quoted(unlisted[0])}"
        account.drop("unlisted", len(unlisted), sentence)
        if len(places) == listed_rows:
            account.warnings.append(f"{trips.label} has {sentence}; their round trips are not used")
    if unmeasured := sorted(set(range(len(places))) - set(site.tolist())):
        account.warnings.append(
            f"{trips.label} has no round trips for {counted(len(unmeasured), 'site')}, such as "
            f"{quoted(places.ids[unmeasured[0]])}; they are kept, with no links"
        )
    return trips.among(site)


def _by_name(names: list[str], ids: list[str]) -> Indices:
    """The site of each host, or -1. Letter case is overlooked where no host has the id as it stands."""
    exact, taken = {name: k for k, name in enumerate(ids)}, set(names)
    alike = {likeness(name): k for k, name in enumerate(ids) if name not in taken}
    return np.array([exact[name] if name in exact else alike.pop(likeness(name), -1) for name in names])


def _ping_table(text: Text) -> Grid | None:
    """The file as a list of pings, or None if it is not one."""
    if text.opening().startswith(JSON_OPENINGS):
        return json_records(text, _COLUMNS, unit="record", expected=_PINGS, max_rows=MAX_LINK_ROWS)
    separator = separator_of(text)
    rows = list(islice(rows_of(text, separator), MAX_TITLE_ROWS + 1))
    for line, cells in rows:
        if len(locate(_COLUMNS[:2], cells)) == 2:
            return Table(text, _COLUMNS, max_rows=MAX_LINK_ROWS, layout=Layout(separator, line, cells))
    data = [(line, cells) for line, cells in rows if len(cells) > 2 and is_time(cells[2])]
    others = [cells for _, cells in rows if len(cells) < 3 and all(map(is_time, cells))]
    if not data or others or any(len(cells) != 3 or not all(cells) for _, cells in data):
        return None
    named = all(not is_time(cells[1]) and not is_gap(cells[1]) for _, cells in data)
    zero_diagonal = len(data) > 1 and not any(cell.strip("0.,") for cell in (data[-1][1][2], data[-2][1][1]))
    numbered = all((cells[0] + cells[1]).isdigit() and cells[0] != cells[1] for _, cells in data)
    if not (named or len(data) > 4 or (numbered and not zero_diagonal)):
        return None
    above = [cells for line, cells in rows if line < data[0][0] and len(cells) == 3 and not is_gap(cells[2])]
    factor = ROUND_TRIP.split(above[-1][2])[1] if above else None
    header = ["source", "target", next((f"rtt_{name}" for name in UNITS if UNITS[name] == factor), "rtt")]
    return Table(text, _COLUMNS, max_rows=MAX_LINK_ROWS, layout=Layout(separator, data[0][0] - 1, header))


def _of_pings(table: Grid, unit: str | None, account: Account) -> RoundTrips:
    """The median of the pings in each direction. A direction that was never tried is like the other."""
    hosts: dict[str, int] = {}
    parts = []
    for batch in table.batches():
        for end in _BOTH:
            batch.refuse(end, np.array([not cell for cell in batch.texts(end)]))
        names = ([unicodedata.normalize("NFC", name) for name in batch.texts(end)] for end in _BOTH)
        both = zip(*names, strict=True)
        ends = np.array([[hosts.setdefault(name, len(hosts)) for name in pair] for pair in both])
        if len(hosts) > MAX_NODES:
            raise table.error(batch.lines[-1], f"there are more than {MAX_NODES:,} hosts; cut the list down")
        parts.append((ends[:, 0] * MAX_NODES + ends[:, 1], *_times(batch)))
    if not parts:
        raise InputError(f"{table.label} has no pings below its header; add a row for each")
    pair, times, in_ms = map(np.concatenate, zip(*parts, strict=True))
    account.warnings += table.warnings
    account.note("Read", f"the round trips are the column {quoted(table.heading('rtt'))}")
    unused = [cell for place, cell in enumerate(table.header) if cell and place not in table.places.values()]
    if unused and spelling(table.heading("rtt")) == "time" and not in_ms.any():
        account.warnings.append(
            f"{table.label}: {quoted(table.heading('rtt'))} was read as the round trip, and not "
            f"{quoted(unused[-1])}; if it says when a ping was sent, head the column of round trips rtt"
        )
    spelt: dict[str, str] = {}
    if twin := next((name for name in hosts if spelt.setdefault(likeness(name), name) != name), None):
        account.warnings.append(
            f"{table.label}: {quoted(spelt[likeness(twin)])} and {quoted(twin)} were read as two hosts; "
            "if they are one, spell it one way"
        )
    stated = table.factors.get("rtt")
    factor = time_factor(table.label, stated, unit, times[~in_ms])
    times = np.where(in_ms | bool(stated), times, times * factor)
    apart = pair // MAX_NODES != pair % MAX_NODES
    answered = apart & (times > 0)
    lost = int((apart & ~answered).sum())
    account.drop("gaps", lost, f"{counted(lost, 'ping')} with no time, or a time of 0")
    measured, rtt_ms = _medians(pair[answered], times[answered])
    if len(measured) < answered.sum():
        account.note("Merged", f"{int(answered.sum()):,} pings into the medians of {len(measured):,} paths")
    back = measured % MAX_NODES * MAX_NODES + measured // MAX_NODES
    untried = ~np.isin(back, pair)
    every, rtt_ms = np.concatenate([measured, back[untried]]), np.concatenate([rtt_ms, rtt_ms[untried]])
    order = np.argsort(every)
    links = Links(every[order] // MAX_NODES, every[order] % MAX_NODES, rtt_ms[order].round(RTT_DECIMALS))
    if len(links) > MAX_LINK_ROWS:
        raise InputError(f"{table.label} makes more than {MAX_LINK_ROWS:,} one-way links; cut it down")
    return RoundTrips(table.label, list(hosts), len(hosts), links, int(untried.sum()))


def _times(batch: Batch) -> tuple[Floats, Flags]:
    """Each ping's time, or NaN if it was lost, and whether it has a unit of its own."""
    cells, times = batch.texts("rtt"), batch.numbers("rtt", lenient=True)
    lost = np.array([is_gap(cell) for cell in cells])
    batch.refuse("rtt", ~lost & ~((times >= 0) & (times < 1e100)))
    in_ms = np.array([cell[-1:].isalpha() and ROUND_TRIP.split_cell(cell)[1] is not None for cell in cells])
    if "unit" in batch.table and "rtt" not in batch.table.factors:
        factors = np.array([ROUND_TRIP.split(unit)[1] or 0 for unit in batch.texts("unit")])
        times, in_ms = np.where(in_ms | (factors == 0), times, times * factors), in_ms | (factors > 0)
    return np.where(lost, np.nan, times), in_ms


def _medians(keys: Indices, values: Floats) -> tuple[Indices, Floats]:
    order = np.lexsort((values, keys))
    distinct, first, count = np.unique(keys[order], return_index=True, return_counts=True)
    return distinct, (values[order][first + (count - 1) // 2] + values[order][first + count // 2]) / 2
