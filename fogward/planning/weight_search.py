"""The plan of least energy whose mean response is at most a target, from solves at one weight after another.

A solve at weight w minimises ms + w·J. So no plan within the target T uses less than J − (T − ms) / w, and
the search moves w until that bound meets the best plan. Where a server falls asleep the curve jumps, and
the plans inside the jump are the best at no weight. Those are reached by holding servers awake or asleep,
in a branch and bound.
"""

import heapq
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import count

from coordinator.solver.options import MAX_WEIGHT

Server = tuple[int, int]  # the places of its service and of its site
States = Mapping[Server, bool]  # whether each is asleep

STRIDE = 6.0  # from one weight to the next, until the target is bracketed
NEAR = 0.003  # of the least energy, at which to stop; a solve is itself only within 0.001 by default
SAME_ENERGY = 1e-6  # figures that are equal on paper differ by less than this share
SAME_WEIGHT = 1.002  # a bracket this narrow holds nothing but the solves' own error
MOST_STEPS = 24  # for one branch: a dozen strides, and a bisection down to SAME_WEIGHT


@dataclass(frozen=True, eq=False)
class Trial:
    """One solve, and the plan that it gave."""

    weight: float
    held: States
    ms: float
    joules: float  # for each request
    states: States  # of every server that may sleep


class WeightSearch:
    """`solve` plans at a weight, with some servers held. Jumps are looked into while `may_branch()`."""

    def __init__(
        self, target_ms: float, solve: Callable[[float, States], Trial], may_branch: Callable[[], bool]
    ) -> None:
        self._target_ms, self._solve, self._may_branch = target_ms, solve, may_branch
        self.trials = [solve(0.0, {})]

    @property
    def best(self) -> Trial:
        """The least energy within the target, or else the fastest plan."""
        return self.ranked()[0]

    def ranked(self) -> list[Trial]:
        """The plans within the target, the best first. Of two with the same energy, that is the faster."""
        within = [trial for trial in self.trials if trial.ms <= self._target_ms] or self.trials[:1]
        least = (1 + SAME_ENERGY) * min(trial.joules for trial in within)
        return sorted(within, key=lambda trial: (max(trial.joules, least), trial.ms))

    def run(self) -> None:
        order = count()
        branches: list[tuple[float, int, States]] = [(0.0, next(order), {})]
        while branches:
            bound, _, held = heapq.heappop(branches)
            if self._rules_out(bound) or (held and not self._may_branch()):
                return
            if jump := self._close_in(held):
                for branch in _branches(held, *jump):
                    heapq.heappush(branches, (self._bound(held), next(order), branch))

    def _close_in(self, held: States) -> tuple[Trial, Trial] | None:
        """Search the weights with these servers held. Gives the two sides of a jump over the target."""
        for _ in range(MOST_STEPS):
            if self._rules_out(self._bound(held)):
                return None
            within, over = self._bracket(held)
            weight = self._next_weight(within, over)
            if weight is None:
                break
            self.trials.append(self._solve(weight, held))
            if within and over and within.states != over.states and self._is_jump(within, over):
                break
        within, over = self._bracket(held)
        return (within, over) if within and over and within.states != over.states else None

    def _bracket(self, held: States) -> tuple[Trial | None, Trial | None]:
        """The nearest solves on each side of the target, of those that these holds would not have changed."""
        known = [each for each in self.trials if each.held.items() <= held.items() <= each.states.items()]
        known.sort(key=lambda trial: trial.weight)
        over = next((trial for trial in known if trial.ms > self._target_ms), None)
        within = known if over is None else known[: known.index(over)]
        return within[-1] if within else None, over

    def _next_weight(self, within: Trial | None, over: Trial | None) -> float | None:
        if within is None:
            return 0.0 if over is None or over.weight > 0 else None
        if over is None:
            fastest = self.trials[0]
            first = (fastest.ms or self._target_ms) / fastest.joules
            return min(STRIDE * within.weight or first, MAX_WEIGHT) if within.weight < MAX_WEIGHT else None
        low, high = within.weight, over.weight
        if high <= SAME_WEIGHT * low or over.joules >= within.joules:
            return None
        # At the weight that makes two plans equally good, one solve shows whether any lies between them.
        tie = (over.ms - within.ms) / (within.joules - over.joules)
        if low < tie < high and (within.states != over.states or low == 0):
            return tie
        return math.sqrt(low * high) or high / STRIDE

    def _is_jump(self, within: Trial, over: Trial) -> bool:
        """Whether the latest solve found nothing under the line between the two plans."""
        latest = self.trials[-1]
        line = min(self._floor(latest.weight, within), self._floor(latest.weight, over))
        return self._floor(latest.weight, latest) >= line - NEAR * latest.joules

    def _bound(self, held: States) -> float:
        """On the joules of a plan that keeps these holds and the target."""
        freer = (each for each in self.trials if each.weight > 0 and each.held.items() <= held.items())
        return max((self._floor(trial.weight, trial) for trial in freer), default=0.0)

    def _floor(self, weight: float, trial: Trial) -> float:
        return trial.joules - (self._target_ms - trial.ms) / weight

    def _rules_out(self, bound: float) -> bool:
        return max(bound, 0.0) >= (1 - NEAR) * self.best.joules


def _branches(held: States, within: Trial, over: Trial) -> list[States]:
    """Each side's servers as they are, which is often best; then both states of one that differs."""
    server = next(each for each, asleep in within.states.items() if over.states[each] != asleep)
    return [over.states, within.states, {**held, server: False}, {**held, server: True}]
