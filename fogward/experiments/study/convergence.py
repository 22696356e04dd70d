"""How quickly each method's plan nears the optimum. A method with a step size gets its best one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fogward.api import solve
from fogward.experiments.study.central import CentralAdmm
from fogward.planning.network import Network
from fogward.scenario.model import Scenario

SUBGRADIENT, PUBLISHED, TUNED, CENTRAL = (
    "subgradient",
    "ADMM-VS as published",
    "ADMM-VS as tuned here",
    "centralised ADMM",
)
NEAR = 0.01
CLOSE = 1e-4  # where a curve ends
_STEP_SIZES = 10.0 ** np.arange(-2, 1.1, 0.5)  # in units that the network sets
_FURTHER = 4  # steps beyond those, while the best is at the end


@dataclass(frozen=True)
class Descent:
    """One method's approach to the optimum.

    `excess[k]` is how far the best plan made in k + 1 iterations is above the optimum, as a share.

    The user round trip, which no method can change, is left out.
    """

    method: str
    load: float
    rho: float | None
    excess: list[float]

    def iterations_to(self, share: float) -> int | None:
        return next((k for k, excess in enumerate(self.excess, 1) if excess <= share), None)


def descents(scenario: Scenario, load: float, iterations: int) -> list[Descent]:
    """Each method's course over at most `iterations`."""
    network = Network(scenario)
    user_ms = network.user_rtt_ms
    optimum_ms = solve(scenario, tolerance=CLOSE / 100).lower_bound_ms - user_ms

    def excess(response_ms: float) -> float:
        return max(response_ms - user_ms - optimum_ms, 0) / max(optimum_ms, 1e-12)

    def distributed(rho: float | None, **options: Any) -> list[float]:
        # A plan is costed in the round after the one that makes it; that round is not counted.
        result = solve(scenario, rho=rho, tolerance=CLOSE, max_rounds=iterations + 1, **options)
        return [excess(entry.mean_response_ms) for entry in result.history[1:] or result.history]

    def central(rho: float) -> list[float]:
        admm, course = CentralAdmm(network, rho), [np.inf]
        while len(course) <= iterations and course[-1] > CLOSE:
            course.append(min(course[-1], excess(network.mean_response_ms(admm.step()))))
        return course[1:]

    price_ms = max(optimum_ms, 1e-3)
    penalty = price_ms * len(scenario.sites) / network.total_demand
    return [
        _at_best_step(SUBGRADIENT, load, price_ms, partial(distributed, algorithm="subgradient")),
        _at_best_step(PUBLISHED, load, penalty, partial(distributed, metric="fixed")),
        Descent(TUNED, load, None, distributed(None)),
        _at_best_step(CENTRAL, load, penalty, central),
    ]


def _at_best_step(method: str, load: float, unit: float, run: Callable[[float], list[float]]) -> Descent:
    def attempt(rho: float) -> Descent:
        rho = float(f"{np.clip(rho, 1e-12, 1e12):.2g}")
        return Descent(method, load, rho, run(rho))

    def slowness(descent: Descent) -> tuple[float, ...]:
        return (*(descent.iterations_to(share) or np.inf for share in (NEAR, NEAR / 10)), descent.excess[-1])

    tried = {rho: attempt(rho) for rho in (unit * _STEP_SIZES).tolist()}
    stride = float(_STEP_SIZES[1] / _STEP_SIZES[0])
    for _ in range(_FURTHER):
        best = min(tried, key=lambda rho: slowness(tried[rho]))
        if min(tried) < best < max(tried):
            break
        further = best * stride if best == max(tried) else best / stride
        tried[further] = attempt(further)
    return min(tried.values(), key=slowness)
