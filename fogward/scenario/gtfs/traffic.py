"""How many vehicles a feed has at each place, on average over a chosen time."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path

import numpy as np

from fogward.scenario.gtfs.calendar import Calendar
from fogward.scenario.gtfs.course import Course, lay_course, seconds_within
from fogward.scenario.gtfs.feed import open_feed
from fogward.scenario.gtfs.timetable import Calls, Trip, clock_seconds, read_calls, read_shapes, read_trips
from protocol.errors import InputError
from protocol.solver.arrays import Floats

_DAY_S = 86_400
_HOUR_S = 3_600
# Service days whose trips can be on the road during the chosen one, relative to it.
_NEIGHBOURING_DAYS = (-2, -1, 0, 1)


@dataclass(frozen=True)
class Window:
    """Seconds after the midnight that starts the chosen day."""

    start_s: float
    end_s: float

    @classmethod
    def parse(cls, text: str) -> "Window":
        """An instant such as 08:15, or a span such as 07:00-09:30, which may cross midnight."""
        times = [clock_seconds(part) for part in text.replace("–", "-").split("-")]
        if len(times) > 2 or not all(time <= 2 * _DAY_S for time in times):
            raise InputError(
                f"--time is {text!r}; give an instant such as 08:15, or a span such as 07:00-09:30"
            )
        start, end = times[0], times[-1]
        if end < start:
            end += _DAY_S * np.ceil((start - end) / _DAY_S)
        return cls(start, max(end, start + 1))

    def __str__(self) -> str:
        start, end = (
            f"{time // _HOUR_S:02.0f}:{time % _HOUR_S // 60:02.0f}" for time in (self.start_s, self.end_s)
        )
        return start if start == end else f"{start}-{end}"


@dataclass(frozen=True)
class Traffic:
    """`vehicles[k]` is the mean number of vehicles at `points[k]`. `courses` are the lines to draw."""

    points: Floats
    vehicles: Floats
    courses: tuple[Floats, ...]


@dataclass(frozen=True)
class Timetabled(Traffic):
    """A feed's traffic during `window` on `day`. `trips` counts the day's runs, frequencies expanded."""

    day: date
    window: Window
    routes: int
    trips: int
    trips_in_feed: int
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class _Journey:
    """A trip and every shift in time at which it is run."""

    trip: Trip
    calls: Calls
    shifts_s: Floats
    start_s: float
    end_s: float

    def seconds_in(self, window: Window) -> float:
        ends = np.array([self.start_s, self.end_s])
        return float(seconds_within(ends, self.shifts_s, window.start_s, window.end_s)[0])


def read_traffic(
    path: Path, *, day: date | None = None, window: Window | None = None, routes: Sequence[str] = ()
) -> Timetabled:
    """The traffic of a feed; by default on its busiest day, in that day's busiest hour."""
    feed = open_feed(path)
    trips, calendar = read_trips(feed, routes), Calendar(feed)
    by_service: Counter[str] = Counter()
    for trip in trips.values():
        by_service[trip.service] += trip.runs
    day, warning = calendar.choose_day(by_service, day, date.today())
    days = {
        service: [k for k in _NEIGHBOURING_DAYS if calendar.runs(service, day.toordinal() + k)]
        for service in by_service
    }
    journeys = {
        name: _journey(trips[name], calls, days[trips[name].service])
        for name, calls in read_calls(feed, [name for name, trip in trips.items() if days[trip.service]])
        if np.count_nonzero(~np.isnan(calls.arrival_s)) > 1
    }
    if not journeys:
        raise InputError(f"{path}: no trip on {day} has two timed calls at known stops; check stop_times.txt")
    busiest = _busiest_hour(list(journeys.values()))
    window = window or busiest
    moving = [journey for journey in journeys.values() if journey.seconds_in(window)]
    if not moving:
        raise InputError(f"{path}: no vehicle is on the road at {window} on {day}; try --time {busiest}")
    shapes = read_shapes(feed, {journey.trip.shape for journey in moving} - {""})

    courses, seconds, shapeless = _drive(moving, shapes, window)
    today = {name: trip for name, trip in trips.items() if 0 in days[trip.service]}
    warnings = [*filter(None, [warning]), *feed.warnings]
    if undated := by_service.keys() - calendar.services:
        warnings.append(
            f"trips whose service_id, such as {min(undated)!r}, is in neither calendar file never run: "
            f"{sum(by_service[service] for service in undated):,}"
        )
    if unusable := today.keys() - journeys.keys():
        warnings.append(
            f"{len(unusable):,} trips, such as {min(unusable)!r}, lack two timed calls at known stops "
            "and send nothing"
        )
    untimed = sum(int(np.isnan(journey.calls.arrival_s).sum()) for journey in moving)
    notes = [f"{untimed:,} calls with no time are passed at an even speed"] if untimed else []
    if shapeless:
        notes.append(f"{shapeless:,} trips have no usable shape, and go straight from stop to stop")
    return Timetabled(
        day=day,
        window=window,
        routes=len({trip.route for trip in today.values()}),
        trips=sum(trip.runs for trip in today.values()),
        trips_in_feed=len(trips),
        points=np.concatenate(courses)[seconds > 0],
        vehicles=seconds[seconds > 0] / (window.end_s - window.start_s),
        courses=tuple(courses),
        notes=tuple(notes),
        warnings=tuple(warnings),
    )


def _journey(trip: Trip, calls: Calls, days: list[int]) -> _Journey:
    timed = ~np.isnan(calls.arrival_s)
    # Some feeds go from 23:59 to 00:01 where they should go on to 24:01.
    times = np.column_stack([calls.arrival_s, calls.departure_s])
    flat = times[timed].ravel()
    times[timed] += _DAY_S * (np.diff(flat, prepend=flat[0]) < -_DAY_S / 2).cumsum().reshape(-1, 2)
    start, leaves = times[timed][0]
    shifts = np.concatenate(trip.departures) - leaves if trip.departures else np.zeros(1)
    shifts = np.add.outer(np.array(days) * _DAY_S, shifts).ravel()
    return _Journey(trip, Calls(calls.stops, *times.T), shifts, start, np.nanmax(times))


def _busiest_hour(journeys: list[_Journey]) -> Window:
    starts = np.concatenate([journey.start_s + journey.shifts_s for journey in journeys])
    ends = np.concatenate([journey.end_s + journey.shifts_s for journey in journeys])
    hours = [Window(start, start + _HOUR_S) for start in range(0, _DAY_S, _HOUR_S)]
    return max(hours, key=lambda w: (ends.clip(w.start_s, w.end_s) - starts.clip(w.start_s, w.end_s)).sum())


def _drive(
    journeys: list[_Journey], shapes: dict[str, Floats], window: Window
) -> tuple[list[Floats], Floats, int]:
    """The distinct courses, the seconds spent at each of their points, and the trips without a shape."""
    courses: dict[tuple[str, bytes], tuple[Course, Floats]] = {}
    shapeless = 0
    for journey in journeys:
        key = journey.trip.shape, journey.calls.stops.tobytes()
        if key not in courses:
            course = lay_course(journey.calls.stops, shapes.get(journey.trip.shape))
            courses[key] = course, np.zeros(len(course.points))
        course, seconds = courses[key]
        seconds += seconds_within(
            course.passing_times(journey.calls), journey.shifts_s, window.start_s, window.end_s
        )
        shapeless += not course.follows_shape
    lines = [course.points for course, _ in courses.values()]
    return lines, np.concatenate([seconds for _, seconds in courses.values()]), shapeless
