"""The functions that `fogward` exports."""

from collections.abc import Callable
from typing import Any

import numpy as np

from coordinator.options import Options
from coordinator.supervisor import Progress
from fogward.inprocess import solve_in_process
from fogward.network import Network
from fogward.result import Result, Round, as_round, make_result
from fogward.scenario.model import Scenario
from protocol.validation import validated

OnRound = Callable[[Round], None]


def solve(scenario: Scenario, *, on_round: OnRound | None = None, **options: Any) -> Result:
    """Plan `scenario` in this process.

    `options` are those of `fogward run`: algorithm, metric, rho, tolerance, max_rounds, time_limit,
    model and energy_weight. `on_round` is called after each round. Raises InputError for a bad option.
    """
    network, chosen = Network(scenario), _options(options)
    planner, outcome = solve_in_process(network, chosen, _reporter(network, on_round))
    return make_result(network, chosen, planner.best, outcome, processes=1)


def _options(given: dict[str, Any]) -> Options:
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    return validated({key: value for key, value in plain.items() if value is not None}, Options)


def _reporter(network: Network, on_round: OnRound | None) -> Callable[[Progress], None] | None:
    return None if on_round is None else lambda progress: on_round(as_round(progress, network))
