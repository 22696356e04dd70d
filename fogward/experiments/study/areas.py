"""How densely each area is covered, and what its vehicles send."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from fogward.experiments.study.city import City
from fogward.scenario.geography import chord_m, distance_m
from fogward.scenario.importing.areas import AREAS


class AreaFacts(NamedTuple):
    """One area's row in the table of the city."""

    area: str
    sites: int
    outer_radius_km: float
    sites_per_km2: float
    median_neighbour_m: float
    sites_with_no_link: int
    frames_per_s: float


def area_facts(city: City) -> list[AreaFacts]:
    """Density is of the studied sites over the whole ring, which ends at its furthest site."""
    points = city.places.points
    km = distance_m(points, city.centre) / 1000
    neighbour_m = KDTree(points).query(points, [2])[0][:, 0]
    alone = neighbour_m > chord_m(city.assumptions.link_rule.radius_m)
    facts, inner = [], 0.0
    for ring, area in enumerate(AREAS):
        here = city.ring == ring
        sites, outer = int(here.sum()), float(km[here].max())
        density = sites / max(np.pi * (outer**2 - inner**2), 1e-6)
        spacing, demand = float(np.median(neighbour_m[here])), float(city.demand[here].sum())
        facts.append(AreaFacts(area, sites, outer, density, spacing, int(alone[here].sum()), demand))
        inner = outer
    return facts
