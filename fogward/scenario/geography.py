"""Places on the Earth, and the pairs of points that are near each other."""

import numpy as np
from scipy.spatial import KDTree

from protocol.solver.arrays import Floats, Indices

EARTH_RADIUS_M = 6_371_008.8
METRES_PER_DEGREE = EARTH_RADIUS_M * np.pi / 180


def to_points(lat: Floats, lon: Floats) -> Floats:
    """Metres from the Earth's centre, a row for each place: a space with no seam or pole to index."""
    north, east = np.radians(lat), np.radians(lon)
    axes = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    points: Floats = EARTH_RADIUS_M * np.stack(axes, axis=-1)
    return points


def to_degrees(points: Floats) -> tuple[Floats, Floats]:
    """The latitude and longitude of `points`."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))


def distance_m(one: Floats, other: Floats) -> Floats:
    """The great-circle distance between points."""
    half_chord = np.linalg.norm(one - other, axis=-1) / (2 * EARTH_RADIUS_M)
    distance: Floats = 2 * EARTH_RADIUS_M * np.arcsin(np.minimum(half_chord, 1))
    return distance


def chord_m(distance_m: float) -> float:
    """The straight line between two points that are `distance_m` apart over the ground."""
    return float(2 * EARTH_RADIUS_M * np.sin(min(distance_m / (2 * EARTH_RADIUS_M), np.pi / 2)))


def km_from(centre: Floats, points: Floats) -> Floats:
    """Rows of kilometres east and north of `centre`, on the plane that touches the Earth there."""
    lat, lon = np.radians(to_degrees(centre))
    east = [-np.sin(lon), np.cos(lon), 0]
    north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
    km: Floats = (points - centre) @ np.array([east, north]).T / 1000
    return km


def middle(points: Floats) -> Floats:
    """The one of `points` nearest their median, which a few far ones do not move."""
    point: Floats = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    return point


def place_name(point: Floats) -> str:
    lat, lon = map(float, to_degrees(point))
    return f"{abs(lat):.3f} {'NS'[lat < 0]}, {abs(lon):.3f} {'EW'[lon < 0]}"


def swapped(points: Floats) -> Floats:
    """Where `points` would be with latitude and longitude exchanged."""
    return to_points(*to_degrees(points)[::-1])


def nearest_pairs(points: Floats, neighbours: int) -> Indices:
    """Rows (point, neighbour) that join each of `points` to its nearest `neighbours`."""
    count, neighbours = len(points), min(neighbours, len(points) - 1)
    if neighbours < 1:
        return np.zeros((0, 2), np.intp)
    near = KDTree(points).query(points, neighbours + 1)[1]
    # Where points coincide, a point need not come first in its own list.
    other = near != np.arange(count)[:, None]
    other &= other.cumsum(axis=1) <= neighbours
    return np.column_stack([np.nonzero(other)[0], near[other]])


def distinct_pairs(pairs: Indices) -> Indices:
    """Each unordered pair of different points once, in order."""
    low, high = pairs.min(axis=1), pairs.max(axis=1)
    base = high.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique((low * base + high)[low != high]), base))
