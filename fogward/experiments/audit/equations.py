"""The equations that a node's answers satisfy, and the queue that fits them best.

    two links between their bounds in one round     τ_l − τ_k             = g_l − g_k
    one such link, at a load x that meets no limit  τ_l + e + q′(x)       = g_l
    the delay figure of a candidate y with load x   Σ τ_l y_l + c y_c + q(x) = delay

g is the implied marginal cost, and e the weighted energy or price of a request. All is linear but the queue
q, so for each number of workers there is one unknown to search for: the service rate.

With a cost weight the cost figure stands for the delay. It has e x in it, and each τ and c has its price in
it. Each class after the first has a c of its own.
"""

from dataclasses import dataclass

import numpy as np

from fognode.model.queueing import Queues
from fogward.experiments.audit.evidence import Evidence
from protocol.solver.arrays import Flags, Floats
from protocol.solver.rounds import Objective

NOISE = 1e-10  # of an equation: nodes solve their subproblems about this closely
EXACT = 1e-7  # the misfit under which the equations count as met
SHARP = 2e-3  # the relative error under which an unknown counts as determined
# The search is over log(μ / x − 1), where x is the greatest load seen.
HEADROOM = np.linspace(-17.0, 14.0, 32)
REFINEMENTS = 12
NUDGE = 1e-6


@dataclass(frozen=True, eq=False)
class Fit:
    """The queue and the round trips that best explain a node's answers. NaN is what they leave open."""

    misfit: float
    workers: int
    service_rate: float
    round_trip: Floats  # of each link, and last of the cloud
    per_request: float = np.nan  # e

    @property
    def found(self) -> bool:
        return self.misfit < EXACT and np.isfinite(self.service_rate)


class Equations:
    """One node's system of equations, which can be fitted for any number of workers.

    It is made from the rounds `costed`, whose delay figures are used, and `free`, whose loads met no limit.
    """

    def __init__(self, evidence: Evidence, costed: Flags, free: Flags, objective: Objective) -> None:
        priced, energy = bool(objective.cost_weight), objective.energy_weight > 0
        marginal, links = evidence.marginal, len(evidence.sources)
        seen, unit = np.isfinite(marginal), np.eye(links + 2)  # the unknowns are each τ, then c and e
        first = seen.argmax(axis=1) if links else np.zeros(len(seen), np.intp)

        row, link = np.nonzero(seen & (np.arange(links) != first[:, None]))
        _, once = np.unique(link * links + first[row], return_index=True)
        row, link = row[once], link[once]
        differences = unit[link] - unit[first[row]], marginal[row, link] - marginal[row, first[row]]

        row = np.flatnonzero(free & seen.any(axis=1) & (evidence.load > 0))
        self._answered = evidence.load[row]
        conditions = unit[first[row]] + unit[-1], marginal[row, first[row]]

        plans = np.column_stack([evidence.candidate, evidence.to_cloud, np.zeros(len(seen))])
        others = np.zeros((len(seen), 0)) if evidence.other_classes is None else evidence.other_classes
        self._carried, delay = (
            plans.sum(axis=1) + others.sum(axis=1),
            evidence.figure("cost" if priced else "delay"),
        )
        plans[:, -1] = priced * evidence.candidate.sum(axis=1)
        row = np.flatnonzero(costed & np.isfinite(delay + evidence.figure("cost")) & (self._carried > 0))
        self._costed, self._carried = evidence.candidate[row].sum(axis=1), self._carried[row]
        delays = plans[row] / self._carried[:, None], delay[row] / self._carried

        matrix, values = (np.concatenate(part) for part in zip(conditions, delays, differences, strict=True))
        further = np.zeros((len(values), others.shape[1]))
        further[len(self._answered) :][: len(row)] = others[row] / self._carried[:, None]
        times = np.abs(values[values != 0])
        self._time = float(np.median(times)) if len(times) else 1.0
        self._weight = 1 / np.maximum(np.abs(values), self._time)
        self._unknown = np.array(
            [source != evidence.node for source in evidence.sources] + [True, energy or priced]
        )
        self._matrix = np.column_stack([matrix[:, self._unknown], further]) * (
            self._time * self._weight[:, None]
        )
        self._values = values * self._weight
        basis, strength, _ = np.linalg.svd(self._matrix, full_matrices=False)
        self._basis = basis[:, strength > NOISE]
        self._greatest = float(max(self._answered.max(initial=0), self._costed.max(initial=0)))

    def fit(self, workers: int) -> Fit:
        headroom, change = 0.0, np.zeros(len(self._values))
        left = self._values
        if self._greatest > 0:
            misfits = np.square(self._unexplained(self._left(HEADROOM, workers))).sum(axis=1)
            headroom = HEADROOM[np.nan_to_num(misfits, nan=np.inf).argmin()]
            for _ in range(REFINEMENTS):  # Gauss-Newton
                left, nudged = self._left(headroom + np.array([0, NUDGE]), workers)
                change = (left - nudged) / NUDGE
                residual, slope = self._unexplained(np.stack([left, change]))
                step = np.clip(np.nan_to_num(residual @ slope / (slope @ slope)), -0.5, 0.5)
                if abs(step) < NOISE:
                    break
                headroom = np.clip(headroom + step, HEADROOM[0], HEADROOM[-1])
        return self._judged(workers, float(headroom), left, change)

    def _left(self, headroom: Floats, workers: int) -> Floats:
        """The right-hand sides less the queue's terms: a row for each service rate that is tried."""
        terms = np.zeros((len(headroom), len(self._values)))
        loads, split = np.concatenate([self._answered, self._costed]), len(self._answered)
        rate = np.repeat(self._greatest * (1 + np.exp(headroom)), len(loads))
        queues, load = Queues(rate, np.full(len(rate), workers)), np.tile(loads, len(headroom))
        shape = len(headroom), len(loads)
        terms[:, :split] = queues.slopes(load)[0].reshape(shape)[:, :split]
        terms[:, split : len(loads)] = queues.backlog(load).reshape(shape)[:, split:] / self._carried
        left: Floats = self._values - terms * self._weight
        return left

    def _unexplained(self, rows: Floats) -> Floats:
        """What no choice of the linear unknowns accounts for."""
        explained: Floats = rows @ self._basis @ self._basis.T
        return rows - explained

    def _judged(self, workers: int, headroom: float, left: Floats, change: Floats) -> Fit:
        """Keep the unknowns that an error of the size of the misfit would hardly move."""
        round_trip = np.where(self._unknown, np.nan, 0.0)
        if not len(left) or not np.isfinite(left + change).all():
            return Fit(np.inf, workers, np.nan, round_trip[:-1])
        misfit = float(np.sqrt(np.square(self._unexplained(left)).mean()))
        jacobian = np.column_stack([self._matrix, change])
        padded = np.concatenate([jacobian, np.zeros((jacobian.shape[1],) * 2)])
        _, strength, directions = np.linalg.svd(padded, full_matrices=False)
        error = max(misfit, NOISE) * np.linalg.norm(directions.T / np.maximum(strength, 1e-15), axis=1)
        times = np.linalg.lstsq(self._matrix, left, rcond=NOISE)[0]
        known = error[:-1] < SHARP * np.maximum(np.abs(times), SHARP)
        if (known & (times < -SHARP)).any():
            return Fit(np.inf, workers, np.nan, round_trip[:-1])
        round_trip[self._unknown] = np.where(known, np.maximum(times, 0) * self._time, np.nan)[
            : self._unknown.sum()
        ]
        spare = np.exp(headroom)
        rate = self._greatest * (1 + spare) if error[-1] * spare / (1 + spare) < SHARP else np.nan
        return Fit(misfit, workers, float(rate), round_trip[:-1], float(round_trip[-1]))
