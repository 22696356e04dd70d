"""Primal recovery: making a feasible plan from service vectors that do not yet add up to the demand."""

import numpy as np

from protocol.solver.arrays import Floats, ratio
from protocol.solver.rounds import Layout, left_for_cloud

SWEEPS = 8


class PrimalRecovery:
    """The maker of feasible plans for one solve. It knows no server's cap.

    A server offers only loads that it can carry, so its greatest offer stands in for its cap.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._safe_load = np.zeros(layout.nodes)

    def note_offers(self, flow: Floats) -> None:
        self._safe_load = np.maximum(self._safe_load, self._layout.load(flow))

    def plan(self, flow: Floats) -> Floats:
        """Scale rows to their demand and columns to what is safe, in turn. The cloud takes the rest."""
        layout = self._layout
        for _ in range(SWEEPS):
            flow = flow * ratio(layout.demand, layout.sent(flow))[layout.source]
            fits = np.minimum(ratio(self._safe_load, layout.load(flow)), 1)
            flow = flow * np.where(layout.queued, fits[layout.owner], 1)
        flow[layout.cloud] = 0
        flow[layout.cloud] = left_for_cloud(layout.demand, layout.sent(flow))
        return flow
