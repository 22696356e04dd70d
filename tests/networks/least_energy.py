"""The least watts within a mean response, by giving every set of servers in use to a conic solver."""

import itertools
import math
import warnings

import cvxpy as cp
import numpy as np

from benchmarks.energy_reference import links_ms, load_range


def exhaustive_least_w(scenario, target_ms):
    """For single-worker servers with no floor. It shares none of the product's maths."""
    sites, rtt_ms = scenario.sites, links_ms(scenario)

    def column(name):
        return np.array([getattr(site, name) for site in sites])

    demand, rate, pue = column("arrival_rate"), column("service_rate"), column("pue")
    total, most = demand.sum(), np.array([max(load_range(site)[1], 0) for site in sites])
    sends, serves = (np.eye(len(sites))[:, list(ends)] for ends in zip(*rtt_ms, strict=True))
    share, used = cp.Variable(len(rtt_ms), nonneg=True), cp.Parameter(len(sites), nonneg=True)
    busy, cloud = cp.multiply(serves @ share, total / rate), demand / total - sends @ share
    mean_ms = np.array(list(rtt_ms.values())) @ share + column("cloud_rtt_ms") @ cloud
    mean_ms += 1000 / total * cp.sum(cp.inv_pos(1 - busy) - 1) + demand @ column("user_rtt_ms") / total
    joules = (pue * column("dynamic_j")) @ serves @ share + column("cloud_j") @ cloud
    limits = [cloud >= 0, busy <= cp.multiply(used, most / rate), mean_ms <= target_ms]
    problem = cp.Problem(cp.Minimize(joules), limits)

    least = math.inf
    for choice in itertools.product(*([0, 1] if site.can_sleep else [1] for site in sites)):
        used.value = np.array(choice, dtype=float)
        resting = pue @ np.where(choice, column("static_w"), column("sleep_w"))
        if resting < least:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                least = min(least, resting + total * problem.solve(solver="CLARABEL"))
    return least
