"""Unit commitment: a node's side of the search over which servers are in use.

The coordinator sends only `Move` codes. This module says what each of them means to a server.
"""

from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum

import numpy as np

from fognode.model.cost import CostCurve
from fognode.model.power import Switch
from fognode.solver.envelope import relaxed_flow, share_in_use, thrifty_load
from fognode.solver.subproblems import proximal_flow
from protocol.solver.arrays import Flags, Floats, Indices, ratio
from protocol.solver.rounds import Columns, Move, Pull, changes_problem

WHOLE = 0.999  # a share in use over this is no longer in doubt

# A plan is made from offers that do not yet add up, so a server that offered exactly its floor would
# often be left just under it. It offers this share more, and less as the plans settle.
FIRST_HEADROOM, LEAST_HEADROOM = 0.02, 1e-7
FAST_DECAY, SLOW_DECAY = 0.8, 0.97


class State(IntEnum):
    """What the search has decided for one server."""

    FREE = 0  # nothing yet: it takes its convex envelope
    ON = 1
    OFF = 2


class Commitment:
    """The `State` of each server in a batch, and its offers in that state.

    A server with no opening cost and no floor has nothing to decide. It is on, whatever it is told.
    Each round is `obey`, then `observe`, and then the rest in any order.
    """

    def __init__(self, columns: Columns, curve: CostCurve, switches: Sequence[Switch | None]) -> None:
        self._columns, self._curve = columns, curve
        self._highest_floor = np.minimum(columns.reach, curve.cap)
        self._thrifty = thrifty_load(curve)
        self._state: Indices = np.where(curve.has_choice, State.FREE, State.ON)
        self._saved = self._state
        self._actual = np.array(
            [State.FREE if own is None else State.ON if own.is_awake else State.OFF for own in switches]
        )
        self._headroom = np.full(columns.nodes, FIRST_HEADROOM)
        self._load = self._share = self._gain = np.zeros(columns.nodes)

    def obey(self, move: Indices) -> None:
        """Act on each node's code, judging by the plan and the prices of the round before."""
        if not move.any():
            return
        state, undecided = self._state, self.undecided()
        viable = self._load >= self._curve.floor / 2
        nearer = np.where(viable & (self._share >= 0.5), State.ON, State.OFF)
        leans = (move >= Move.LEAN) & undecided & (self._share * 100 >= move - Move.LEAN)
        on, off = state == State.ON, state == State.OFF
        regrets = (on & (self._gain < 0)) | (off & (self._gain > 0))
        outcomes: list[tuple[Flags, Indices | int]] = [
            (move == Move.FREE, State.FREE),
            ((move == Move.ROUND) & (state == State.FREE), nearer),
            ((move == Move.SETTLE) & undecided, nearer),
            ((move == Move.FLIP) & on, State.OFF),
            ((move == Move.FLIP) & off, State.ON),
            (move == Move.RESTORE, self._saved),
            (move == Move.AS_IS, self._actual),
            ((move == Move.YIELD) & self.starved(), State.OFF),
            ((move == Move.DROP) & self._under_floor(), State.OFF),
            ((move == Move.REPENT) & regrets, State.FREE),
            (leans, np.where(viable, State.ON, State.OFF)),
        ]
        chosen = np.select([when for when, _ in outcomes], [then for _, then in outcomes], state)
        self._state = np.where(self._curve.has_choice, chosen, State.ON)
        self._saved = np.where(move == Move.SAVE, self._state, self._saved)
        self._headroom = np.where(changes_problem(move), FIRST_HEADROOM, self._headroom)

    def observe(self, plan: Floats, gain: Floats) -> None:
        """Take this round's plan, and what each server would `gain` by being in use at its prices."""
        self._load, self._gain = self._columns.load(plan), gain
        self._share = share_in_use(self._columns, self._thrifty, plan)
        roomy = self._load >= self._curve.floor * (1 + self._headroom / 2)
        self._headroom = np.maximum(self._headroom * np.where(roomy, FAST_DECAY, SLOW_DECAY), LEAST_HEADROOM)

    def undecided(self) -> Flags:
        """The free servers that the plan uses only in part."""
        partly: Flags = (self._load > 0) & (self._under_floor() | (self._share < WHOLE))
        return np.where(self._state == State.FREE, partly, False)

    def starved(self) -> Flags:
        """The servers held on and under their floor, although they already pay for the work they get."""
        curve = self._curve
        income = self._gain + curve.opening + curve.cost(curve.floor)
        return np.where(self._state == State.ON, self._under_floor() & (income < 0), False)

    def in_use(self) -> Flags:
        """The servers that the plain Lagrangian uses, under the states now held."""
        return np.where(self._state == State.FREE, self._gain > 0, self._state == State.ON)

    def offer(self, margin: Floats, pull: Pull) -> Floats:
        """The proximal step under the states now held."""
        columns, free = self._columns, self._state == State.FREE
        floor = np.minimum(self._curve.floor * (1 + self._headroom), self._highest_floor)
        curve = replace(self._curve, floor=floor)
        if free.any():
            flow = relaxed_flow(columns, curve, margin, pull, free, self._share)
        else:
            flow = proximal_flow(columns, curve, margin, pull)
        return columns.only(self._state != State.OFF, flow)

    def relaxed_cost(self) -> Floats:
        """What the plan costs each server over `unused`, with a free one on its envelope."""
        curve, share = self._curve, np.where(self._state == State.ON, 1.0, self._share)
        cost: Floats = share * (curve.opening + curve.cost(np.minimum(ratio(self._load, share), curve.cap)))
        return cost

    def _under_floor(self) -> Flags:
        return self._curve.under_floor(self._load)
