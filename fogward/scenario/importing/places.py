"""From the rows of a list to its sites: filtered, merged and named."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from fogward.scenario.geography import chord_m, distance_m, middle, place_name, swapped, to_points
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.listing import Listing, Reading, read_listing
from fogward.scenario.importing.naming import distinct_ids, printable
from fogward.scenario.importing.own_values import merged_values
from fogward.scenario.importing.plausibility import possible_rows, without_outliers
from fogward.scenario.importing.projection import to_wgs84
from fogward.scenario.tables.text import quoted
from protocol.errors import InputError
from protocol.names import MAX_NODES
from protocol.solver.arrays import Flags, Floats, Indices

_SAME_PLACE_DECIMALS = 7  # a centimetre: less than that is the noise of a conversion
_FAR_M = 50_000.0


@dataclass(frozen=True)
class Selection:
    """Which columns and rows of a list to use. `box` is south, west, north, east; `near` is lat, lon.

    With `own_values`, the list's capacities and round trips are read, for a scenario to be made of it.
    With `hosts`, links will name the rows, so each is a site whether or not it has a position of its own.
    """

    columns: Mapping[str, str] = field(default_factory=dict)
    swap: bool = False
    crs: str | None = None
    operators: Sequence[str] = ()
    box: tuple[float, ...] | None = None
    near: tuple[float, ...] | None = None
    count: int | None = None
    merge_within_m: float = 0.0
    drop_outliers: bool = False
    own_values: bool = False
    hosts: bool = False

    @property
    def keeps_all(self) -> bool:
        narrowed = self.operators or self.box or self.count or self.merge_within_m or self.drop_outliers
        return not narrowed


@dataclass(frozen=True)
class Places:
    """Sites with distinct ids, and their areas, demand and `own` values if the list has those.

    A position or an own value that is not known is NaN. `row` is each site's first row in its list.
    """

    ids: list[str]
    lat: Floats
    lon: Floats
    areas: list[str] | None = None
    demand: Floats | None = None
    own: dict[str, Floats] = field(default_factory=dict)
    row: Indices | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def points(self) -> Floats:
        return to_points(self.lat, self.lon)

    @property
    def placed(self) -> Flags:
        return np.isfinite(self.lat + self.lon)

    def only(self, kept: Indices) -> "Places":
        return Places(
            [self.ids[k] for k in kept],
            self.lat[kept],
            self.lon[kept],
            self.areas and [self.areas[k] for k in kept],
            None if self.demand is None else self.demand[kept],
            {name: values[kept] for name, values in self.own.items()},
            None if self.row is None else self.row[kept],
        )


def too_many_sites(where: str) -> InputError:
    return InputError(
        f"{where}: the list has more than {MAX_NODES:,} sites, the limit of a scenario; "
        "choose some with --bbox, --operator or --count"
    )


def read_places(path: Path, selection: Selection, account: Account) -> Places:
    """The sites of a list that `selection` asks for, in the list's order."""
    watch = _site_counter() if selection.own_values and selection.keeps_all else None
    reading = Reading(selection.columns, selection.own_values, selection.hosts, watch)
    return places_of(read_listing(path, reading, account), selection, account)


def _site_counter() -> Callable[[str, Floats], None]:
    seen: set[complex] = set()

    def watch(where: str, positions: Floats) -> None:
        lat, lon = positions[(np.abs(positions) <= (90, 180)).all(axis=1)].round(_SAME_PLACE_DECIMALS).T
        seen.update((lat + 1j * lon).tolist())
        if len(seen) > MAX_NODES + 1:  # one may be the placeholder 0, 0
            raise too_many_sites(where)

    return watch


def places_of(listing: Listing, selection: Selection, account: Account) -> Places:
    if selection.swap:
        listing = replace(listing, lat=listing.lon, lon=listing.lat)
    if selection.crs:
        lat, lon = to_wgs84(listing.lat, listing.lon, selection.crs)
        listing = replace(listing, lat=lat, lon=lon)
    if selection.hosts:
        listing = _unplaced_where_impossible(listing, account)
        if (selection.box or selection.count or selection.drop_outliers) and np.isnan(listing.lat).any():
            placed = np.isfinite(listing.lat)
            if not placed.any():
                raise InputError(f"{listing.label} has no positions to choose sites by; take them all")
            listing = _keep(listing, placed, "missing", "with no position to be chosen by", account)
    else:
        listing = possible_rows(listing, account)
    if selection.operators:
        listing = _keep(
            listing, _operated_by(listing, selection.operators), "operator", "of other operators", account
        )
    if selection.box:
        listing = _keep(listing, _inside(listing, selection.box), "box", "outside the box", account)
    if (selection.count is None and not selection.hosts) or selection.drop_outliers:
        listing = without_outliers(listing, account, drop=selection.drop_outliers)
    apart = np.arange(len(listing))
    leader = apart if selection.hosts else _leaders(listing, selection.merge_within_m)
    places = _merge(listing, leader, selection.merge_within_m, account)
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


def _unplaced_where_impossible(listing: Listing, account: Account) -> Listing:
    """The same rows, with no position for those that a plain list would lose."""
    placed = np.zeros(len(listing), np.bool_)
    if np.nan_to_num(listing.lat * listing.lon).any():
        checks = Account()
        placed[possible_rows(listing, checks).row] = True
        account.warnings += checks.warnings
    lat, lon = (np.where(placed, angle, np.nan) for angle in (listing.lat, listing.lon))
    return replace(listing, lat=lat, lon=lon)


def _leaders(listing: Listing, within_m: float) -> Indices:
    """For each row, the first that is at its position, or within reach of it."""
    position = listing.lat.round(_SAME_PLACE_DECIMALS) + 1j * listing.lon.round(_SAME_PLACE_DECIMALS)
    _, first, group = np.unique(position, return_index=True, return_inverse=True)
    leader: Indices = first[group]
    if within_m:
        distinct = np.sort(first)
        gathered = _gather(to_points(listing.lat[distinct], listing.lon[distinct]), within_m)
        leader = distinct[gathered][np.searchsorted(distinct, leader)]
    return leader


def _merge(listing: Listing, leader: Indices, within_m: float, account: Account) -> Places:
    """One site for each leader, with its place and name, and the demand and capacity of all its rows."""
    rows, site = np.unique(leader, return_inverse=True)
    account.figures["merged"] = len(listing) - len(rows)
    if len(rows) < len(listing):
        rule = f"within {within_m:g} m" if within_m else "at the same position"
        rule += ", and adding their capacities" if "service_rate" in listing.values else ""
        account.note(
            "Merged", f"{len(listing):,} rows into {counted(len(rows), 'site')}, joining those {rule}"
        )
    own = merged_values(listing.values, site, len(rows))
    demand = np.nan_to_num(own.pop("demand")) if "demand" in own else None
    if demand is not None and (empty := np.isnan(listing.values["demand"])).any():
        account.note("Assumed", f"no demand where the cell is empty ({listing.where(empty)})")
    given = listing.texts["id"][rows] if "id" in listing.texts else [""] * len(rows)
    areas = [printable(area) for area in listing.texts["area"][rows]] if "area" in listing.texts else None
    ids = distinct_ids(list(given), account)
    return Places(ids, listing.lat[rows], listing.lon[rows], areas, demand, own, listing.row[rows])


def _gather(points: Floats, within_m: float) -> Indices:
    """For each point, the earliest leader within reach: unlike clusters, these cannot chain."""
    tree, leader, reach = KDTree(points), np.full(len(points), -1), chord_m(within_m)
    for k, point in enumerate(points):
        if leader[k] < 0:
            near = np.array(tree.query_ball_point(point, reach))
            leader[near[leader[near] < 0]] = k
    return leader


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
