"""The coupled metric of ADMM, which has a penalty on each server's total load as well as on each link.

Under it, moving work between sources is cheap, and changing a server's total is dear.
"""

import numpy as np

from protocol.solver.arrays import Floats, ratio
from protocol.solver.rounds import Layout
from protocol.solver.stiffness import Stiffness, given_back

BALANCING_STIFFNESS = 4.0  # times what was learned: a plan has no later round in which to undo an overload
LEAST_KEPT = 0.01  # of a flow, when balancing

# What a loose solve leaves of the shortfall is part of the next round's, so it costs no accuracy.
RELATIVE_RESIDUAL = 0.02
MAX_ITERATIONS = 200


def balance(layout: Layout, stiffness: Stiffness, flow: Floats) -> Floats:
    """Rescale the links in use so that rows nearly meet their demand, sparing the stiff servers.

    A source that is short at a full server pushes others along to where there is room, however far
    that is. Scaling rows and columns in turn gets there one link at a time.
    """
    kappa = 1 - 1 / (1 + BALANCING_STIFFNESS * stiffness.value)
    step, returned = spread(layout, kappa, flow, layout.demand - layout.sent(flow))
    return flow * np.maximum(1 + step[layout.source] - returned, LEAST_KEPT)


def spread(layout: Layout, kappa: Floats, weight: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
    """Solve (D − B diag(κ/S) Bᵀ) δ = shortfall. Returns δ, and what each link gives back.

    Conjugate gradients, scaled by the diagonal. The condition number is at most about 1 / (1 − κ),
    whatever the size of the network.
    """
    used = np.flatnonzero(weight * layout.queued)
    source, server, entry = layout.source[used], layout.owner[used], weight[used]
    nodes, rows = layout.nodes, layout.sent(weight)
    per_server = ratio(kappa, layout.load(weight))
    sizes = np.bincount(server)
    sizes = sizes[sizes > 0]  # reduceat cannot sum an empty column
    starts = np.cumsum(sizes) - sizes
    returned = entry * per_server[server]

    def apply(step: Floats) -> Floats:
        """The matrix times `step`."""
        pooled = np.add.reduceat(entry * step.take(source), starts)
        return rows * step - np.bincount(source, returned * pooled.repeat(sizes), nodes)

    scaling = ratio(np.ones(nodes), rows - np.bincount(source, returned * entry, nodes))
    step, residual = np.zeros(nodes), shortfall.copy()
    direction = scaling * residual
    size = residual @ direction
    enough = RELATIVE_RESIDUAL**2 * size
    for _ in range(MAX_ITERATIONS):
        if size <= enough:
            break
        image = apply(direction)
        length = size / (direction @ image)
        step += length * direction
        residual -= length * image
        scaled = scaling * residual
        size, previous = residual @ scaled, size
        direction = scaled + size / previous * direction
    return step, given_back(layout, kappa, weight, step[layout.source])
