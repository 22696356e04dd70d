"""The two ways to move prices: ADMM-VS, and the subgradient method with dual decomposition."""

from functools import partial
from typing import Protocol

import numpy as np

from coordinator.solver.coupling import balance, spread
from coordinator.solver.options import Options
from protocol.solver.admm import COUPLED, DIAGONAL, Admm, Metric
from protocol.solver.arrays import Floats, Indices, ratio
from protocol.solver.rounds import Layout, Pull
from protocol.solver.stiffness import Stiffness

SUBGRADIENT_STEP = 2.0  # ϱ, in opening prices


class Method(Protocol):
    """A rule that turns each round's service vectors into the next round's prices."""

    def ask(self) -> tuple[Floats, Pull | None]:
        """Each source's price, and the proximal term if there is one."""

    def update(self, flow: Floats) -> Floats:
        """Take the service vectors, and return the flows from which to make a plan."""

    def restart(self) -> None:
        """Go on from here with a changed problem, as when a server is put to sleep."""

    def resume(self, earlier: "Method", source_was: Indices, link_was: Indices) -> None:
        """Start from where `earlier` stopped. The maps give positions there, or -1 for what is new."""


class AdmmVs:
    """ADMM with variable splitting, with a diagonal metric (κ = 0): each source needs only its own row."""

    def __init__(self, layout: Layout, opening_price: Floats, metric: Metric) -> None:
        self._admm = Admm(layout.source, layout.demand, opening_price, metric)

    def ask(self) -> tuple[Floats, Pull]:
        admm = self._admm
        return admm.prices.price, Pull(admm.links.anchor, admm.weight, np.zeros(len(admm.prices.price)))

    def update(self, flow: Floats) -> Floats:
        self._admm.update(flow)
        return flow

    def restart(self) -> None:
        self._admm.restart()

    def resume(self, earlier: Method, source_was: Indices, link_was: Indices) -> None:
        if isinstance(earlier, AdmmVs):
            self._admm.resume(earlier._admm, source_was, link_was)


class CoupledAdmmVs(AdmmVs):
    """ADMM with variable splitting, with the coupled metric. It is the default at the standard level."""

    def __init__(self, layout: Layout, opening_price: Floats) -> None:
        super().__init__(layout, opening_price, COUPLED)
        self._layout, self._stiffness = layout, Stiffness(layout)

    def ask(self) -> tuple[Floats, Pull]:
        admm = self._admm
        return admm.prices.price, Pull(admm.links.anchor, admm.weight, self._stiffness.kappa)

    def update(self, flow: Floats) -> Floats:
        layout, (price, pull) = self._layout, self.ask()
        self._admm.update(flow, partial(spread, layout, pull.coupling))
        self._stiffness.learn(price[layout.source], pull, flow, self._admm.links.freedom)
        return balance(layout, self._stiffness, flow)

    def restart(self) -> None:
        super().restart()
        self._stiffness.restart()

    def resume(self, earlier: Method, source_was: Indices, link_was: Indices) -> None:
        super().resume(earlier, source_was, link_was)
        if isinstance(earlier, CoupledAdmmVs):
            self._stiffness.resume(earlier._stiffness, source_was)


class Subgradient:
    """The projected subgradient method on the dual: p ← p + ϱ/√t · (λ − Σφ)/λ.

    Iterates jump between corners, so the plan is their mean, weighted by t.
    """

    def __init__(self, layout: Layout, opening_price: Floats, step: float) -> None:
        self._layout, self._step = layout, step
        self._price = opening_price
        self._mean = np.zeros(len(layout.source))
        self._rounds = self._averaged = 0

    def ask(self) -> tuple[Floats, None]:
        return self._price, None

    def update(self, flow: Floats) -> Floats:
        self._rounds, self._averaged = self._rounds + 1, self._averaged + 1
        demand = self._layout.demand
        unserved = ratio(demand - self._layout.sent(flow), demand)
        self._price = np.maximum(self._price + self._step / np.sqrt(self._rounds) * unserved, 0)
        self._mean = self._mean + 2 / (self._averaged + 1) * (flow - self._mean)
        return self._mean

    def restart(self) -> None:
        self._averaged = 0

    def resume(self, earlier: Method, source_was: Indices, link_was: Indices) -> None:
        if isinstance(earlier, Subgradient):
            self._price = np.where(source_was >= 0, earlier._price[source_was], self._price)


def choose_method(layout: Layout, price_hint: Floats, options: Options) -> Method:
    """The method that `options` name. Its defaults follow the nodes' hints, so they suit any time scale."""
    busy = layout.demand > 0
    typical = float(np.exp(np.average(np.log(price_hint), weights=layout.demand))) if busy.any() else 1.0
    opening = np.full(layout.nodes, typical)
    given = None if options.rho is None else options.rho / 1000
    if options.algorithm == "subgradient":
        return Subgradient(layout, opening, given or SUBGRADIENT_STEP * typical)
    if options.chosen_metric == "fixed":
        mean_demand = layout.demand[busy].mean() if busy.any() else 1.0
        return AdmmVs(layout, opening, Metric(rho=given or typical / mean_demand))
    if options.chosen_metric == "diagonal":
        return AdmmVs(layout, opening, DIAGONAL)
    return CoupledAdmmVs(layout, opening)
