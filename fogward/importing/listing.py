"""Reading a site list, CSV or GeoJSON, whose columns go by their usual names or by the user's."""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from fognode.site import MAX_RATE
from fogward.importing.account import Account, counted
from fogward.importing.coordinates import column_degrees, geometry_position, position
from fogward.tables import numbers
from fogward.tables.header import Column, locate, words
from fogward.tables.table import Batch, Table, quoted
from fogward.tables.text import Text, examine, file_source
from protocol.arrays import Flags, Floats, Indices
from protocol.errors import InputError

MAX_LIST_BYTES = 512 << 20
MAX_LIST_ROWS = 5_000_000

_LAT_WORDS = ("lat", "latitude")
_LON_WORDS = ("lon", "long", "lng", "longitude")
_RATE_HINT = "requests per second, such as 120"
_USUAL_NAMES = {
    "lat": "latitude latitud latitudine breitengrad breite 纬度 緯度 широта",
    "lon": "longitude lng long longitud longitudine längengrad länge 经度 経度 долгота",
    "position": "lat_lon lat_lng lat_long lon_lat lng_lat geo_point_2d geo_point coordinates "
    "coordonnees coords geometry geom the_geom wkt geo_shape point geolocation location",
    "x": "easting eastings x_coord coord_x point_x",
    "y": "northing northings y_coord coord_y point_y",
    "id": "site_id code_site site_code station_id bs_id tower_id node_id site site_name name "
    "cell_id cell nom ref stop_id",
    "operator": "operators operateur operador betreiber carrier provider licensee mno network mnc net",
    "area": "",
    "demand": "arrival_rate requests_per_second",
}
_WORDS = {"lat": _LAT_WORDS, "lon": _LON_WORDS, "operator": ("operator",)}
_TEXTS = ("id", "operator", "area")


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
        places = self.place[rows]
        listed = ", ".join(map(str, places[:5])) + (" and more" if len(places) > 5 else "")
        return f"{self.unit}{'s' if len(places) > 1 else ''} {listed}"


def read_listing(path: Path, named: Mapping[str, str], account: Account) -> Listing:
    """Read a list, perhaps gzipped. `named` gives the header of any role that the user has named."""
    text = examine(file_source(path), max_bytes=MAX_LIST_BYTES)
    read = _read_geojson if text.opening().startswith(("{", "[", "\x1e")) else _read_csv
    listing, headers = read(text, named, account)
    if not len(listing):
        raise InputError(f"{path} lists no sites; give a file with a row for each")
    found = ", ".join(f"{role} from {quoted(header)}" for role, header in headers.items())
    sentence = f"{counted(len(listing), 'row')} of {path.name}" + (f": {found}" if found else "")
    account.note("Read", sentence, rows=len(listing), columns=headers)
    return listing


def _columns(named: Mapping[str, str]) -> list[Column]:
    """What to look for. A named column is sought under that header alone."""
    return [
        Column(role, _RATE_HINT, numeric=role == "demand", headers=(named[role],))
        if role in named
        else Column(role, _RATE_HINT, False, role == "demand", (role, *usual.split()), _WORDS.get(role, ()))
        for role, usual in _USUAL_NAMES.items()
    ]


def _check_named(
    label: str, named: Mapping[str, str], found: Mapping[str, Any], header: Sequence[str]
) -> None:
    if lacking := named.keys() - found.keys():
        role = min(lacking)
        raise InputError(f"{label} has no column {quoted(named[role])} for --{role}-column; {_offer(header)}")


def _offer(header: Sequence[str]) -> str:
    return "its columns are " + (", ".join(map(quoted, header[:30])) or "none")


def _position_roles(table: Table, named: Mapping[str, str]) -> tuple[str, ...]:
    """The one or two roles that give positions: the named ones, else the least ambiguous."""
    choices = [("lat", "lon"), ("position",), ("y", "x")]
    for roles in [roles for roles in choices if named.keys() & set(roles)] or choices:
        if all(role in table for role in roles):
            # One header with both words in it, such as "Lat/Long", is a combined column.
            return roles[: len({table.places[role] for role in roles})]
    raise table.error(
        table.header_line,
        f"found no latitude and longitude; {_offer(table.header)}. "
        "Name them with --lat-column and --lon-column, or a combined one with --position-column",
    )


def _read_csv(text: Text, named: Mapping[str, str], account: Account) -> tuple[Listing, dict[str, str]]:
    table = Table(text, _columns(named), max_rows=MAX_LIST_ROWS)
    _check_named(table.label, named, table.places, table.header)
    roles = _position_roles(table, named)
    header_words = words(table.header[table.places[roles[0]]])
    lon_first = next((word in _LON_WORDS for word in header_words if word in _LAT_WORDS + _LON_WORDS), False)
    lines, positions, demand = [np.zeros(0, np.intp)], [np.zeros((0, 2))], [np.zeros(0)]
    texts: dict[str, list[str]] = {role: [] for role in _TEXTS if role in table}
    for batch in table.batches():
        lines.append(np.array(batch.lines))
        if len(roles) == 2:
            positions.append(np.column_stack([column_degrees(batch.texts(role)) for role in roles]))
        else:
            positions.append(
                np.array([position(cell, lon_first=lon_first) for cell in batch.texts(roles[0])])
            )
        for role, values in texts.items():
            values.extend(batch.texts(role) if role == "id" else map(sys.intern, batch.texts(role)))
        if "demand" in table:
            demand.append(_rates(batch))
    account.warnings += table.warnings
    lat, lon = np.concatenate(positions).T
    rates = np.concatenate(demand) if "demand" in table else None
    arrays = {role: np.array(values, object) for role, values in texts.items()}
    shown = dict(zip(("lat", "lon") if len(roles) == 2 else ("position",), roles, strict=True))
    shown |= {role: role for role in (*_TEXTS, "demand") if role in table}
    headers = {name: table.header[table.places[role]] for name, role in shown.items()}
    return Listing(table.label, "line", np.concatenate(lines), lat, lon, arrays, rates), headers


def _rates(batch: Batch) -> Floats:
    rates = batch.numbers("demand")
    batch.refuse("demand", (rates < 0) | (rates > MAX_RATE))
    return rates


class _Feature(msgspec.Struct, gc=False):
    geometry: msgspec.Raw = msgspec.Raw(b"null")
    properties: msgspec.Raw = msgspec.Raw(b"null")
    id: str | int | float | None = None


class _Document(_Feature):
    type: str = ""
    features: list[_Feature] | None = None


def _features(text: Text) -> list[_Feature]:
    """The features of a collection, a lone feature, or a sequence of them with one a line."""
    with text.open() as stream:
        content = stream.read().replace("\x1e", "")
    try:
        documents = [msgspec.json.decode(content, type=_Document)]
    except msgspec.DecodeError as error:
        if "trailing" not in str(error):
            raise
        documents = msgspec.json.Decoder(_Document).decode_lines(content)
    if any(document.features is None and document.type != "Feature" for document in documents):
        raise msgspec.DecodeError("it has no features")
    return [feature for one in documents for feature in ([one] if one.features is None else one.features)]


def _read_geojson(text: Text, named: Mapping[str, str], account: Account) -> tuple[Listing, dict[str, str]]:
    label = text.source.label
    if roles := named.keys() & {"lat", "lon", "position"}:
        raise InputError(
            f"{label} is GeoJSON, whose geometry gives the positions; leave out --{min(roles)}-column"
        )
    properties = msgspec.json.Decoder(dict[str, Any] | None).decode
    try:
        features = _features(text)
        if len(features) > MAX_LIST_ROWS:
            raise InputError(f"{label} has more than {MAX_LIST_ROWS:,} features, the limit; split it")
        # Properties are decoded twice, and never all held: a list may have hundreds that are not used.
        keys = list({key: None for feature in features for key in properties(feature.properties) or ()})
        found = locate([c for c in _columns(named) if c.name in (*_TEXTS, "demand")], keys)
        _check_named(label, named, found, keys)
        headers = {role: keys[places[0]] for role, places in found.items()}
        cells: dict[str, list[str]] = {role: [] for role in headers}
        positions = np.zeros((len(features), 2))
        for k, feature in enumerate(features):
            positions[k] = geometry_position(msgspec.json.decode(feature.geometry))
            values = properties(feature.properties) or {}
            for role, key in headers.items():
                cells[role].append(_text(values.get(key)))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(
            f"{label} is not valid GeoJSON ({error}); give a FeatureCollection of points"
        ) from None
    if "id" not in cells and any(feature.id is not None for feature in features):
        cells["id"] = [_text(feature.id) for feature in features]
    account.warnings += filter(None, [text.warning])
    demand = _feature_rates(label, headers["demand"], cells.pop("demand")) if "demand" in cells else None
    texts = {role: np.array(values, object) for role, values in cells.items()}
    lat, lon = positions.T
    return Listing(label, "feature", np.arange(1, len(features) + 1), lat, lon, texts, demand), headers


def _text(value: Any) -> str:
    if isinstance(value, list):
        return "|".join(map(str, value))
    return "" if value is None else str(value).strip()


def _feature_rates(label: str, key: str, cells: list[str]) -> Floats:
    rates = np.array([np.nan if "," in cell else numbers.parse(cell) for cell in cells])
    for k, cell in enumerate(cells):
        if cell and not 0 <= rates[k] <= MAX_RATE:
            raise InputError(f"{label} feature {k + 1}: {quoted(key)} is {quoted(cell)}; give {_RATE_HINT}")
    return rates
