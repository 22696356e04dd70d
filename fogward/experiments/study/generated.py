"""A made-up city with bus routes, for a study that is given no files."""

import numpy as np

from fogward.scenario.generate import city_degrees
from fogward.scenario.geography import to_points
from fogward.scenario.gtfs.traffic import Traffic
from fogward.scenario.importing.places import Places

_ROUTES = 8
_BUSES = 64
_REACH_KM = 12.0
_STEPS = 600


def generated_inputs(sites: int, seed: int) -> tuple[Places, Traffic]:
    """Eight winding routes out of a centre, where buses are slowest and the sites closest together."""
    random = np.random.default_rng(seed)
    km = np.linspace(0, _REACH_KM, _STEPS)
    bearing = 2 * np.pi * (np.arange(_ROUTES) + random.uniform(0, 0.7, _ROUTES)) / _ROUTES
    heading = bearing[:, None] + random.normal(0, 0.03, (_ROUTES, _STEPS)).cumsum(axis=1)
    routes = km[1] * np.stack([np.cos(heading), np.sin(heading)], axis=-1).cumsum(axis=1)
    slowness = np.tile(1 + 2 * np.exp(-km / 2), _ROUTES)

    crowding = 0.1 + np.exp(-km / 2)
    step = random.choice(_STEPS, sites, p=crowding / crowding.sum())
    positions = routes[random.integers(_ROUTES, size=sites), step] + random.normal(0, 0.25, (sites, 2))
    places = Places([f"site-{number}" for number in range(1, sites + 1)], *city_degrees(positions))
    courses = tuple(to_points(*city_degrees(route)) for route in routes)
    return places, Traffic(np.concatenate(courses), _BUSES * slowness / slowness.sum(), courses)
