from itertools import combinations

import numpy as np

from fognode.model.site import Site
from fogward.scenario.model import Links, Scenario

PLAIN = {"arrival_rate": 620.0, "service_rate": 400.0, "cloud_rtt_ms": 100.0}
POWER = {"pue": 1.25, "static_w": 8.0, "dynamic_j": 0.04, "cloud_j": 0.3}  # 10 W and 0.05 J from the grid


def mesh(*sites, rtt_ms=5.0):
    """Sites s0, s1, ... that are all linked. Each argument is what one has in place of the usual values."""
    pairs = np.array(list(combinations(range(len(sites)), 2)), np.intp).reshape(-1, 2)
    rows = tuple(Site(id=f"s{place}", **PLAIN | POWER | site) for place, site in enumerate(sites))
    return Scenario("mesh", rows, Links.both_ways(pairs, np.full(len(pairs), rtt_ms)))


def lone(**values):
    return mesh(values)
