"""The stopping rule of a solve: the duality gap between the best plan and the best bound, and the limits.

It needs only the totals of each round, which are all that a sealed coordinator has.
"""

import math
from typing import Literal

import numpy as np
from msgspec import Struct

from coordinator.solver.options import Options
from coordinator.solver.sleep_search import SleepSearch
from protocol.names import DEFAULT
from protocol.solver.rounds import Directive, Totals

Status = Literal["optimal", "feasible", "round_limit", "time_limit"]


class Progress(Struct, frozen=True):
    """The best plan and the best bound after a round, in milliseconds for each request."""

    round: int
    cost_ms: float
    bound_ms: float
    delay_ms: float  # the plan's response time, which is its cost unless something else is weighed
    service: str = DEFAULT

    @property
    def gap(self) -> float:
        """How far from the optimum the plan can be at most, as a share of its cost."""
        return (self.cost_ms - self.bound_ms) / self.cost_ms if self.cost_ms > 0 else 0.0


class Termination:
    """The certificate of one solve: its best cost and bound so far. `status` is set when it should stop."""

    def __init__(
        self,
        nodes: int,
        total_demand: float,
        options: Options,
        revision: int | None = None,
        is_even: bool = False,
    ) -> None:
        self._options = options
        self._per_request_ms = 1000 / total_demand if total_demand > 0 else 0.0
        self._no_move = np.zeros(nodes, np.intp)
        self._search = SleepSearch(nodes, options, revision, is_even)
        self._cost, self._delay, self._bound = math.inf, math.inf, 0.0
        self.history: list[Progress] = []
        self.status: Status | None = None

    def review(self, totals: Totals, elapsed_seconds: float) -> Directive:
        keep = totals.cost < self._cost
        if keep:
            self._cost, self._delay = totals.cost, totals.delay
        move = self._search.step(totals, elapsed_seconds)
        self._bound = min(max(self._bound, totals.bound, self._search.bound), self._cost)
        unit = self._per_request_ms
        figures = (self._cost * unit, self._bound * unit, self._delay * unit)
        self.history.append(Progress(len(self.history) + 1, *figures))
        self.status = self._verdict(elapsed_seconds, searched=move is None)
        return Directive(keep, self._no_move if move is None else move)

    def _verdict(self, elapsed_seconds: float, searched: bool) -> Status | None:
        options, latest = self._options, self.history[-1]
        if latest.gap <= options.target_gap:
            return "optimal"
        if searched:
            return "feasible"
        if latest.round >= options.round_limit:
            return "round_limit"
        if options.time_limit is not None and elapsed_seconds >= options.time_limit:
            return "time_limit"
        return None
