"""The functions that `fogward` exports."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from coordinator.solver.options import Options
from coordinator.solver.termination import Progress
from fogward.planning.gathering import Gathering
from fogward.planning.in_process import solve_services
from fogward.planning.keyring import write_keyring
from fogward.planning.problem import Problem
from fogward.planning.profiles import check_metric
from fogward.planning.result import Result, Round, as_round, make_result
from fogward.planning.target import solve_for_target
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.runtime.files import check_writable
from protocol.runtime.validation import validated
from protocol.transcript import drafted

OnRound = Callable[[Round], None]
PathLike = str | os.PathLike[str]


def solve(
    scenario: Scenario,
    *,
    on_round: OnRound | None = None,
    transcript: PathLike | None = None,
    keys: PathLike | None = None,
    **options: Any,
) -> Result:
    """Plan `scenario` in this process.

    `options` are those of `fogward run`: algorithm, metric, rho, tolerance, max_rounds, time_limit,
    model, target_mean_ms, energy_weight, cost_weight and privacy. `on_round` is called after each round,
    of each of the solves that a target takes. `transcript` and `keys` are files to write for
    `fogward audit`. Raises InputError for a bad option.
    """
    problem, chosen = _prepared(scenario, options)
    _check_keys(keys, transcript, chosen)
    here = partial(_solve_here, on_round=on_round)
    recorded = partial(here, transcript=transcript, keys=keys)
    if chosen.target_mean_ms is None:
        return recorded(problem, chosen)
    return solve_for_target(problem, chosen, here, None if transcript is None else recorded)


def run_cluster(
    scenario: Scenario,
    *,
    processes: int | None = None,
    on_join: Callable[[int], None] | None = None,
    on_round: OnRound | None = None,
    transcript: PathLike | None = None,
    keys: PathLike | None = None,
    **options: Any,
) -> Result:
    """Plan `scenario` on a coordinator process and node processes, over CurveZMQ on loopback.

    The nodes share `processes` processes: by default one each, up to 256. `on_join` is told how many
    nodes have joined. The weight for a target is found in this process, and the nodes then solve at it.
    The rest is as for `solve`. Raises FogwardError if a process dies or hangs.
    """
    from fogward.planning.cluster.launcher import Launcher

    problem, chosen = _prepared(scenario, options)
    _check_keys(keys, transcript, chosen)
    if processes is not None and (not isinstance(processes, int | np.integer) or processes < 1):
        raise InputError(f"processes is {processes!r}; give a whole number of 1 or more")

    def launched(problem: Problem, options: Options) -> Result:
        run = Gathering(problem, _reporter(problem, on_round))
        launcher = Launcher(problem.scenario, options, processes, on_join or (lambda _: None), run)
        with drafted(None if transcript is None else Path(transcript)) as draft:
            launcher.run(draft)
            if keys is not None:
                write_keyring(Path(keys), launcher.keys)
        return make_result(problem, options, run.plans(), run.outcome(), launcher.processes)

    if chosen.target_mean_ms is None:
        return launched(problem, chosen)
    return solve_for_target(problem, chosen, partial(_solve_here, on_round=on_round), launched)


def _solve_here(
    problem: Problem,
    options: Options,
    on_round: OnRound | None,
    transcript: PathLike | None = None,
    keys: PathLike | None = None,
) -> Result:
    report = _reporter(problem, on_round)
    if transcript is None and options.privacy == "standard":
        plans, outcome = solve_services(problem, options, report)
        return make_result(problem, options, plans, outcome, processes=1)
    from fogward.planning.in_memory import solve_in_memory

    run = Gathering(problem, report)
    pairs = {name: KeyPair.generate() for name in problem.names}
    with drafted(None if transcript is None else Path(transcript)) as draft:
        solve_in_memory(problem.scenario, options, pairs, run, draft)
        if keys is not None:
            write_keyring(Path(keys), pairs)
    return make_result(problem, options, run.plans(), run.outcome(), processes=1)


def _prepared(scenario: Scenario, given: dict[str, Any]) -> tuple[Problem, Options]:
    if not isinstance(scenario, Scenario):
        raise InputError(f"{scenario!r} is not a Scenario; read one with fogward.load_scenario(path)")
    plain = {key: value.item() if isinstance(value, np.generic) else value for key, value in given.items()}
    options = validated({key: value for key, value in plain.items() if value is not None}, Options)
    problem = Problem(scenario)
    problem.check(options.objective)
    check_metric(scenario, options)
    return problem, options


def _check_keys(keys: PathLike | None, transcript: PathLike | None, options: Options) -> None:
    if keys is None:
        return
    if transcript is None or options.privacy != "sealed":
        raise InputError("keys are for auditing a sealed transcript; add --privacy sealed and --transcript")
    if Path(keys).resolve() == Path(transcript).resolve():
        raise InputError(f"the keys and the transcript are both {keys}; give two files")
    check_writable(Path(keys))


def _reporter(problem: Problem, on_round: OnRound | None) -> Callable[[Progress], None]:
    return lambda progress: on_round(as_round(progress, problem)) if on_round else None
