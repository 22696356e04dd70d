"""Random networks with power figures, and their optimum by trying every set of servers in use.

The model is written out again here, for a general conic solver, and shares none of the product's maths.
"""

import itertools
import math
import warnings
from dataclasses import replace

import cvxpy as cp
import msgspec
import numpy as np

from fogward.scenario.generate import random_network

# At the solver's defaults, a high weight leaves the optimum out by a millionth, and a true bound looks false.
PRECISE = {"tol_feas": 1e-10, "tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10}


def powered_network(sites, seed, *, sleepers=0.8, floors=0.3):
    """`sleepers` and `floors` are the chances that a site has can_sleep and max_joules_per_request."""
    random = np.random.default_rng([seed, sites])
    load, degree = random.choice([0.1, 0.25, 0.5, 0.8]), int(random.integers(1, 4))
    scenario = random_network(sites, seed, load=load, degree=degree)
    cloud_j = random.choice([0.05, 0.3, 1.0])

    def powered(site):
        pue, static_w = random.uniform(1, 1.6), random.uniform(3, 40)
        dynamic_j = random.uniform(0.3, 2) * static_w / site.service_rate
        most, least = (
            site.service_rate * random.uniform(0.4, 0.9),
            site.service_rate * random.uniform(0.1, 0.7),
        )
        return msgspec.structs.replace(
            site,
            pue=pue,
            static_w=static_w,
            dynamic_j=dynamic_j,
            cloud_j=cloud_j,
            can_sleep=bool(random.random() < sleepers),
            sleep_w=random.uniform(0, 0.2) * static_w,
            power_budget_w=pue * (static_w + dynamic_j * most) if random.random() < 0.3 else None,
            max_response_ms=random.uniform(15, 60) if random.random() < 0.3 else None,
            max_joules_per_request=pue * (static_w / least + dynamic_j) if random.random() < floors else None,
        )

    return replace(scenario, sites=tuple(map(powered, scenario.sites)))


def load_range(site):
    """The least and the greatest load of a server in use. The least is the greater if there is none."""
    least, most = 0.0, min(site.service_rate, math.inf if site.max_load is None else site.max_load)
    if site.power_budget_w is not None:
        most = min(most, (site.power_budget_w / site.pue - site.static_w) / site.dynamic_j)
    if site.max_response_ms is not None:
        most = min(most, site.service_rate - 1000 / (site.max_response_ms - site.user_rtt_ms))
    if site.max_joules_per_request is not None:
        least = site.pue * site.static_w / (site.max_joules_per_request - site.pue * site.dynamic_j)
    return least, most


def links_ms(scenario):
    """The round trip of each (source, server) pair, a site's own server among them."""
    links = scenario.links
    pairs = zip(links.source.tolist(), links.target.tolist(), strict=True)
    own = {(node, node): 0.0 for node in range(len(scenario.sites))}
    return own | dict(zip(pairs, links.rtt_ms.tolist(), strict=True))


def exhaustive_optimum_ms(scenario, weight):
    """The least mean response + `weight` × joules per request, for single-worker servers."""
    sites, rtt_ms = scenario.sites, links_ms(scenario)

    def column(name):
        return np.array([getattr(site, name) for site in sites])

    demand, rate, pue = column("arrival_rate"), column("service_rate"), column("pue")
    total = demand.sum()
    least, most = np.array([load_range(site) for site in sites]).T
    sends, serves = (np.eye(len(sites))[:, list(ends)] for ends in zip(*rtt_ms, strict=True))

    share, used = cp.Variable(len(rtt_ms), nonneg=True), cp.Parameter(len(sites), nonneg=True)
    busy, cloud = cp.multiply(serves @ share, total / rate), demand / total - sends @ share
    delay = np.array(list(rtt_ms.values())) @ share + column("cloud_rtt_ms") @ cloud
    delay += 1000 / total * cp.sum(cp.inv_pos(1 - busy) - 1)
    joules = (pue * column("dynamic_j")) @ serves @ share + column("cloud_j") @ cloud
    limits = [busy >= cp.multiply(used, least / rate), busy <= cp.multiply(used, np.maximum(most, 0) / rate)]
    problem = cp.Problem(cp.Minimize(delay + weight * joules), [cloud >= 0, *limits])

    def states(site, low, high):
        if low > high:
            return [0]
        return [0, 1] if low > 0 or (site.can_sleep and weight > 0) else [1]

    best = math.inf
    for choice in itertools.product(*map(states, sites, least, most)):
        used.value = np.array(choice, dtype=float)
        asleep = column("can_sleep") & (used.value == 0)
        resting = weight * pue @ np.where(asleep, column("sleep_w"), column("static_w")) / total
        if resting < best and least @ used.value <= total:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                best = min(best, resting + problem.solve(solver="CLARABEL", **PRECISE))
    return float(best + demand @ column("user_rtt_ms") / total)


def audited_objective_ms(scenario, result, weight):
    """A result's objective, worked out from its plan alone. Raises AssertionError if it breaks a limit."""
    sites, rtt_ms = scenario.sites, links_ms(scenario)
    place = {site.id: node for node, site in enumerate(sites)}
    load, delay_ms, watts = [0.0] * len(sites), 0.0, 0.0
    for source, site in enumerate(sites):
        plan = result.nodes[site.id]
        assert min([plan.cloud, *plan.to.values()]) >= 0
        assert math.isclose(plan.cloud + sum(plan.to.values()), site.arrival_rate, rel_tol=1e-9)
        delay_ms += plan.cloud * site.cloud_rtt_ms + site.arrival_rate * site.user_rtt_ms
        watts += plan.cloud * site.cloud_j
        for name, rate in plan.to.items():
            load[place[name]] += rate
            delay_ms += rate * rtt_ms[source, place[name]]
    for site, served in zip(sites, load, strict=True):
        asleep = site.can_sleep and served == 0
        draw_w = site.pue * (site.sleep_w if asleep else site.static_w + site.dynamic_j * served)
        watts += draw_w
        assert result.nodes[site.id].asleep == asleep
        if served > 0:
            response_ms = 1000 / (site.service_rate - served)
            delay_ms += served * response_ms
            for value, limit in [
                (served, site.max_load),
                (served, site.service_rate),
                (draw_w, site.power_budget_w),
                (draw_w / served, site.max_joules_per_request),
                (response_ms + site.user_rtt_ms, site.max_response_ms),
            ]:
                assert limit is None or value <= limit * (1 + 1e-8), f"{site.id}: {value} is over {limit}"
    return (delay_ms + weight * watts) / sum(site.arrival_rate for site in sites)
