"""What the coupled metric of ADMM learns of each server: how firmly it resists a change of its load."""

from typing import Self

import numpy as np

from protocol.solver.arrays import Floats, Indices, ratio
from protocol.solver.rounds import Columns, Pull

OPENING, LEAST, MOST = 12.0, 2.0, 5000.0
CURVATURE_SHARE = 0.7  # θ aims at this much of the curvature that the server shows
PACE = 0.4


class Stiffness:
    """Each server's `value` is θ·S = κ / (1 − κ), where S is the sum of its links' weights."""

    def __init__(self, columns: Columns) -> None:
        self._columns = columns
        self.value = np.full(columns.nodes, OPENING)
        self._last: tuple[Floats, Floats] | None = None  # the flow and the gradient of the last answer

    @property
    def kappa(self) -> Floats:
        return ratio(self.value, 1 + self.value)

    def resume(self, earlier: Self, node_was: Indices) -> None:
        self.value = np.where(node_was >= 0, earlier.value[node_was], self.value)

    def restart(self) -> None:
        """Answers from before a change of the problem say nothing of a curvature."""
        self._last = None

    def learn(self, link_price: Floats, pull: Pull, flow: Floats, freedom: float) -> None:
        """Move θ toward the secant ⟨Δg, Δφ⟩ / Δx² of the last two answers.

        g is the gradient of the server's cost that its answer implies. At a cap Δx is nil, so θ goes
        to its limit: such a server takes work from one source only by shedding another's.
        """
        columns, moved = self._columns, flow - pull.anchor
        pooled = columns.load(pull.weight)
        on_total = ratio(self.value * columns.load(moved), pooled)
        gradient = link_price - ratio(moved, pull.weight) - on_total[columns.owner]
        if self._last is not None:
            last_flow, last_gradient = self._last
            change = flow - last_flow
            resisted = CURVATURE_SHARE * pooled * np.abs(columns.load((gradient - last_gradient) * change))
            yielded = np.maximum(columns.load(change) ** 2, resisted / MOST)
            aim = np.maximum(ratio(resisted, yielded), LEAST)
            self.value *= np.where(resisted > 0, aim / self.value, 1) ** (PACE * freedom)
        self._last = flow, gradient


def given_back(columns: Columns, kappa: Floats, weight: Floats, link_step: Floats) -> Floats:
    """The part of its source's price step δ that each link gives back: κ Σwδ / S, and none to the cloud."""
    per_server = ratio(kappa, columns.load(weight))
    return (per_server * columns.load(weight * link_step))[columns.owner] * columns.queued
