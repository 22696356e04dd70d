"""The two problems that a node solves, exactly. `margin` is each link's price less its delay, p − τ."""

import numpy as np

from fognode.curve import Curve
from fognode.roots import rising_root
from protocol.arrays import Floats, ratio
from protocol.rounds import Columns, Pull

PRECISION = 1e-11


def lagrangian_flow(columns: Columns, curve_by_link: Curve, margin: Floats) -> Floats:
    """Minimise f(x) − Σ margin · φ over 0 ≤ φ ≤ λ: fill the best margins first, until f′ meets them."""
    # Complex numbers sort by column and then by margin, in a fraction of the time that lexsort takes.
    order = (columns.owner - 1j * margin).argsort(kind="stable")
    offered = (np.minimum(columns.link_demand, curve_by_link.cap) * columns.queued)[order]
    # The running sum crosses columns, so it is taken in shares of each: a giant must not round away a dwarf.
    whole = columns.total(offered)[columns.owner]
    share = ratio(offered, whole)
    before = np.cumsum(share) - share
    before = (before - before[columns.starts][columns.owner]) * whole
    flow = np.empty_like(margin)
    flow[order] = np.minimum(np.maximum(curve_by_link.load_at(margin[order]) - before, 0), offered)
    flow[columns.cloud] = columns.demand * (margin[columns.cloud] > 0)
    return flow


def proximal_flow(columns: Columns, curve: Curve, margin: Floats, pull: Pull) -> Floats:
    """Minimise f(x) − Σ margin · φ + Σ (φ − ψ)² / 2w + θ (x − Σψ)² / 2 over 0 ≤ φ ≤ λ.

    The minimiser is φ = clip(ψ + w (margin − m), 0, λ) for the one m that equals f′(x) + θ (x − Σψ)
    plus a limit's multiplier. One unknown t covers all cases: x = clip(t, floor, cap), and the multiplier
    is (t − x) / S, where S is the sum of the column's weights.
    """
    weight = pull.weight * columns.queued
    free = pull.anchor + pull.weight * margin
    anchored = columns.load(pull.anchor)
    stiffness = ratio(np.ones(columns.nodes), columns.total(weight))
    theta = stiffness * pull.coupling / (1 - pull.coupling)
    flow = free

    def residual(t: Floats) -> tuple[Floats, Floats]:
        nonlocal flow
        load = np.minimum(np.maximum(t, curve.floor), curve.cap)
        marginal, curvature = curve.slopes(load)
        m = marginal + theta * (load - anchored) + stiffness * (t - load)
        wanted = free - weight * m[columns.owner]
        flow = np.minimum(np.maximum(wanted, 0), columns.link_demand)
        yielding = columns.total(weight * (flow == wanted))
        inside = (curve.floor <= t) & (t < curve.cap)
        slope = np.where(inside, 1 + yielding * (curvature + theta), yielding * stiffness)
        return load - columns.load(flow), slope

    # Once m passes the greatest free / w, no link carries anything.
    choking = np.maximum.reduceat(ratio(free, weight), columns.starts) + theta * np.abs(anchored)
    high = curve.cap + ratio(choking, stiffness)
    low = np.zeros(columns.nodes)
    if curve.floor.any():
        # Once m is under the least (free − λ) / w, every link is full.
        flooding = np.minimum.reduceat(ratio(free - columns.link_demand, weight), columns.starts)
        at_floor = curve.slopes(curve.floor)[0] + theta * (curve.floor - anchored)
        low = np.minimum(curve.floor + ratio(flooding - at_floor, stiffness), 0)
    reach = np.minimum(curve.cap, columns.load(columns.link_demand))
    start = np.minimum(np.maximum(anchored, curve.floor), reach)
    rising_root(residual, start, low, high, PRECISION * reach)
    return flow


def within_cap(columns: Columns, cap: Floats, flow: Floats) -> Floats:
    """Scale down each column that is over its cap. The cloud's links are left as they are."""
    load = columns.load(flow)
    over = load > cap
    if not over.any():
        return flow
    kept = np.where(over, ratio(cap, load), 1.0)
    return flow * np.where(columns.queued, kept[columns.owner], 1.0)
