"""Five areas, from a city's centre out to its edge."""

import numpy as np
from scipy.spatial import KDTree

from fogward.scenario.geography import distance_m
from protocol.solver.arrays import Floats, Indices

AREAS = tuple(f"area {number}" for number in range(1, 6))
_MOST_NEIGHBOURS = 20


def densest_point(points: Floats) -> Floats:
    """The site whose nearest tenth of the others, or nearest twenty, lie closest: the city centre."""
    neighbours = min(_MOST_NEIGHBOURS, len(points) // 10 + 1, len(points) - 1)
    point: Floats = points[KDTree(points).query(points, [neighbours + 1])[0].argmin()]
    return point


def rings(points: Floats, centre: Floats) -> Indices:
    """Each site's place in `AREAS`: rings round `centre` that hold a fifth of the sites each."""
    rank = np.argsort(np.argsort(distance_m(points, centre), kind="stable"))
    return rank * len(AREAS) // len(points)
