"""Places on the Earth, and the pairs of points that are near each other."""

import numpy as np
from scipy.spatial import KDTree

from protocol.arrays import Floats, Indices

EARTH_RADIUS_M = 6_371_008.8
METRES_PER_DEGREE = EARTH_RADIUS_M * np.pi / 180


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
