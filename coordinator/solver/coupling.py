"""The coupled metric of ADMM, which has a penalty on each server's total load as well as on each link.

Under it, moving work between sources is cheap, and changing a server's total is dear.
"""

from typing import Self

import numpy as np

from protocol.solver.arrays import Floats, Indices, ratio
from protocol.solver.rounds import Layout, Pull

# A server's stiffness is θ·S = κ / (1 − κ).
OPENING_STIFFNESS, LEAST_STIFFNESS, MOST_STIFFNESS = 12.0, 2.0, 5000.0
CURVATURE_SHARE = 0.7  # θ aims at this much of the curvature that the server shows
PACE = 0.4
BALANCING_STIFFNESS = 4.0  # times the above: a plan has no later round in which to undo an overload
LEAST_KEPT = 0.01  # of a flow, when balancing

# What a loose solve leaves of the shortfall is part of the next round's, so it costs no accuracy.
RELATIVE_RESIDUAL = 0.02
MAX_ITERATIONS = 200


class Coupling:
    """Each server's coupling κ, which follows how firmly its answers resist a change of load."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._stiffness = np.full(layout.nodes, OPENING_STIFFNESS)
        self._last: tuple[Floats, Floats] | None = None  # the flow and the gradient of the last answer

    @property
    def kappa(self) -> Floats:
        return ratio(self._stiffness, 1 + self._stiffness)

    def resume(self, earlier: Self, node_was: Indices) -> None:
        self._stiffness = np.where(node_was >= 0, earlier._stiffness[node_was], self._stiffness)

    def restart(self) -> None:
        """Answers from before a change of the problem say nothing of a curvature."""
        self._last = None

    def learn(self, price: Floats, pull: Pull, flow: Floats, freedom: float) -> None:
        """Move θ toward the secant ⟨Δg, Δφ⟩ / Δx² of the last two answers.

        g is the gradient of the server's cost that its answer implies. At a cap Δx is nil, so θ goes
        to its limit: such a server takes work from one source only by shedding another's.
        """
        layout, moved = self._layout, flow - pull.anchor
        pooled = layout.load(pull.weight)
        on_total = ratio(self._stiffness * layout.load(moved), pooled)
        gradient = price[layout.source] - ratio(moved, pull.weight) - on_total[layout.owner]
        if self._last is not None:
            last_flow, last_gradient = self._last
            change = flow - last_flow
            resisted = CURVATURE_SHARE * pooled * np.abs(layout.load((gradient - last_gradient) * change))
            yielded = np.maximum(layout.load(change) ** 2, resisted / MOST_STIFFNESS)
            aim = np.maximum(ratio(resisted, yielded), LEAST_STIFFNESS)
            self._stiffness *= np.where(resisted > 0, aim / self._stiffness, 1) ** (PACE * freedom)
        self._last = flow, gradient

    def step(self, weight: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
        """Each source's price step, and the part of it that each link gives back."""
        return _spread(self._layout, self.kappa, weight, shortfall)

    def balance(self, flow: Floats) -> Floats:
        """Rescale the links in use so that rows nearly meet their demand, sparing the stiff servers.

        A source that is short at a full server pushes others along to where there is room, however far
        that is. Scaling rows and columns in turn gets there one link at a time.
        """
        layout = self._layout
        kappa = 1 - 1 / (1 + BALANCING_STIFFNESS * self._stiffness)
        step, given_back = _spread(layout, kappa, flow, layout.demand - layout.sent(flow))
        return flow * np.maximum(1 + step[layout.source] - given_back, LEAST_KEPT)


def _spread(layout: Layout, kappa: Floats, weight: Floats, shortfall: Floats) -> tuple[Floats, Floats]:
    """Solve (D − B diag(κ/S) Bᵀ) δ = shortfall. Returns δ, and κ (Bᵀδ) / S on each link.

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
    return step, (per_server * layout.load(weight * step[layout.source]))[layout.owner] * layout.queued
