"""The coordinator's side of one solve in the open: queries out, answers in, and the best plan so far."""

from typing import Self

import numpy as np

from coordinator.methods import choose_method
from coordinator.options import Options
from coordinator.recovery import Recovery
from protocol.arrays import Floats, Indices
from protocol.rounds import Answer, Directive, Layout, Move, Query, Totals


class Planner:
    """Each round is `query`, `absorb`, then `follow`. A plan made in one round is costed in the next."""

    def __init__(self, layout: Layout, price_hint: Floats, options: Options) -> None:
        self.layout = layout
        self._method = choose_method(layout, price_hint, options)
        self._recovery = Recovery(layout)
        self._move: Indices = np.zeros(layout.nodes, np.intp)
        self.best = self._candidate = self._costed = layout.all_to_cloud()

    def resume(self, earlier: Self, node_was: Indices) -> None:
        """Warm-start from `earlier`, where node n was at `node_was[n]`, or -1 if it is new."""
        known = _link_keys(earlier.layout, np.arange(earlier.layout.nodes), earlier.layout.nodes)
        wanted = _link_keys(self.layout, node_was, earlier.layout.nodes)
        order = np.argsort(known)
        nearest = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
        self._method.resume(earlier._method, node_was, np.where(known[nearest] == wanted, nearest, -1))

    def query(self) -> Query:
        price, pull = self._method.ask()
        return Query(price[self.layout.source], pull, self._candidate, self._move)

    def absorb(self, answer: Answer) -> Totals:
        self._recovery.note_offers(answer.flow)
        self._costed = self._candidate
        self._candidate = self._recovery.plan(self._method.update(answer.flow))
        return Totals(*answer.figures.sum(axis=0).tolist())

    def follow(self, directive: Directive) -> None:
        if directive.keep:
            self.best = self._costed
        self._move = directive.move
        if directive.move.max(initial=0) >= Move.STAY:
            self._method.restart()


def _link_keys(layout: Layout, position: Indices, nodes: int) -> Indices:
    """A number for each link from the positions of its ends, and -1 if an end has none."""
    source = position[layout.source]
    target = np.where(layout.queued, position[layout.owner], nodes)
    return np.where((source >= 0) & (target >= 0), source * (nodes + 1) + target, -1)
