"""The convex envelope of a server that may be in use or not: let it be in use for a share y of the time.

Its cost is then y (opening + f(x / y)), with φ ≤ y λ on each link and floor ≤ x / y ≤ cap. The least
of this over y is the convex envelope of the true cost in φ. An envelope in the load x alone is much
weaker: it lets a server take all of a small demand at the cost for each request of a full one.
"""

import numpy as np

from fognode.model.cost import CostCurve
from fognode.model.roots import rising_root
from fognode.solver.subproblems import lagrangian_flow, proximal_flow
from protocol.solver.arrays import Flags, Floats, ratio
from protocol.solver.rounds import Columns, Pull

LEAST_SHARE = 1e-5  # of a server that is in use at all
PRECISION = 1e-6


def thrifty_load(curve: CostCurve) -> Floats:
    """The load at which a request costs least on average, where x f′(x) − f(x) = opening."""

    def residual(load: Floats) -> tuple[Floats, Floats]:
        marginal, curvature = curve.slopes(load)
        return load * marginal - curve.cost(load) - curve.opening, load * curvature

    at_floor, at_cap = residual(curve.floor)[0] >= 0, residual(curve.cap)[0] <= 0
    tolerance = np.where(at_floor | at_cap, np.inf, PRECISION * curve.opening)
    load = rising_root(residual, (curve.floor + curve.cap) / 2, curve.floor, curve.cap, tolerance)
    return np.where(at_floor, curve.floor, np.where(at_cap, curve.cap, load))


def share_in_use(columns: Columns, thrifty: Floats, flow: Floats) -> Floats:
    """The y at which `flow` costs least, given each server's `thrifty_load`."""
    fullest = np.maximum.reduceat(ratio(flow * columns.queued, columns.link_demand), columns.starts)
    return np.minimum(np.maximum(ratio(columns.load(flow), thrifty), fullest), 1)


def relaxed_flow(
    columns: Columns, curve: CostCurve, margin: Floats, pull: Pull, free: Flags, guess: Floats
) -> Floats:
    """`proximal_flow` on the envelope of the `free` servers, and on f for the others.

    At a fixed y, u = φ / y solves the plain problem with ψ / y and w / y. Its value g(y) is convex, so
    Newton's method on g′, from y = `guess`, finds the best share in a few such solves.
    """
    weight, link_demand = pull.weight * columns.queued, columns.link_demand
    stiffness = ratio(np.ones(len(weight)), weight)
    anchored, total_weight = columns.load(pull.anchor), columns.total(weight)
    theta = ratio(pull.coupling / (1 - pull.coupling), total_weight)

    # As y tends to 0 the proximal term turns linear, so g′(0) is a plain Lagrangian at shifted margins.
    shifted = margin + stiffness * pull.anchor + (theta * anchored)[columns.owner]
    first = lagrangian_flow(columns, curve.take(columns.owner), shifted)
    unused = free & (curve.opening + curve.cost(columns.load(first)) >= columns.load(shifted * first))
    free = free & ~unused
    flow = pull.anchor

    def residual(t: Floats) -> tuple[Floats, Floats]:
        nonlocal flow
        share = np.where(free, np.clip(t, LEAST_SHARE, 1), 1)
        scale = np.where(columns.queued, share[columns.owner], 1)
        scaled = Pull(pull.anchor / scale, pull.weight / scale, pull.coupling)
        in_use = proximal_flow(columns, curve, margin, scaled)
        flow, load = in_use * scale, columns.load(in_use)
        within = np.minimum(load, curve.cap)
        value = curve.opening + curve.cost(within) + theta * load * (share * load - anchored)
        value += columns.load(in_use * (stiffness * (flow - pull.anchor) - margin))

        # g″, by following the optimality conditions with the same links full and the same ones empty.
        full = link_demand * (in_use >= link_demand)
        reached, yielding = columns.load(full), columns.total(weight * ((in_use > 0) & (full == 0)))
        limited = (load <= curve.floor * (1 + PRECISION)) | (load >= curve.cap * (1 - PRECISION))
        give = np.where(limited, 0, ratio(share, curve.slopes(within)[1]))
        resistance = yielding + give * (1 + yielding * theta)
        rise = ratio(reached - load + give * theta * reached, resistance)
        slope = (reached - load) * rise + theta * load * (reached - yielding * rise)
        slope += columns.total(stiffness * full * full)

        at_end = ((share == LEAST_SHARE) & (value >= 0)) | ((share == 1) & (value <= 0))
        return np.where(at_end | ~free, 0, value), slope

    # The unknown may overshoot either end, so that a step can land exactly on it.
    ends = np.ones(columns.nodes)
    tolerance = PRECISION * (curve.opening + curve.cost(curve.floor))
    rising_root(residual, np.where(guess > LEAST_SHARE, guess, 0.1), -ends, 2 * ends, tolerance)
    return columns.only(~unused, flow)
