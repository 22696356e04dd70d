"""Networks of 30 sites or more whose private values are all different, and none of them round."""

import numpy as np
from msgspec import structs

from fogward.scenario.generate import generated_city, random_network
from fogward.scenario.model import Scenario


def varied(scenario, seed, **columns):
    """Each of `columns` is a function of the site and a random generator."""
    random = np.random.default_rng(seed)
    sites = []
    for site in scenario.sites:
        factor = float(random.uniform(0.8, 1.25))
        cap = None if site.max_load is None else factor * site.max_load
        site = structs.replace(site, service_rate=factor * site.service_rate, max_load=cap)
        sites.append(structs.replace(site, **{key: value(site, random) for key, value in columns.items()}))
    return Scenario(scenario.name, tuple(sites), scenario.links)


POWER = {
    "pue": lambda site, random: float(random.uniform(1.1, 1.6)),
    "static_w": lambda site, random: float(random.uniform(0.05, 0.2) * site.service_rate),
    "dynamic_j": lambda site, random: float(random.uniform(0.05, 0.3)),
    "cloud_j": lambda site, random: float(random.uniform(0.3, 0.8)),
}
WORKERS = {"workers": lambda site, random: int(random.choice([1, 2, 3, 4, 8, 16]))}
SLEEP = POWER | {"can_sleep": lambda site, random: True}
FLOORS = POWER | {"max_joules_per_request": lambda site, random: float(random.uniform(0.7, 1.2))}
TIGHT = {"max_load": lambda site, random: float(random.uniform(0.3, 0.6) * site.service_rate)}

# For each kind: how to draw a network from a size and a seed, and the options that it is run with.
KINDS = {
    "city": (lambda n, seed: varied(generated_city(n, seed), seed), {}),
    "scattered": (lambda n, seed: varied(random_network(n, seed), seed), {}),
    "light load": (lambda n, seed: varied(random_network(n, seed, load=0.15), seed), {}),
    "overload": (lambda n, seed: varied(random_network(n, seed, load=1.4), seed), {}),
    "tight caps": (lambda n, seed: varied(random_network(n, seed), seed, **TIGHT), {}),
    "no links": (lambda n, seed: varied(random_network(n, seed, degree=0), seed), {}),
    "slow": (lambda n, seed: varied(random_network(n, seed, time_scale=300), seed), {}),
    "workers": (lambda n, seed: varied(random_network(n, seed), seed, **WORKERS), {}),
    "power": (lambda n, seed: varied(random_network(n, seed), seed, **POWER), {"energy_weight": 40}),
    "sleep": (
        lambda n, seed: varied(random_network(n, seed, load=0.4), seed, **SLEEP),
        {"energy_weight": 40},
    ),
    "floors": (lambda n, seed: varied(random_network(n, seed, load=0.5), seed, **FLOORS), {}),
    "paper's model": (lambda n, seed: varied(random_network(n, seed), seed), {"model": "paper"}),
}


def numbers_in(value):
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from numbers_in(item)
    elif isinstance(value, bytes) and len(value) % 8 == 0:
        yield from np.frombuffer(value, "<f8")
    elif isinstance(value, int | float):
        yield value
