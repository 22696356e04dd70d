"""A feed's trips, with their calls, stops and shapes, as arrays."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import repeat

import numpy as np

from fogward.scenario.geography import to_points
from fogward.scenario.gtfs.feed import Feed, required
from fogward.scenario.tables.grid import Batch
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.text import quoted
from protocol.errors import InputError
from protocol.solver.arrays import Floats

MAX_RUNS = 5_000_000
_CLOCK = re.compile(r"(\d{1,3}):([0-5]?\d)(?::([0-5]?\d))?")
_TIME = "a time as HH:MM:SS, such as 25:10:00"


@dataclass(slots=True)
class Trip:
    """A row of trips.txt. With `departures`, from frequencies.txt, it stands for that many runs."""

    route: str
    service: str
    shape: str
    departures: list[range] = field(default_factory=list)

    @property
    def runs(self) -> int:
        return sum(map(len, self.departures)) if self.departures else 1


@dataclass(frozen=True)
class Calls:
    """A trip's calls in order. Times are seconds into the service day, and NaN where none is given."""

    stops: Floats
    arrival_s: Floats
    departure_s: Floats


@lru_cache(maxsize=1 << 17)
def clock_seconds(text: str) -> float:
    """Seconds in H:MM or H:MM:SS, which may pass 24:00; NaN for anything else."""
    match = _CLOCK.fullmatch(text.strip())
    return int(match[1]) * 3600 + int(match[2]) * 60 + int(match[3] or 0) if match else math.nan


def read_trips(feed: Feed, routes: Sequence[str]) -> dict[str, Trip]:
    """The trips of `routes`, named by short name, long name or id; of every route if none is named."""
    wanted = _route_ids(feed, routes) if routes else None
    trips = {}
    for batch in feed.batches(
        "trips.txt", [*required("trip_id", "route_id", "service_id"), Column("shape_id")]
    ):
        columns = (batch.texts(name) for name in ("trip_id", "route_id", "service_id", "shape_id"))
        for name, route, service, shape in zip(*columns, strict=True):
            if wanted is None or route in wanted:
                trips[name] = Trip(route, service, shape)
    if not trips:
        raise InputError(f"{feed.label}: trips.txt has no trips{' on those routes' if routes else ''}")
    _add_frequencies(feed, trips)
    return trips


def read_calls(feed: Feed, trips: Sequence[str]) -> Iterator[tuple[str, Calls]]:
    """The calls of `trips` at stops that have a position. Rows of other trips are not kept."""
    stop_index, stop_points = _read_stops(feed)
    columns = required("trip_id", "stop_id") + required("stop_sequence", hint="a whole number")
    columns += [Column("arrival_time", _TIME), Column("departure_time", _TIME)]
    index, parts = {name: k for k, name in enumerate(trips)}, []
    lost = []
    for batch in feed.batches("stop_times.txt", columns):
        trip, stop = _look_up(batch, "trip_id", index), _look_up(batch, "stop_id", stop_index)
        lost += np.compress((trip >= 0) & (stop < 0), batch.lines).tolist()
        if (kept := (trip >= 0) & (stop >= 0)).any():
            times = _times(batch, "arrival_time"), _times(batch, "departure_time")
            parts.append(np.column_stack([trip, batch.numbers("stop_sequence"), stop, *times])[kept])
    _warn(feed, "stop_times.txt", lost, "name a stop that has no possible position in stops.txt")
    for k, rows in _sequences(parts):
        stop, arrival, departure = rows.T
        arrival = np.where(np.isnan(arrival), departure, arrival)
        departure = np.where(np.isnan(departure), arrival, departure)
        yield trips[k], Calls(stop_points[stop.astype(np.intp)], arrival, departure)


def read_shapes(feed: Feed, shapes: Collection[str]) -> dict[str, Floats]:
    """The points of those `shapes` that the feed has."""
    names, parts, lost = sorted(shapes), [], []
    index = {name: k for k, name in enumerate(names)}
    columns = required("shape_id") + required("shape_pt_sequence", hint="a whole number")
    columns += required("shape_pt_lat", "shape_pt_lon", hint="degrees")
    for batch in feed.batches("shapes.txt", columns) if names else ():
        shape = _look_up(batch, "shape_id", index)
        if (shape >= 0).any():
            points = _points(batch, "shape_pt_lat", "shape_pt_lon")
            rows = np.column_stack([shape, batch.numbers("shape_pt_sequence"), points])
            parts.append(rows[(shape >= 0) & ~np.isnan(points[:, 0])])
            lost += np.compress((shape >= 0) & np.isnan(points[:, 0]), batch.lines).tolist()
    _warn(feed, "shapes.txt", lost, "have no possible position")
    return {names[k]: points for k, points in _sequences(parts)}


def _warn(feed: Feed, name: str, lines: list[int], fault: str) -> None:
    if lines:
        feed.warnings.append(
            f"rows of {name} that {fault} are left out: {len(lines):,}, from line {lines[0]}"
        )


def _route_ids(feed: Feed, routes: Sequence[str]) -> set[str]:
    names = ("route_short_name", "route_long_name", "route_id")
    rows: list[tuple[str, ...]] = []
    for batch in feed.batches("routes.txt", [*required("route_id"), *map(Column, names[:2])]):
        rows.extend(zip(*map(batch.texts, names), strict=True))
    ids: set[str] = set()
    for route in routes:
        matches = ({row[2] for row in rows if row[k].casefold() == route.casefold()} for k in range(3))
        if not (found := next(filter(None, matches), None)):
            known = sorted({next(filter(None, row), "") for row in rows})
            listed = ", ".join(map(quoted, known[:20])) + (" and more" if len(known) > 20 else "")
            raise InputError(f"{feed.label} has no route {quoted(route)}; it has {listed or 'no routes.txt'}")
        ids |= found
    return ids


def _add_frequencies(feed: Feed, trips: Mapping[str, Trip]) -> None:
    columns = required("trip_id") + required("start_time", "end_time", hint=_TIME)
    columns += required("headway_secs", hint="whole seconds above 0, such as 600")
    runs = 0
    for batch in feed.batches("frequencies.txt", columns):
        start, end, headway = (
            _times(batch, "start_time"),
            _times(batch, "end_time"),
            batch.numbers("headway_secs"),
        )
        batch.refuse("headway_secs", (headway < 1) | (headway > 1e9) | (headway % 1 > 0))
        if (end < start).any():
            advice = "that is before start_time; write times after midnight as 24:00:00 or more"
            raise batch.error(int((end < start).argmax()), "end_time", advice)
        for name, *period in zip(batch.texts("trip_id"), start, end, headway, strict=True):
            if name in trips:
                trips[name].departures.append(range(*map(int, period)))
                runs += len(trips[name].departures[-1])
        if runs > MAX_RUNS:
            raise InputError(f"{batch.table.label} makes more than {MAX_RUNS:,} runs, the limit; use --route")


def _read_stops(feed: Feed) -> tuple[dict[str, int], Floats]:
    names, parts = [], [np.zeros((0, 3))]
    for batch in feed.batches(
        "stops.txt", required("stop_id") + required("stop_lat", "stop_lon", hint="degrees")
    ):
        names += batch.texts("stop_id")
        parts.append(_points(batch, "stop_lat", "stop_lon"))
    points = np.concatenate(parts)
    placed = np.flatnonzero(~np.isnan(points[:, 0])).tolist()
    if not placed:
        raise InputError(
            f"{feed.label}: no stop in stops.txt has a possible position; check that stop_lat and "
            "stop_lon are degrees, and are not swapped or projected"
        )
    return {names[k]: k for k in placed}, points


def _points(batch: Batch, lat_name: str, lon_name: str) -> Floats:
    """Positions, with NaN for one that is absent or impossible."""
    lat, lon = batch.numbers(lat_name, lenient=True), batch.numbers(lon_name, lenient=True)
    possible = (np.abs(lat) <= 90) & (np.abs(lon) <= 180) & ((lat != 0) | (lon != 0))
    return to_points(np.where(possible, lat, np.nan), lon)


def _look_up(batch: Batch, name: str, index: Mapping[str, int]) -> Floats:
    return np.fromiter(map(index.get, batch.texts(name), repeat(-1)), np.float64, len(batch))


def _times(batch: Batch, name: str) -> Floats:
    seconds = np.fromiter(map(clock_seconds, batch.raw(name)), np.float64, len(batch))
    if np.isnan(seconds).any():
        given = np.array([bool(cell) for cell in batch.texts(name)])
        batch.refuse(name, np.isnan(seconds) & (given | batch.table.columns[name].required))
    return seconds


def _sequences(parts: list[Floats]) -> Iterator[tuple[int, Floats]]:
    """Rows of (owner, sequence number, values...) as each owner's values in sequence."""
    if sum(map(len, parts)):
        rows = np.concatenate(parts)
        parts.clear()
        order = np.lexsort((rows[:, 1], rows[:, 0]))
        for group in np.split(order, np.flatnonzero(np.diff(rows[order, 0])) + 1):
            yield int(rows[group[0], 0]), rows[group, 2:]
