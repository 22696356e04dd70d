"""The price step of the coupled metric, in which sources that share a server move together."""

import numpy as np

from protocol.arrays import Floats, ratio
from protocol.rounds import Layout

RELATIVE_RESIDUAL = 1e-6
MAX_ITERATIONS = 200


def coupled_step(
    layout: Layout, coupling: Floats, weight: Floats, shortfall: Floats
) -> tuple[Floats, Floats]:
    """Solve (D − B diag(κ/S) Bᵀ) δ = shortfall. Returns δ, and κ (Bᵀδ) / S on each link.

    Scaled by D, the eigenvalues lie in [1 − κ, 1], so the number of conjugate-gradient iterations
    does not grow with the network.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator, cg

    queued = weight * layout.queued
    per_server = ratio(coupling, layout.total(queued))
    unit = np.sqrt(ratio(np.ones(layout.nodes), layout.sent(weight)))
    shape = (layout.nodes, layout.nodes)
    gather = csr_array((queued * unit[layout.source], layout.source, np.append(0, layout.ends)), shape)
    scatter = gather.T
    system = LinearOperator(shape, lambda v: v - scatter @ (per_server * (gather @ v)), dtype=float)
    scaled, _ = cg(system, unit * shortfall, rtol=RELATIVE_RESIDUAL, maxiter=MAX_ITERATIONS)
    return unit * scaled, (per_server * (gather @ scaled))[layout.owner] * layout.queued
