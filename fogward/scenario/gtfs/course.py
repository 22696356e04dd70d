"""The ground that a trip covers, cut into short stretches, and the time that it spends in each."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from fogward.scenario.gtfs.timetable import Calls
from protocol.solver.arrays import Floats

STRETCH_M = 20.0
_MAX_STRETCHES = 10_000
_MAX_CELLS = 4_000_000  # stops × stretches in the matching
_MAX_STRAY_M = 500.0
_MOST_STRAYS = 0.1  # a few misplaced stops are usual; more mean a wrong or unfinished shape


@dataclass(frozen=True)
class Course:
    """`points` are the middles of equal stretches; `stop_at` counts stretches from the first stop."""

    points: Floats
    stop_at: Floats
    follows_shape: bool

    def passing_times(self, calls: Calls) -> Floats:
        """When a vehicle enters each stretch, and last when it ends its trip.

        Its speed is even between the calls that have times, which places the calls that have none.
        """
        timed = ~np.isnan(calls.arrival_s)
        times = np.maximum.accumulate(np.column_stack([calls.arrival_s, calls.departure_s])[timed].ravel())
        passing = np.interp(np.arange(len(self.points) + 1), np.repeat(self.stop_at[timed], 2), times)
        passing[0], passing[-1] = times[0], times[-1]
        return passing


def lay_course(stops: Floats, shape: Floats | None) -> Course:
    """The course along `shape` through `stops`, or straight between them if it does not pass them."""
    most = max(1, min(_MAX_STRETCHES, _MAX_CELLS // len(stops)))
    if shape is not None and len(shape) > 1:
        points, _ = _stretches(shape, most)
        at = _match(stops, points)
        strays = np.linalg.norm(points[at] - stops, axis=1) > _MAX_STRAY_M
        if strays.mean() <= _MOST_STRAYS:
            return Course(points[at[0] : at[-1] + 1], np.array(at) - at[0] + 0.5, follows_shape=True)
    return Course(*_stretches(stops, most), follows_shape=False)


def seconds_within(passing_s: Floats, shifts_s: Floats, start_s: float, end_s: float) -> Floats:
    """The time from `start_s` to `end_s` spent in each stretch, summed over runs that differ by a shift."""
    shifts = np.sort(shifts_s)
    total = np.concatenate([[0], shifts.cumsum()])
    # Σ clip(t + shift, start, end) for each passing time t, without a runs × stretches table.
    early, late = np.searchsorted(shifts, start_s - passing_s), np.searchsorted(shifts, end_s - passing_s)
    clipped = early * start_s + (late - early) * passing_s + total[late] - total[early]
    seconds = np.diff(clipped + (len(shifts) - late) * end_s)
    return np.where(seconds > 1e-6, seconds, 0.0)


def _stretches(line: Floats, most: int) -> tuple[Floats, Floats]:
    """The middles of equal stretches of `line`, and how many stretches along it each corner is."""
    along = np.concatenate([[0], np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()])
    count = int(np.clip(np.ceil(along[-1] / STRETCH_M), 1, most))
    along *= count / (along[-1] or 1)
    return np.column_stack([np.interp(np.arange(count) + 0.5, along, axis) for axis in line.T]), along


def _match(stops: Floats, points: Floats) -> list[int]:
    """A point for each stop, never going backwards, with the least distance in all.

    Taking each stop's nearest point would fail on a loop, or a street that is driven both ways.
    """
    cost = cdist(stops, points)
    for k in range(1, len(stops)):
        cost[k] += np.minimum.accumulate(cost[k - 1])
    at = [len(points) - 1]
    for row in cost[::-1]:
        at.append(int(row[: at[-1] + 1].argmin()))
    return at[:0:-1]
