"""Finding a server's cap: from answers that stop at it, or from bounds that it keeps from falling."""

import numpy as np

from fognode.model.queueing import Queues
from fognode.model.roots import rising_root
from fogward.experiments.audit.equations import Fit
from fogward.experiments.audit.evidence import Evidence
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Objective

SAME_LOAD = 1e-7
DIFFERENT = 1e-5  # relative, for marginal costs, bounds and caps
MOST_ROUNDS = 64  # whose bounds are read, from the first: prices swing most then


def find_cap(evidence: Evidence, fit: Fit, objective: Objective) -> float:
    """NaN if the cap never bound, in an answer or in a bound, since then no message depends on it."""
    top = float(np.fmax.reduce(evidence.load, initial=0))
    at_top = evidence.marginal[evidence.load >= (1 - SAME_LOAD) * top]
    highest, lowest = (extreme.reduce(at_top, axis=0, initial=np.nan) for extreme in (np.fmax, np.fmin))
    # One load at two marginal costs is at a limit. It is a floor if the queue's own slope is the greater.
    stuck = top > 0 and (highest - lowest > DIFFERENT * np.abs(highest)).any()
    if not fit.found or objective.cost_weight or evidence.other_classes is not None:
        return top if stuck and (evidence.load[evidence.load > 0] < (1 - SAME_LOAD) * top).any() else np.nan
    queue = Queues(np.array([fit.service_rate]), np.array([fit.workers]))
    energy = energy_terms(evidence, objective)
    slope = queue.slopes(np.array([top]))[0][0] + energy[0]
    pressed = (highest - fit.round_trip[:-1] > (1 + DIFFERENT) * slope).any()
    if pressed and (stuck or not objective.energy_weight):
        return top
    caps = np.sort(_from_bounds(evidence, fit, queue, energy))
    caps = caps[caps >= (1 - DIFFERENT) * top]
    agreed = caps[:-1][np.diff(caps) < DIFFERENT * caps[:-1]]
    if len(agreed):
        return float(agreed[0])
    complete = np.isfinite(fit.round_trip[:-1]).all() and not objective.energy_weight
    return float(caps[0]) if len(caps) == 1 and complete else np.nan


def energy_terms(evidence: Evidence, objective: Objective) -> Floats:
    """cost − delay = e x + (a fixed cost) + (what the objective adds to the cloud's round trip) y_c."""
    load, extra = evidence.candidate.sum(axis=1), evidence.figure("cost") - evidence.figure("delay")
    weighed = float(objective.energy_weight > 0)
    terms = np.column_stack([weighed * load, np.full(len(load), weighed), evidence.to_cloud])
    rows = np.isfinite(extra) & ((load > 0) | (not weighed))  # an unused server may be asleep
    return np.asarray(np.linalg.lstsq(terms[rows], extra[rows])[0], float)


def _from_bounds(evidence: Evidence, fit: Fit, queue: Queues, energy: Floats) -> Floats:
    """The bound holds the least F(x) = f(x) − (the best margins, filled up to x), over x up to the cap.

    Where it is above the least over all x, the cap is the x at which F meets it.
    """
    per_request, fixed, on_cloud = energy
    own = np.fmin(evidence.own_price, fit.round_trip[-1] + on_cloud) * evidence.arrival_rate
    reported = (evidence.figure("bound") - own - fixed)[:MOST_ROUNDS]
    margin = np.nan_to_num(evidence.price[:MOST_ROUNDS] - fit.round_trip[:-1] - per_request).clip(0)
    order = np.argsort(-margin, axis=1)
    margin, offered = np.take_along_axis(margin, order, axis=1), evidence.link_demand[order]
    before = offered.cumsum(axis=1) - offered
    wanted = queue.take(np.zeros(margin.size, np.intp)).load_at(margin.ravel()).reshape(margin.shape)
    uncapped = (wanted - before).clip(0, offered).sum(axis=1)
    queues = queue.take(np.zeros(len(reported), np.intp))

    def excess(load: Floats) -> tuple[Floats, Floats]:
        filled = (load[:, None] - before).clip(0, offered)
        last = np.where(filled < offered, margin, 0).max(axis=1, initial=0)
        return reported - queues.backlog(load) + (margin * filled).sum(axis=1), last - queues.slopes(load)[0]

    held = (excess(uncapped)[0] > DIFFERENT * np.abs(reported)) & (reported < 0)
    tolerance = np.where(held, 1e-12 * np.abs(reported), np.inf)
    caps: Floats = rising_root(excess, uncapped / 2, np.zeros(len(uncapped)), uncapped, tolerance)[held]
    return caps
