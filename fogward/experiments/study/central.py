"""The baseline of the convergence figure: ADMM run by one controller that knows every site's values."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import factorized

from coordinator.solver.primal_recovery import PrimalRecovery
from fognode.model.cost import CostCurve
from fognode.model.roots import rising_root
from fognode.solver.subproblems import PRECISION, within_cap
from fogward.planning.network import Network
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Objective


class CentralAdmm:
    """The textbook splitting for a problem with linear equations, with penalty `rho` in ms per request/s.

    The unknowns are the flows and the loads. One step pays the round trips and projects onto the
    equations (rows add up to demand, columns to loads), by a factorisation of the whole network.
    The other keeps flows non-negative and pays the queues.
    """

    def __init__(self, network: Network, rho: float) -> None:
        layout = self._layout = network.layout
        self._problem, self._rho = network.local_problem(Objective()), rho / 1000
        links, nodes = len(layout.source), layout.nodes
        each = np.arange(links)
        rows = sparse.csr_array((np.ones(links), (layout.source, each)), (nodes, links))
        columns = sparse.csr_array((layout.queued, (layout.owner, each)), (nodes, links))
        self._equations = sparse.block_array([[rows, None], [columns, -sparse.eye_array(nodes)]]).tocsr()
        self._solve = factorized((self._equations @ self._equations.T).tocsc())
        self._sums = np.concatenate([layout.demand, np.zeros(nodes)])
        self._delay = np.concatenate([self._problem.delay, np.zeros(nodes)])
        even = layout.link_demand / np.bincount(layout.source)[layout.source]
        self._point = np.concatenate([even, layout.load(even)])
        self._dual = np.zeros(links + nodes)
        self._primal_recovery = PrimalRecovery(layout)

    def step(self) -> Floats:
        """Make one iteration, and from it a feasible plan by the rule that the distributed methods use."""
        aim = self._point - self._dual - self._delay / self._rho
        balanced = aim - self._equations.T @ self._solve(self._equations @ aim - self._sums)
        flow, load = np.split(balanced + self._dual, [len(self._layout.source)])
        flow, load = np.maximum(flow, 0), _proximal_load(self._problem.curve, load, self._rho)
        self._point = np.concatenate([flow, load])
        self._dual += balanced - self._point
        offer = self._problem.trim(within_cap(self._layout, load, flow))
        self._primal_recovery.note_offers(offer)
        return self._primal_recovery.plan(offer)


def _proximal_load(curve: CostCurve, aim: Floats, rho: float) -> Floats:
    """Minimise f(x) + ρ (x − aim)² / 2 over 0 ≤ x ≤ cap."""

    def residual(t: Floats) -> tuple[Floats, Floats]:
        load = t.clip(0, curve.cap)
        marginal, curvature = curve.slopes(load)
        return t - aim + marginal / rho, 1 + curvature * (t == load) / rho

    idle = curve.slopes(np.zeros(len(aim)))[0]
    low, high = np.minimum(aim - idle / rho, 0), np.maximum(aim, 0)
    load: Floats = rising_root(residual, aim.clip(0, curve.cap), low, high, PRECISION * (high - low))
    return load.clip(0, curve.cap)
