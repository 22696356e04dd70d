"""The search over which servers are in use. It sees only totals, and acts only through `Move` codes.

1. Relax: solve with every server on its convex envelope. This gives the lower bound.
2. Dive: hold on the servers that are most in use, a few at a time, and let the rest adjust.
3. If the relaxation left few servers undecided, branch and bound, which also raises the bound.
   Otherwise free some of those whose state the prices now argue against, and dive again.

A running network plans again at every change of demand, and most of its servers should stay as they are. So
a *revision* starts from their real states, frees those that the prices argue against, and dives once.

The steps are generators: each `yield` sends the codes of one round, and resumes with its totals known.
"""

import math
from collections.abc import Generator
from typing import TypeVar

import numpy as np

from coordinator.solver.options import Options
from protocol.solver.arrays import Flags, Indices
from protocol.solver.rounds import ASKED_SHARE, Move, Totals

T = TypeVar("T")
Steps = Generator[Indices, None, T]

# Waits and budgets are in rounds of ADMM. The subgradient method is given this many for each.
SUBGRADIENT_PACE = 6
FINISHING, RELAXING, SETTLING, RETRYING, ADJUSTING = 160, 80, 40, 15, 3
BRANCHING_BUDGET, RETRYING_BUDGET = 900, 350

FEW = 10  # undecided servers, up to which a whole tree is likely to fit in the budget
FRUITLESS_RETRIES = 3
ROUGHLY = 0.003  # how nearly a relaxation is solved before it is rounded
# A dive holds on the servers whose share in use is over each of these in turn, as percentages.
LEANING_LEVELS = range(90, 10, -3)
DIVE = [Move.LEAN + level for level in LEANING_LEVELS] + 4 * [Move.SETTLE]
SHORT_DIVE = [Move.LEAN + level for level in range(90, 10, -8)]  # on a day's demand, it does as well
HURRY = 0.6  # with this much of the solve's rounds or time gone, the first dive ends at once


class SleepSearch:
    """The search of one solve. It never moves, and never finishes, unless some server is undecided.

    A `revision` always does. Each has a number of its own, so that what one misses the next may find.

    An `is_even` search treats all nodes alike, so that its counts single none out. Nodes then draw their own
    lots, and there is no branching.
    """

    def __init__(
        self, nodes: int, options: Options, revision: int | None = None, is_even: bool = False
    ) -> None:
        self._nodes, self._options, self._is_even = nodes, options, is_even
        self._pace = SUBGRADIENT_PACE if options.algorithm == "subgradient" else 1
        self._random = np.random.default_rng(revision or 0)
        self._rounds, self._spent = 0, 0.0
        self._best = math.inf
        self._tolerance = options.target_gap if revision is None else max(options.target_gap, ROUGHLY)
        self._steps = self._revise() if revision is not None else self._search()
        self.bound = 0.0  # on the optimum, from a finished tree

    def step(self, totals: Totals, elapsed_seconds: float) -> Indices | None:
        """The codes for the next round, or None when there is nothing left to try."""
        self._totals, self._best = totals, min(self._best, totals.cost)
        self._rounds += 1
        time_limit = self._options.time_limit or math.inf
        self._spent = max(self._rounds / self._options.round_limit, elapsed_seconds / time_limit)
        return next(self._steps, None)

    def _search(self) -> Steps[None]:
        bound = yield from self._settle(RELAXING, may_hurry=True)
        while not self._totals.undecided:
            yield self._all(Move.NONE)
        few = self._totals.undecided <= FEW and not self._is_even
        yield from self._dive(may_hurry=True)
        if few:
            yield self._all(Move.FREE)
            self.bound = yield from self._branch(bound, [], self._rounds + BRANCHING_BUDGET * self._pace)
        else:
            yield from self._retry(self._rounds + RETRYING_BUDGET * self._pace)

    def _revise(self) -> Steps[None]:
        yield self._all(Move.AS_IS)
        yield from self._polish(RETRYING)
        yield self._all(Move.REPENT)
        if not self._rules_out((yield from self._settle(RETRYING))):
            yield from self._dive(SHORT_DIVE)

    def _settle(self, patience: int, *, may_hurry: bool = False) -> Steps[float]:
        """Wait until the states now held are ruled out, or can be rounded further. Returns their bound."""
        bound = self._totals.narrowed
        for waited in range(patience * self._pace):
            near = min(ROUGHLY * bound, (self._best - bound) / 3)
            # The plan of the first rounds after a move was made before it.
            ready = waited >= 2 and self._totals.undecided and self._totals.relaxed - bound <= near
            if ready or self._rules_out(bound) or (may_hurry and self._spent >= HURRY):
                break
            yield self._all(Move.NONE)
            bound = max(bound, self._totals.narrowed)
        return bound

    def _dive(self, moves: list[int] = DIVE, *, may_hurry: bool = False) -> Steps[None]:
        """Hold every server on or off, and solve for those states."""
        for move in moves:
            yield from self._relieve()
            undecided = self._totals.undecided
            if not undecided or (may_hurry and self._spent >= HURRY):
                break
            yield self._tell(self._some(), move)
            if self._totals.undecided < undecided:
                yield from self._wait(ADJUSTING)
        yield self._all(Move.ROUND)
        feasible = yield from self._polish(SETTLING)
        # Floors that can each be met may not all be. Some must then go, however little they are missed by.
        while not feasible:
            yield self._tell(self._some(), Move.DROP)
            feasible = yield from self._polish(RETRYING)

    def _polish(self, patience: int) -> Steps[bool]:
        """Solve for the states now held. Returns whether any plan on the way kept every limit."""
        feasible = False
        for _ in range(patience * self._pace):
            yield from self._relieve()
            yield self._all(Move.NONE)
            feasible |= math.isfinite(self._totals.cost)
            if feasible and self._rules_out(self._totals.narrowed):
                break
        return feasible

    def _relieve(self) -> Steps[None]:
        """Hold off some of the servers that cannot find work enough for their floor."""
        if self._totals.starved:
            yield self._tell(self._some(), Move.YIELD)
            yield from self._wait(ADJUSTING)

    def _retry(self, last_round: int) -> Steps[None]:
        """Local search: free some servers that the prices argue against, dive, and keep what is better."""
        yield self._all(Move.SAVE)
        fruitless = 0
        while fruitless < FRUITLESS_RETRIES and self._rounds < last_round:
            before = self._best
            yield self._tell(self._some(), Move.REPENT)
            bound = yield from self._settle(RETRYING)
            if not self._rules_out(bound):
                yield from self._dive()
            fruitless = fruitless + 1 if self._rules_out(self._best, before) else 0
            if self._best < before:
                yield self._all(Move.ROUND)
                yield self._all(Move.SAVE)
            else:
                yield self._all(Move.RESTORE)
                yield from self._wait(2 * ADJUSTING)

    def _branch(self, bound: float, held: list[int], last_round: int) -> Steps[float]:
        """Search below the states that `held` now have. Returns a bound on every plan that keeps them."""
        if self._rounds >= last_round:
            return bound
        bound = max(bound, (yield from self._settle(SETTLING)))
        if not self._totals.undecided:
            # There is nothing to branch on, and these may be the best states of all, so solve them out.
            bound = max(bound, (yield from self._settle(FINISHING)))
        free = np.setdiff1d(np.arange(self._nodes), held)
        if self._rules_out(bound) or not self._totals.undecided or not free.size:
            return bound
        node = yield from self._find_undecided(free)
        bounds = []
        for move in Move.ROUND, Move.FLIP:
            yield self._tell(node, move)
            bounds.append((yield from self._branch(bound, [*held, *node], last_round)))
        yield self._tell(node, Move.FREE)
        return min(bounds)

    def _find_undecided(self, suspects: Indices) -> Steps[Indices]:
        """Halve the suspects by counting one half alone. A wrong answer costs rounds, and nothing else."""
        suspects = self._random.permutation(suspects)
        while len(suspects) > 1:
            counted, others = np.array_split(suspects, 2)
            yield self._tell(counted, Move.NONE, Move.QUIET)
            suspects = counted if self._totals.undecided else others
        return suspects

    def _rules_out(self, bound: float, cost: float | None = None) -> bool:
        """Whether no plan above `bound` can beat `cost`, or the best so far, by more than the tolerance."""
        return bound >= (self._best if cost is None else cost) * (1 - self._tolerance)

    def _wait(self, rounds: int) -> Steps[None]:
        for _ in range(rounds * self._pace):
            yield self._all(Move.NONE)

    def _some(self) -> Flags:
        return self._random.random(self._nodes) < (1.0 if self._is_even else ASKED_SHARE)

    def _all(self, move: int) -> Indices:
        return np.full(self._nodes, move, np.intp)

    def _tell(self, nodes: Indices | Flags, move: int, others: int = Move.STAY) -> Indices:
        moves = self._all(others)
        moves[nodes] = move
        return moves
