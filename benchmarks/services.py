"""Several services, classes of traffic and prices: beside a central solver, and beside one service."""

import time
import tracemalloc
from dataclasses import replace
from itertools import product

import cvxpy as cp
import numpy as np
from msgspec import structs
from scipy.sparse import csr_array

import fogward
from benchmarks.sampling import COMPARISON, compared, in_fresh_process, interleaved, print_table
from fognode.model.demand import Demand
from fognode.model.site import without_server
from fogward.scenario.generate import random_network
from fogward.scenario.model import Service
from fogward.scenario.services import assembled

SITES, COST_WEIGHT = 1000, 5


def random_services(sites, seed, services=2, load=0.7, capped=True, refusing=True):
    """`random_network` with prices, and services of two classes that each run on three sites in four.

    Even services have a control class, which stays near and out of the cloud, beside an ordinary one. Odd
    ones have a private class, which stays on its site, beside a bulk one that is cheap to refuse. Unless
    `refusing`, whatever may not go to the cloud fits on its own site, so that refusals do not swamp the cost.
    """
    random, base = np.random.default_rng([seed, 1]), random_network(sites, seed)
    prices = zip(base.sites, random.uniform(1, 5, sites).tolist(), strict=True)
    base = replace(
        base,
        sites=tuple(structs.replace(site, cloud_price=price, max_load=None) for site, price in prices),
        links=replace(base.links, price=random.uniform(0, 1, len(base.links)) * (base.links.rtt_ms > 10)),
    )
    return assembled(
        base, [_service(base, number, random, load, capped, refusing) for number in range(services)]
    )


def _service(base, number, random, load, capped, refusing):
    count = len(base.sites)
    runs = random.random(count) < 0.75
    service_rate = runs * random.uniform(200, 800, count) / (1 + number % 3)
    demand = random.lognormal(0, 0.9, count)
    demand *= load * service_rate.sum() / demand.sum()
    sites, demands = [], []
    for site, mu, rate in zip(base.sites, service_rate.tolist(), demand.tolist(), strict=True):
        part = random.uniform(0.1, 0.5) * rate
        part = part if refusing else min(part, 0.6 * mu)
        if number % 2 == 0:
            first = Demand(name="control", arrival_rate=part, max_rtt_ms=15, cloud=False)
            second = Demand(arrival_rate=rate - part)
        else:
            first = Demand(name="private", arrival_rate=part * (mu > 0), neighbours=False, cloud=False)
            second = Demand(
                name="bulk",
                arrival_rate=rate - part,
                cloud=random.random() < 0.5 or not refusing,
                refusal_ms=1000,
            )
        server = without_server(site)
        if mu:
            cap = random.uniform(0.65, 0.95) * mu if capped else None
            server = structs.replace(site, service_rate=mu, max_load=cap, serve_price=random.uniform(0, 1))
        sites.append(structs.replace(server, arrival_rate=first.arrival_rate + second.arrival_rate))
        demands.append((first, second))
    return Service(f"service-{number}", tuple(sites), tuple(demands))


def central_objective_ms(scenario, cost_weight):
    """The optimum by Clarabel, for single-worker servers. It shares no code with the product's solver."""
    total_ms = sum(_least_ms(scenario.links, service, cost_weight) for service in scenario.services)
    total_ms += sum(site.arrival_rate * site.user_rtt_ms for site in scenario.sites)
    return total_ms / sum(site.arrival_rate for site in scenario.sites)


def _least_ms(links, service, weight):
    sites = service.sites
    ways = [[(k, 0.0, 0.0)] for k in range(len(sites))]
    prices = np.zeros(len(links)) if links.price is None else links.price
    for source, *way in zip(links.source, links.target, links.rtt_ms, prices, strict=True):
        ways[source].append(way)
    arcs, demand, rest_ms = [], [], []
    for k, site in enumerate(sites):
        for own in service.demands[k]:
            for target, rtt_ms, price in ways[k]:
                barred = not own.neighbours or (own.max_rtt_ms is not None and rtt_ms > own.max_rtt_ms)
                if sites[target].service_rate > 0 and (target == k or not barred):
                    arcs.append((len(demand), target, rtt_ms + weight * (price + sites[target].serve_price)))
            demand.append(own.arrival_rate)
            rest_ms.append(site.cloud_rtt_ms + weight * site.cloud_price if own.cloud else own.refusal_ms)
    row, target, arc_ms = map(np.array, zip(*arcs, strict=True))
    mu = np.array([site.service_rate or 1 for site in sites])
    cap = np.array([site.max_load or site.service_rate for site in sites])

    # Flows are in units of a typical service rate, and each queue is in terms of its utilisation.
    unit, column = mu.mean(), np.arange(len(row))
    flow, rest = cp.Variable(len(row), nonneg=True), cp.Variable(len(demand), nonneg=True)
    sent = csr_array((np.ones(len(row)), (row, column)), (len(demand), len(row))) @ flow
    busy = csr_array((unit / mu[target], (target, column)), (len(sites), len(row))) @ flow
    delay = unit / 1000 * (arc_ms @ flow + np.array(rest_ms) @ rest)
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.inv_pos(1 - busy)) - len(sites) + delay),
        [sent + rest == np.array(demand) / unit, busy <= cap / mu],
    )
    problem.solve(solver="CLARABEL")
    if problem.status not in ("optimal", "optimal_inaccurate"):
        raise RuntimeError(f"Clarabel ended with {problem.status}")
    return 1000 * problem.value


def cost_of(services):
    """Seconds for a solve, and the peak of the megabytes that it allocates."""
    scenario = random_services(SITES, seed=1, services=services, refusing=False)
    started = time.perf_counter()
    assert fogward.solve(scenario, cost_weight=COST_WEIGHT).status == "optimal"
    seconds = time.perf_counter() - started
    tracemalloc.start()
    fogward.solve(scenario, cost_weight=COST_WEIGHT)
    return seconds, tracemalloc.get_traced_memory()[1] / 1e6


def ten_services(repeats):
    """Ten services against one, on the same 1,000 sites, each solve in a fresh process."""
    ten, one = (
        list(zip(*samples, strict=True))
        for samples in interleaved(
            repeats, lambda: in_fresh_process(cost_of, 10), lambda: in_fresh_process(cost_of, 1)
        )
    )
    figures = enumerate((("The solve", "s"), ("Peak memory of the solve", "MB")))
    print_table(
        COMPARISON,
        [compared(f"{what}, ten services", ten[k], "One", one[k], unit) for k, (what, unit) in figures],
    )


def classes(_repeats):
    """Two services, four classes and prices: 12 networks of each size, against Clarabel's optimum."""
    rows = []
    for sites, privacy in product((24, 60, 200), ("standard", "sealed")):
        rounds, excess, under = [], [], []
        for seed, (load, capped, refusing) in enumerate(
            product((0.5, 0.8, 1.2), (True, False), (True, False))
        ):
            scenario = random_services(sites, seed, load=load, capped=capped, refusing=refusing)
            result = fogward.solve(scenario, cost_weight=COST_WEIGHT, privacy=privacy)
            optimum_ms = central_objective_ms(scenario, COST_WEIGHT)
            rounds.append(result.rounds)
            excess.append(result.objective_ms / optimum_ms - 1)
            under.append(1 - result.lower_bound_ms / optimum_ms)
        rows.append(
            (sites, privacy, f"{min(rounds)} to {max(rounds)}", f"{max(excess):.3%}", f"{min(under):.4%}")
        )
    print_table(("Sites", "Privacy", "Rounds", "Most over the optimum", "Bound under it by at least"), rows)
