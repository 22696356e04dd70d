"""The coordinator's side of one solve at the standard level: queries out, answers in, and the best plan."""

from typing import Self

import numpy as np

from coordinator.solver.methods import choose_method
from coordinator.solver.options import Options
from coordinator.solver.primal_recovery import PrimalRecovery
from protocol.solver.arrays import Floats, Indices
from protocol.solver.rounds import Answer, Directive, Layout, Query, Totals, changes_problem


class Planner:
    """The master problem of the decomposition: it sets the prices, and keeps the `best` feasible plan.

    Each round is `query`, `absorb`, then `follow`. A plan made in one round is costed in the next.
    """

    def __init__(self, layout: Layout, price_hint: Floats, options: Options) -> None:
        """`price_hint`, like the moves of a directive, has an entry for each site."""
        self.layout = layout
        self._method = choose_method(layout, price_hint[layout.classes.site], options)
        self._primal_recovery = PrimalRecovery(layout)
        self._move: Indices = np.zeros(layout.nodes, np.intp)
        self.best = self._candidate = self._costed = layout.all_to_cloud()

    def resume(self, earlier: Self, node_was: Indices) -> None:
        """Warm-start from `earlier`, where node n was at `node_was[n]`, or -1 if it is new."""
        known = _link_keys(earlier.layout, np.arange(earlier.layout.nodes), earlier.layout.nodes)
        wanted = _link_keys(self.layout, node_was, earlier.layout.nodes)
        self._method.resume(earlier._method, node_was, _positions(wanted, among=known))

    def query(self) -> Query:
        price, pull = self._method.ask()
        return Query(price[self.layout.source], pull, self._candidate, self._move)

    def absorb(self, answer: Answer) -> Totals:
        self._primal_recovery.note_offers(answer.flow)
        self._costed = self._candidate
        self._candidate = self._primal_recovery.plan(self._method.update(answer.flow))
        return Totals(*answer.figures.sum(axis=0).tolist())

    def follow(self, directive: Directive) -> None:
        if directive.keep:
            self.best = self._costed
        self._move = directive.move[self.layout.classes.site]
        if changes_problem(directive.move).any():
            self._method.restart()


def _positions(wanted: Indices, among: Indices) -> Indices:
    """Where each of `wanted` is `among` the others, or -1 if it is not there."""
    order = np.argsort(among)
    nearest = order[np.searchsorted(among, wanted, sorter=order).clip(max=len(among) - 1)]
    return np.where(among[nearest] == wanted, nearest, -1)


def _link_keys(layout: Layout, position: Indices, nodes: int) -> Indices:
    """A number for each link from the positions of its ends, and -1 if an end has none."""
    source = position[layout.source]
    target = np.where(layout.queued, position[layout.owner], nodes)
    return np.where((source >= 0) & (target >= 0), source * (nodes + 1) + target, -1)
