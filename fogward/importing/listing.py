"""Reading a site list, CSV or JSON, whose columns go by their usual names or by the user's."""

import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from fognode.site import MAX_RATE
from fogward.importing.account import Account, counted
from fogward.importing.download import list_text
from fogward.importing.locators import LAT_WORDS, LON_WORDS, Locator, choose, one_column, two_columns
from fogward.importing.records import RecordBatch, Records
from fogward.tables import numbers
from fogward.tables.header import Column, locate
from fogward.tables.table import Batch, Table, quoted
from fogward.tables.text import Text
from protocol.arrays import Flags, Floats, Indices
from protocol.errors import InputError

MAX_LIST_BYTES = 512 << 20
MAX_LIST_ROWS = 5_000_000

_RATE_HINT = "requests per second, such as 120"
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
    "demand": "arrival_rate requests_per_second",
}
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
    demand: Floats | None

    def __len__(self) -> int:
        return len(self.place)

    def only(self, kept: Flags) -> "Listing":
        return replace(
            self,
            place=self.place[kept],
            lat=self.lat[kept],
            lon=self.lon[kept],
            texts={name: values[kept] for name, values in self.texts.items()},
            demand=None if self.demand is None else self.demand[kept],
        )

    def where(self, rows: Flags) -> str:
        """The first few of `rows`, as "lines 4, 9, 12 and more"."""
        return _first_few(self.unit, self.place[rows][:6].tolist())


def read_listing(path: Path, named: Mapping[str, str], account: Account) -> Listing:
    """Read a list, perhaps packed. `named` gives the header of any role that the user has named."""
    text, columns = list_text(path, MAX_LIST_BYTES), _columns(named)
    table = _table(text, columns)
    label, header = table.label, table.header
    places = {role: found[0] for role, found in locate(columns, header).items()}
    if lacking := named.keys() - places.keys():
        role = min(lacking)
        raise InputError(f"{label} has no column {quoted(named[role])} for --{role}-column; {_offer(header)}")
    batches: Iterator[Batch | RecordBatch] = table.batches()
    if (first := next(batches, None)) is None:
        _note_skipped(table, 0, account)
        raise InputError(f"{path} lists no sites; give a header, and a row for each")
    locator = _locator(table, first, named, places)

    lines, positions, demand = [], [], []
    texts: dict[str, list[str]] = {role: [] for role in _TEXTS if role in places}
    for batch in chain([first], batches):
        lines.append(np.array(batch.lines))
        positions.append(locator.read(batch.column))
        for role, values in texts.items():
            cells = batch.column(places[role])
            values.extend(cells if role == "id" else map(sys.intern, cells))
        if "demand" in places:
            demand.append(_rates(label, batch, places["demand"]))
    lat, lon = np.concatenate(positions).T
    unit = "line" if isinstance(table, Table) else "feature"
    if not np.isfinite(lat + lon).any():
        shown = (f"{quoted(header[k])} is {quoted(first.column(k)[0])}" for k in locator.places.values())
        raise InputError(
            f"{label}: no row has readable coordinates (at {unit} {first.lines[0]}, {' and '.join(shown)}); "
            "give points in decimal degrees, such as 53.35 and -6.26, or name the right columns"
        )

    account.warnings += table.warnings if isinstance(table, Table) else filter(None, [text.warning])
    used = locator.places | {role: places[role] for role in (*_TEXTS, "demand") if role in places}
    headers = {role: header[place] for role, place in used.items()}
    found = ", ".join(f"{role} from {quoted(name)}" for role, name in headers.items())
    rows = len(lat) + _note_skipped(table, len(lat), account)
    name = label.replace(str(path), path.name, 1)
    account.note("Read", f"{counted(rows, 'row')} of {name}: {found}", rows=rows, columns=headers)
    arrays = {role: np.array(values, object) for role, values in texts.items()}
    rates = np.concatenate(demand) if demand else None
    return Listing(label, unit, np.concatenate(lines), lat, lon, arrays, rates)


def _columns(named: Mapping[str, str]) -> list[Column]:
    """What to look for. A named column is sought under that header alone."""
    return [
        Column(role, _RATE_HINT, numeric=role == "demand", headers=(named[role],))
        if role in named
        else Column(role, _RATE_HINT, False, role == "demand", (role, *usual.split()), _WORDS.get(role, ()))
        for role, usual in _USUAL_NAMES.items()
    ]


def _table(text: Text, columns: Sequence[Column]) -> Table | Records:
    opening = text.opening()
    if opening.startswith(("{", "[", "\x1e")):
        return Records(text, max_rows=MAX_LIST_ROWS)
    header = _OPENCELLID.split(",") if _OPENCELLID_ROW.match(opening) else None
    return Table(text, columns, max_rows=MAX_LIST_ROWS, header=header, skip_wide=True)


def _offer(header: Sequence[str]) -> str:
    return "its columns are " + (", ".join(map(quoted, header[:30])) or "none")


def _locator(
    table: Table | Records, first: Batch | RecordBatch, named: Mapping[str, str], places: Mapping[str, int]
) -> Locator:
    """The columns that the user named, or else the best for the `first` rows."""
    header, locator = table.header, None
    if named.keys() & {"lat", "lon"}:
        if "lat" in places and "lon" in places:
            lat, lon = places["lat"], places["lon"]
            locator = one_column(header, lat) if lat == lon else two_columns(header, lat, lon)
    elif "position" in named:
        locator = one_column(header, places["position"])
    else:
        featured = isinstance(table, Records) and "geometry" in header
        locator = choose(header, first.column, header.index("geometry") if featured else None)
    if locator:
        return locator
    advice = "Name them with --lat-column and --lon-column, or a combined one with --position-column"
    if sum(np.isfinite(numbers.parse(cell)) for cell in header) > 1:
        advice = "That looks like a site, so add a header above it, with lat and lon in it"
    where = f" line {table.header_line}" if isinstance(table, Table) else ""
    raise InputError(f"{table.label}{where}: found no latitude and longitude; {_offer(header)}. {advice}")


def _note_skipped(table: Table | Records, kept: int, account: Account) -> int:
    """Count the rows whose cells cannot be told apart. If most are so, the fault is the whole file's."""
    if not isinstance(table, Table) or not table.wide_lines:
        return 0
    lines = sorted(table.wide_lines)
    if len(lines) > kept:
        raise table.too_wide(lines[0])
    sentence = f"{counted(len(lines), 'row')} with more cells than the header ({_first_few('line', lines)})"
    account.drop("malformed", len(lines), sentence)
    return len(lines)


def _first_few(unit: str, places: Sequence[int]) -> str:
    listed = ", ".join(map(str, places[:5])) + (" and more" if len(places) > 5 else "")
    return f"{unit}{'s' if len(places) > 1 else ''} {listed}"


def _rates(label: str, batch: Batch | RecordBatch, place: int) -> Floats:
    if isinstance(batch, Batch):
        rates = batch.numbers("demand")
        batch.refuse("demand", (rates < 0) | (rates > MAX_RATE))
        return rates
    cells = batch.column(place)
    rates = np.array([np.nan if "," in cell else numbers.parse(cell) for cell in cells])
    for line, cell, rate in zip(batch.lines, cells, rates, strict=True):
        if cell and not 0 <= rate <= MAX_RATE:
            key = quoted(batch.header[place])
            raise InputError(f"{label} feature {line}: {key} is {quoted(cell)}; give {_RATE_HINT}")
    return rates
