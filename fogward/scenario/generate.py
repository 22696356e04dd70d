"""Made-up networks: a city to look at, and random ones to test and measure on. A seed fixes each."""

import numpy as np

from fognode.model.site import Site
from fogward.scenario.geography import METRES_PER_DEGREE, distinct_pairs, nearest_pairs
from fogward.scenario.model import Links, Scenario
from protocol.errors import InputError
from protocol.names import MAX_NODES
from protocol.solver.arrays import Floats, Indices

_SERVICE_RATES = (100.0, 200.0, 400.0, 800.0)
_QUARTERS = ("east", "north", "west", "south")
_CITY_CENTRE = (50.0, 10.0)  # no real city: the positions only give maps a scale
_CITY_LOAD = 0.6


def generated_city(sites: int = 36, seed: int = 1) -> Scenario:
    """A city that thins out from its centre, with unequal servers and a few crowded spots.

    Demand is 60% of all capacity but is not where the capacity is. Each site has links to its
    four nearest.
    """
    _check_size(sites)
    random = np.random.default_rng(seed)
    # A sunflower spiral, jittered, spaces the sites as an operator would: evenly, and closer in town.
    rank = np.arange(sites)
    radius_km = 0.3 * np.sqrt(rank + 0.3) * (1 + rank / sites)
    angle = rank * np.pi * (3 - np.sqrt(5))
    km = radius_km[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    km += random.normal(0, 0.1, km.shape)

    service = random.choice(_SERVICE_RATES, sites, p=(0.1, 0.3, 0.4, 0.2))
    weight = random.lognormal(0, 0.3, sites) * (1.3 - 0.6 * rank / sites)
    weight[random.choice(sites, -(-sites // 6), replace=False)] *= 4
    arrival = weight * _CITY_LOAD * service.sum() / weight.sum()
    cloud_ms, user_ms = random.uniform(90, 120, sites), random.uniform(3, 7, sites)

    quarter = np.round(np.arctan2(km[:, 1], km[:, 0]) / (np.pi / 2)).astype(int) % 4
    lat, lon = city_degrees(km)
    counts: dict[str, int] = {}
    rows = []
    for k in range(sites):
        area = "centre" if k < sites / 5 else _QUARTERS[quarter[k]]
        counts[area] = counts.get(area, 0) + 1
        rows.append(
            Site(
                id=f"{area}-{counts[area]}",
                arrival_rate=round(float(arrival[k]), 1),
                service_rate=float(service[k]),
                cloud_rtt_ms=round(float(cloud_ms[k]), 1),
                max_load=round(0.95 * float(service[k]), 1),
                user_rtt_ms=round(float(user_ms[k]), 1),
                lat=round(float(lat[k]), 6),
                lon=round(float(lon[k]), 6),
                area=area,
            )
        )
    pairs = distinct_pairs(nearest_pairs(km, 4))
    return Scenario(
        "generated city", tuple(rows), Links.both_ways(pairs, (3 + 4 * _lengths(km, pairs)).round(1))
    )


def random_network(
    sites: int,
    seed: int,
    load: float = 0.7,
    degree: int = 4,
    cloud_ms: float = 100,
    time_scale: float = 1.0,
) -> Scenario:
    """Sites scattered on a square, with log-normal demand that ignores where the capacity is.

    `load` is all demand over all service rates. There are a little over `degree` two-way links for each
    site: to its 2 × `degree` nearest, and for one site in three to any other. Cloud round trips are 0.8
    to 1.5 times `cloud_ms`. `time_scale` multiplies every time and divides every rate, which leaves the
    best shares as they are.
    """
    _check_size(sites)
    random = np.random.default_rng(seed)
    points = random.random((sites, 2))
    service = random.choice(_SERVICE_RATES, sites) / time_scale
    weight = random.lognormal(0, 0.9, sites)
    columns = (
        weight * load * service.sum() / weight.sum(),
        service,
        random.uniform(0.8, 1.5, sites) * cloud_ms * time_scale,
        random.uniform(0.7, 1.0, sites) * service,
        random.uniform(2, 8, sites) * time_scale,
    )
    rows = tuple(
        Site(
            id=f"n{k:04}", arrival_rate=rate, service_rate=mu, cloud_rtt_ms=c, max_load=cap, user_rtt_ms=user
        )
        for k, (rate, mu, c, cap, user) in enumerate(np.column_stack(columns).tolist())
    )
    far = random.integers(sites, size=(sites // 3 if degree else 0, 2))
    pairs = distinct_pairs(np.concatenate([nearest_pairs(points, 2 * degree), far]))
    rtt_ms = (2 + 60 * _lengths(points, pairs) + random.random(len(pairs))) * time_scale
    return Scenario(f"random-{sites}-{seed}", rows, Links.both_ways(pairs, rtt_ms))


def city_degrees(km: Floats) -> tuple[Floats, Floats]:
    """Latitudes and longitudes for rows of kilometres east and north of a made-up city's centre."""
    east, north = km.T * 1000 / METRES_PER_DEGREE
    return _CITY_CENTRE[0] + north, _CITY_CENTRE[1] + east / np.cos(np.radians(_CITY_CENTRE[0]))


def _lengths(points: Floats, pairs: Indices) -> Floats:
    lengths: Floats = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    return lengths


def _check_size(sites: int) -> None:
    if not 1 <= sites <= MAX_NODES:
        raise InputError(f"cannot generate {sites:,} sites; ask for 1 to {MAX_NODES:,}")
