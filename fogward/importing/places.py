"""From the rows of a list to its sites: filtered, merged and named."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fogward.importing.account import Account, counted
from fogward.importing.listing import Listing, read_listing
from fogward.importing.plausibility import possible_rows, without_outliers
from fogward.importing.projection import to_wgs84
from fogward.scenario.geography import chord_m, distance_m, middle, place_name, swapped, to_points
from fogward.tables.table import quoted
from protocol.arrays import Flags, Floats, Indices, sum_by
from protocol.errors import InputError
from protocol.names import MAX_NAME_LENGTH, name_fault

_SAME_PLACE_DECIMALS = 7  # a centimetre: less than that is the noise of a conversion
_FAR_M = 50_000.0
_UNFIT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+")


@dataclass(frozen=True)
class Selection:
    """Which columns and rows of a list to use. `box` is south, west, north, east; `near` is lat, lon."""

    columns: Mapping[str, str] = field(default_factory=dict)
    swap: bool = False
    crs: str | None = None
    operators: Sequence[str] = ()
    box: tuple[float, ...] | None = None
    near: tuple[float, ...] | None = None
    count: int | None = None
    merge_within_m: float = 0.0
    drop_outliers: bool = False


@dataclass(frozen=True)
class Places:
    """Sites with distinct ids, and their areas and demand if the list has those."""

    ids: list[str]
    lat: Floats
    lon: Floats
    areas: list[str] | None = None
    demand: Floats | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def points(self) -> Floats:
        return to_points(self.lat, self.lon)

    def only(self, kept: Indices) -> "Places":
        areas = self.areas and [self.areas[k] for k in kept]
        demand = None if self.demand is None else self.demand[kept]
        return Places([self.ids[k] for k in kept], self.lat[kept], self.lon[kept], areas, demand)


def read_places(path: Path, selection: Selection, account: Account) -> Places:
    """The sites of a list that `selection` asks for, in the list's order."""
    listing = read_listing(path, selection.columns, account)
    if selection.swap:
        listing = replace(listing, lat=listing.lon, lon=listing.lat)
    if selection.crs:
        lat, lon = to_wgs84(listing.lat, listing.lon, selection.crs)
        listing = replace(listing, lat=lat, lon=lon)
    listing = possible_rows(listing, account)
    if selection.operators:
        listing = _keep(
            listing, _operated_by(listing, selection.operators), "operator", "of other operators", account
        )
    if selection.box:
        listing = _keep(listing, _inside(listing, selection.box), "box", "outside the box", account)
    if selection.count is None or selection.drop_outliers:
        listing = without_outliers(listing, account, drop=selection.drop_outliers)
    places = _merge(listing, selection.merge_within_m, account)
    return places if selection.count is None else _nearest(places, selection.near, selection.count, account)


def _keep(listing: Listing, kept: Flags, cause: str, phrase: str, account: Account) -> Listing:
    count = len(listing) - int(kept.sum())
    account.drop(cause, count, f"{counted(count, 'row')} {phrase}")
    return listing.only(kept)


def _operated_by(listing: Listing, operators: Sequence[str]) -> Flags:
    if "operator" not in listing.texts:
        raise InputError(f"{listing.label} has no operator column; name it with --operator-column")
    cells = listing.texts["operator"]
    names = {cell: {cell, *map(str.strip, re.split("[|;,]", cell))} - {""} for cell in set(cells)}
    known = {name.casefold(): name for name in sorted(set().union(*names.values()))}
    wanted = {operator.strip().casefold() for operator in operators}
    if unknown := wanted - known.keys():
        offer = ", ".join(map(quoted, list(known.values())[:20])) or "none"
        raise InputError(f"{listing.label} has no operator {quoted(min(unknown))}; it has {offer}")
    matching = {cell for cell, own in names.items() if wanted & set(map(str.casefold, own))}
    return np.array([cell in matching for cell in cells])


def _inside(listing: Listing, box: tuple[float, ...]) -> Flags:
    south, west, north, east = box

    def within(lat: Floats, lon: Floats) -> Flags:
        across = (lon >= west) & (lon <= east) if west <= east else (lon >= west) | (lon <= east)
        return (lat >= south) & (lat <= north) & across

    inside = within(listing.lat, listing.lon)
    if not inside.any():
        advice = "give it as south,west,north,east"
        if within(listing.lon, listing.lat).any():
            advice = (
                f"latitude and longitude look swapped, so {advice}, or add --swap if the list is at fault"
            )
        around = place_name(middle(to_points(listing.lat, listing.lon)))
        raise InputError(f"no site is inside --bbox, as they lie around {around}; {advice}")
    return inside


def _merge(listing: Listing, within_m: float, account: Account) -> Places:
    """One site for each position, with the place and name of its first row and the demand of all."""
    position = listing.lat.round(_SAME_PLACE_DECIMALS) + 1j * listing.lon.round(_SAME_PLACE_DECIMALS)
    _, first, group = np.unique(position, return_index=True, return_inverse=True)
    leader = first[group]
    if within_m:
        distinct = np.sort(first)
        gathered = _gather(to_points(listing.lat[distinct], listing.lon[distinct]), within_m)
        leader = distinct[gathered][np.searchsorted(distinct, leader)]
    rows, site = np.unique(leader, return_inverse=True)
    account.figures["merged"] = len(listing) - len(rows)
    if len(rows) < len(listing):
        rule = f"within {within_m:g} m" if within_m else "at the same position"
        account.note(
            "Merged", f"{len(listing):,} rows into {counted(len(rows), 'site')}, joining those {rule}"
        )
    demand = None
    if listing.demand is not None:
        if (empty := np.isnan(listing.demand)).any():
            account.note("Assumed", f"no demand where the cell is empty ({listing.where(empty)})")
        demand = sum_by(site, np.nan_to_num(listing.demand), len(rows))
    given = listing.texts["id"][rows] if "id" in listing.texts else [""] * len(rows)
    areas = [_printable(area) for area in listing.texts["area"][rows]] if "area" in listing.texts else None
    return Places(_distinct_ids(list(given), account), listing.lat[rows], listing.lon[rows], areas, demand)


def _gather(points: Floats, within_m: float) -> Indices:
    """For each point, the earliest leader within reach: unlike clusters, these cannot chain."""
    tree, leader, reach = KDTree(points), np.full(len(points), -1), chord_m(within_m)
    for k, point in enumerate(points):
        if leader[k] < 0:
            near = np.array(tree.query_ball_point(point, reach))
            leader[near[leader[near] < 0]] = k
    return leader


def _printable(text: str) -> str:
    return _UNFIT.sub(" ", text).strip(" \u200b\ufeff").strip()


def _distinct_ids(given: list[str], account: Account) -> list[str]:
    """The list's own ids wherever they will do."""
    reserved = {unicodedata.normalize("NFC", name) for name in given}
    used: set[str] = set()
    copies: Counter[str] = Counter()
    ids = []
    for number, name in enumerate(given, 1):
        if name_fault(name) or name != _printable(name) or unicodedata.normalize("NFC", name) in used:
            stem = _printable(_printable(name)[: MAX_NAME_LENGTH - 10]) or f"site-{number}"
            name = stem
            while (key := unicodedata.normalize("NFC", name)) in used or key in reserved:
                copies[stem] += 1
                name = f"{stem}-{copies[stem] + 1}"
        used.add(unicodedata.normalize("NFC", name))
        ids.append(name)
    if changed := [new for new, old in zip(ids, given, strict=True) if new != old]:
        account.note(
            "Assumed",
            f"new ids, such as {quoted(changed[0])}, for {counted(len(changed), 'site')} "
            "whose own was absent, repeated or unfit",
        )
    return ids


def _nearest(places: Places, near: tuple[float, ...] | None, count: int, account: Account) -> Places:
    points = places.points
    centre = to_points(*np.array(near)) if near else middle(points)
    distance = distance_m(points, centre)
    if distance.min() > _FAR_M:
        exchanged = distance_m(points, swapped(centre)).min() <= _FAR_M
        account.warnings.append(
            f"the nearest site is {distance.min() / 1000:,.0f} km from --near"
            + ("; latitude and longitude look swapped, there or in the list" if exchanged else "")
        )
    kept = np.sort(np.argsort(distance, kind="stable")[:count])
    left = len(places) - len(kept)
    reach = f"over {distance[kept].max() / 1000:,.1f} km from {place_name(centre)}"
    account.drop("not_nearest", left, f"{counted(left, 'site')} beyond the nearest {count:,}, {reach}")
    return places.only(kept)
