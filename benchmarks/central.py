"""The peer: the whole problem, with every private value, handed to Clarabel through CVXPY."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import csr_array

from fogward import Scenario


class Central(NamedTuple):
    mean_response_ms: float
    solver_seconds: float  # Clarabel alone, without CVXPY's compilation


def central_solve(scenario: Scenario, tolerance: float = 1e-8) -> Central:
    """The least mean response time of single-worker sites, sharing no code with the product's solver."""
    sites, links = scenario.sites, scenario.links
    arrival, service, cloud_ms, user_ms = np.array(
        [(site.arrival_rate, site.service_rate, site.cloud_rtt_ms, site.user_rtt_ms) for site in sites]
    ).T
    cap = np.minimum(service, [np.inf if site.max_load is None else site.max_load for site in sites])
    everyone = np.arange(len(sites))
    source, target = np.append(links.source, everyone), np.append(links.target, everyone)
    saving_ms = cloud_ms[source] - np.append(links.rtt_ms, np.zeros(len(sites)))
    useful = (arrival[source] > 0) & (cap[target] > 0) & (saving_ms > 0)
    source, target, saving_ms = source[useful], target[useful], saving_ms[useful]
    all_in_cloud = float((cloud_ms + user_ms) @ arrival)
    if not useful.any():
        return Central(all_in_cloud / (arrival.sum() or 1), 0.0)

    # Flows are in units of a typical service rate, and each queue is in terms of its utilisation.
    unit, service = service.mean(), np.where(service > 0, service, 1)
    shape, column = (len(sites), len(source)), np.arange(len(source))
    flow = cp.Variable(len(source), nonneg=True)
    sent = csr_array((np.ones(len(source)), (source, column)), shape) @ flow
    busy = csr_array((unit / service[target], (target, column)), shape) @ flow
    problem = cp.Problem(
        cp.Minimize(cp.sum(cp.inv_pos(1 - busy)) - len(sites) - unit * saving_ms / 1000 @ flow),
        [sent <= arrival / unit, busy <= cap / service],
    )
    problem.solve(solver="CLARABEL", tol_gap_rel=tolerance, tol_feas=tolerance)
    if problem.status not in ("optimal", "optimal_inaccurate"):
        raise RuntimeError(f"Clarabel ended with {problem.status}")
    return Central((all_in_cloud + 1000 * problem.value) / arrival.sum(), problem.solver_stats.solve_time)
