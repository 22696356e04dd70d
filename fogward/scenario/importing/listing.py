"""Reading a site list, a table or JSON, whose columns go by their usual names or by the user's."""

import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fognode.model.site import MAX_RATE
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.download import list_text
from fogward.scenario.importing.locators import (
    LAT_WORDS,
    LON_WORDS,
    Locator,
    choose,
    names_both_axes,
    one_column,
    two_columns,
)
from fogward.scenario.importing.own_values import OWN_COLUMNS, note_units, own_values, warn_of_unclear
from fogward.scenario.tables import numbers
from fogward.scenario.tables.documents import Expected
from fogward.scenario.tables.grid import Batch, Grid
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.layout import Layout, find_layout
from fogward.scenario.tables.records import JSON_OPENINGS, json_records
from fogward.scenario.tables.table import Table
from fogward.scenario.tables.text import Text, quoted
from fogward.scenario.tables.units import RATE
from protocol.errors import InputError
from protocol.solver.arrays import Flags, Floats, Indices

MAX_LIST_BYTES = 512 << 20
MAX_LIST_ROWS = 5_000_000

# The first three only find the header row, and complete a pair of which the user names one.
_USUAL_NAMES = {
    "lat": "latitude y northing breitengrad",
    "lon": "longitude x easting längengrad",
    "position": "",
    "id": "site_id code_site site_code station_id bs_id tower_id node_id sup_id opref id_stacji site "
    "site_name name cell_id cell nom ref call_sign stop_id feature_id object_id fid",
    "operator": "operators operateur operador operadora betreiber carrier provider licensee mno network "
    "adm_lb_nom nom_op nazwa_operatora mnc net",
    "area": "",
}
_DEMAND = Column(
    "demand",
    "requests per second, such as 120",
    numeric=True,
    headers=("demand", "arrival_rate", "requests_per_second", "requests_per_minute", "requests_per_hour"),
    quantity=RATE,
)
_GEOJSON = Expected("GeoJSON", "a FeatureCollection of points, or a JSON list with an object for each site")
_WORDS = {
    "lat": LAT_WORDS,
    "lon": LON_WORDS,
    "position": ("location", "coordinates", "coordonnees", "geo", "geom", "geometry", "wkt"),
    "operator": ("operator", "licensee", "licencee"),
}
_TEXTS = ("id", "operator", "area")
# OpenCelliD's files of one country may come without their header.
_OPENCELLID_ROW = re.compile(r"(GSM|UMTS|LTE|NR|CDMA|NBIOT)(,-?[\d.]*){13}(\s|$)")
_OPENCELLID = "radio,mcc,net,area,cell,unit,lon,lat,range,samples,changeable,created,updated,averageSignal"


@dataclass(frozen=True)
class Listing:
    """The rows of a site list. An unreadable coordinate is NaN; `place` is each row's line or feature."""

    label: str
    unit: str
    place: Indices
    lat: Floats
    lon: Floats
    texts: dict[str, Any]  # object arrays, for those of id, operator and area that the list has
    values: dict[str, Floats]  # likewise for demand and the fields of a site, with NaN for an empty cell
    row: Indices  # the place of each among the rows as they were read

    def __len__(self) -> int:
        return len(self.place)

    def only(self, kept: Flags) -> "Listing":
        return replace(
            self,
            place=self.place[kept],
            lat=self.lat[kept],
            lon=self.lon[kept],
            texts={name: values[kept] for name, values in self.texts.items()},
            values={name: values[kept] for name, values in self.values.items()},
            row=self.row[kept],
        )

    def where(self, rows: Flags) -> str:
        """The first few of `rows`, as "lines 4, 9, 12 and more"."""
        return _first_few(self.unit, self.place[rows][:6].tolist())


@dataclass(frozen=True)
class Reading:
    """How to read a list. `named` gives the header of any role that the user has named.

    With `own_values`, its capacities and round trips are read too. With `hosts`, it needs no positions.
    `watch` is shown the positions as they are read, so that it can stop a list that is too long.
    """

    named: Mapping[str, str]
    own_values: bool = False
    hosts: bool = False
    watch: Callable[[str, Floats], None] | None = None


def read_listing(path: Path, reading: Reading, account: Account) -> Listing:
    """Read a list, perhaps packed."""
    columns = list_columns(reading.named, own_values=reading.own_values)
    table = _table(list_text(path, columns, MAX_LIST_BYTES), columns)
    return listing_of(table, table.label.replace(str(path), path.name, 1), reading, account)


def listing_of(table: Grid, name: str, reading: Reading, account: Account) -> Listing:
    """The rows of `table`, which has the `list_columns` and which the account calls `name`."""
    label, header, places, named = table.label, table.header, table.places, reading.named
    if lacking := named.keys() - places.keys():
        role = min(lacking)
        flag = f"--{role.replace('_', '-')}-column"
        raise InputError(f"{label} has no column {quoted(named[role])} for {flag}; {_offer(header)}")
    batches = table.batches()
    if (first := next(batches, None)) is None:
        _note_skipped(table, 0, account)
        raise InputError(f"{label} lists no sites; give a header, and a row for each")
    locator = _locator(table, first, named, needed=not reading.hosts)
    if locator and "lat" in locator.places:
        table.numeric_places |= {*locator.places.values()}  # they too show what the decimal mark is

    lines, positions, parts = [], [], []
    texts: dict[str, list[str]] = {role: [] for role in _TEXTS if role in places}
    for batch in chain([first], batches):
        lines.append(np.array(batch.lines))
        positions.append(locator.read(batch.column) if locator else np.full((len(batch), 2), np.nan))
        if reading.watch:
            reading.watch(table.where(batch.lines[-1]), positions[-1])
        for role, cells in texts.items():
            cells.extend(batch.texts(role) if role == "id" else map(sys.intern, batch.texts(role)))
        parts.append(_demand(batch) | own_values(batch))
    lat, lon = np.concatenate(positions).T
    if locator and not reading.hosts and not np.isfinite(lat + lon).any():
        shown = (f"{quoted(header[k])} is {quoted(first.column(k)[0])}" for k in locator.places.values())
        raise InputError(
            f"{label}: no row has readable coordinates (at {table.unit} {first.lines[0]}, "
            f"{' and '.join(shown)}); give points in decimal degrees, such as 53.35 and -6.26, "
            "or name the right columns"
        )

    values = {role: np.concatenate([part[role] for part in parts]) for role in parts[0]}
    used = locator.places if locator and np.isfinite(lat + lon).any() else {}
    headers = {role: header[k] for role, k in (used | {r: places[r] for r in (*texts, *values)}).items()}
    found = ", ".join(f"{role} from {quoted(name)}" for role, name in headers.items())
    rows = len(lat) + _note_skipped(table, len(lat), account)
    noun = "node" if table.unit == "node" else "row"
    account.note("Read", f"{counted(rows, noun)} of {name}: {found}", rows=rows, columns=headers)
    note_units(table, account)
    account.warnings += table.warnings
    if reading.own_values:
        warn_of_unclear(table, account)
    arrays = {role: np.array(cells, object) for role, cells in texts.items()}
    return Listing(label, table.unit, np.concatenate(lines), lat, lon, arrays, values, np.arange(len(lat)))


def list_columns(named: Mapping[str, str], *, own_values: bool) -> list[Column]:
    """What to look for. A named column is sought under that header alone."""
    usual = [
        Column(role, headers=(role, *names.split()), words=_WORDS.get(role, ()))
        for role, names in _USUAL_NAMES.items()
    ]
    return [
        replace(column, headers=(named[column.name],), words=()) if column.name in named else column
        for column in (*usual, _DEMAND, *(OWN_COLUMNS if own_values else ()))
    ]


def _table(text: Text, columns: Sequence[Column]) -> Grid:
    opening = text.opening()
    if opening.startswith(JSON_OPENINGS):
        return json_records(text, columns, unit="feature", expected=_GEOJSON, max_rows=MAX_LIST_ROWS)
    layout: Layout | None = Layout(",", 0, _OPENCELLID.split(","))
    if not _OPENCELLID_ROW.match(opening):
        layout = find_layout(text, columns, names_both_axes)
    return Table(text, columns, max_rows=MAX_LIST_ROWS, layout=layout, skip_wide=True)


def _offer(header: Sequence[str]) -> str:
    return "its columns are " + (", ".join(map(quoted, header[:30])) or "none")


def _locator(table: Grid, first: Batch, named: Mapping[str, str], *, needed: bool) -> Locator | None:
    """The columns that the user named, or else the best for the `first` rows."""
    header, places, locator = table.header, table.places, None
    if named.keys() & {"lat", "lon"}:
        if "lat" in places and "lon" in places:
            lat, lon = places["lat"], places["lon"]
            locator = one_column(header, lat) if lat == lon else two_columns(header, lat, lon)
    elif "position" in named:
        locator = one_column(header, places["position"])
    else:
        featured = table.unit == "feature" and "geometry" in header
        locator = choose(header, first.column, header.index("geometry") if featured else None)
    if locator or not needed:
        return locator
    advice = "Name them with --lat-column and --lon-column, or a combined one with --position-column"
    if sum(np.isfinite(numbers.parse(cell)) for cell in header) > 1:
        advice = "That looks like a site, so add a header above it, with lat and lon in it"
    advice += ". If this is a matrix of round trips or a list of pings, give it after --latency"
    raise table.error(table.header_line, f"found no latitude and longitude; {_offer(header)}. {advice}")


def _note_skipped(table: Grid, kept: int, account: Account) -> int:
    """Count the rows whose cells cannot be told apart. If most are so, the fault is the whole file's."""
    if not isinstance(table, Table) or not table.wide_lines:
        return 0
    lines = sorted(table.wide_lines)
    if len(lines) > kept:
        raise table.too_wide(lines[0])
    sentence = (
        f"{counted(len(lines), 'row')} with more cells than the header ({_first_few(table.unit, lines)})"
    )
    account.drop("malformed", len(lines), sentence)
    return len(lines)


def _first_few(unit: str, places: Sequence[int]) -> str:
    listed = ", ".join(map(str, places[:5])) + (" and more" if len(places) > 5 else "")
    return f"{unit}{'s' if len(places) > 1 else ''} {listed}"


def _demand(batch: Batch) -> dict[str, Floats]:
    if "demand" not in batch.table:
        return {}
    rates = batch.numbers("demand")
    batch.refuse("demand", (rates < 0) | (rates > MAX_RATE))
    return {"demand": rates}
