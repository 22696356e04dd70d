"""The two problems that a node solves, exactly. `margin` is each link's price less its delay, p − τ."""

import numpy as np

from fognode.model.cost import CostCurve
from fognode.model.roots import rising_root
from protocol.solver.arrays import Floats, Indices, reciprocal
from protocol.solver.rounds import Columns, Pull

PRECISION = 1e-10


def lagrangian_flow(columns: Columns, curve_by_link: CostCurve, margin: Floats) -> Floats:
    """Minimise f(x) − Σ margin · φ over 0 ≤ φ ≤ λ: fill the best margins first, until f′ meets them."""
    order = _best_first(columns, margin)
    offered = (np.minimum(columns.link_demand, curve_by_link.cap) * columns.queued)[order]
    # The running sum crosses columns, so it is taken in shares of each: a giant must not round away a dwarf.
    whole = columns.total(offered)[columns.owner]
    share = offered * reciprocal(whole)
    before = share.cumsum() - share
    before = (before - before[columns.starts][columns.owner]) * whole
    flow = np.empty_like(margin)
    flow[order] = np.minimum(np.maximum(curve_by_link.load_at(margin[order]) - before, 0.0), offered)
    flow[columns.cloud] = columns.demand * (margin[columns.cloud] > 0)
    return flow


def _best_first(columns: Columns, margin: Floats) -> Indices:
    """The order of the links that keeps each column in place, with its greatest margins first.

    This is `np.lexsort((-margin, columns.owner))`, which takes over four times as long for 2,000 nodes.
    Complex numbers sort by real part and then by imaginary part, and a stable sort gains from the real parts
    being in order already.
    """
    return (columns.owner - 1j * margin).argsort(kind="stable")


def proximal_flow(columns: Columns, curve: CostCurve, margin: Floats, pull: Pull) -> Floats:
    """Minimise f(x) − Σ margin · φ + Σ (φ − ψ)² / 2w + θ (x − Σψ)² / 2 over 0 ≤ φ ≤ λ.

    The minimiser is φ = clip(ψ + w (margin − m), 0, λ) for the one m that equals f′(x) + θ (x − Σψ)
    plus a limit's multiplier. One unknown t covers all cases: x = clip(t, floor, cap), and the multiplier
    is (t − x) (f″ + θ + 1/S), where S is the sum of the column's weights. So m is nearly smooth in t.
    """
    floor, cap = curve.floor, curve.cap
    weight = pull.weight * columns.queued
    free = pull.anchor + pull.weight * margin
    anchored = columns.load(pull.anchor)
    stiffness = reciprocal(columns.total(weight))
    theta = stiffness * pull.coupling / (1 - pull.coupling)
    flow = free

    def level(load: Floats) -> tuple[Floats, Floats]:
        """m between the limits, and its slope."""
        marginal, curvature = curve.slopes(load)
        return marginal + theta * (load - anchored), curvature + theta

    def residual(t: Floats) -> tuple[Floats, Floats]:
        nonlocal flow
        load = np.minimum(np.maximum(t, floor), cap)
        m, rise = level(load)
        wanted = free - weight * (m + (rise + stiffness) * (t - load))[columns.owner]
        flow = np.minimum(np.maximum(wanted, 0.0), columns.link_demand)
        yielding = columns.total(weight * (flow == wanted))
        return load - columns.load(flow), yielding * rise + np.where(t == load, 1.0, yielding * stiffness)

    # Once m passes the greatest free / w, no link carries anything.
    per_weight, stretch = reciprocal(weight), reciprocal(stiffness + theta)
    choking = np.maximum.reduceat(free * per_weight, columns.starts) + theta * np.abs(anchored)
    low, high = floor, cap + choking * stretch
    if np.count_nonzero(floor):
        # Once m is under the least (free − λ) / w, every link is full.
        flooding = np.minimum.reduceat((free - columns.link_demand) * per_weight, columns.starts)
        low = floor + np.minimum(flooding - level(floor)[0], 0.0) * stretch

    # Near the optimum every link in use has the margin m, so the search starts with a step toward that.
    reach = np.minimum(cap, columns.reach)
    start = np.minimum(np.maximum(anchored, floor), reach)
    m, rise = level(start)
    in_use = weight * np.maximum(pull.anchor, 0.0)
    start += columns.total(in_use * (margin - m[columns.owner])) * reciprocal(
        columns.total(in_use) * (rise + stiffness)
    )
    rising_root(residual, np.minimum(np.maximum(start, low), high), low, high, PRECISION * reach)
    return flow


def within_cap(columns: Columns, cap: Floats, flow: Floats) -> Floats:
    """Scale down each column that is over its cap. The cloud's links are left as they are."""
    load = columns.load(flow)
    over = load > cap
    if not np.count_nonzero(over):
        return flow
    kept = np.where(over, cap * reciprocal(load), 1.0)
    return flow * np.where(columns.queued, kept[columns.owner], 1.0)
