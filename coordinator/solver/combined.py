"""The certificates of several services as one. Costs and bounds add up, since the services share nothing."""

from collections.abc import Iterable, Sequence

from coordinator.solver.termination import Progress, Status

_WORST_FIRST: tuple[Status, ...] = ("time_limit", "round_limit", "feasible", "optimal")


def combined_round(
    number: int, histories: Sequence[Sequence[Progress]], demands: Sequence[float]
) -> Progress:
    """The mean over all requests after round `number`. One that stopped before keeps its last figures."""
    whole = sum(demands) or 1.0
    cost_ms = bound_ms = delay_ms = 0.0
    for history, demand in zip(histories, demands, strict=True):
        if history and demand:
            latest, share = history[min(number, len(history)) - 1], demand / whole
            cost_ms += share * latest.cost_ms
            bound_ms += share * latest.bound_ms
            delay_ms += share * latest.delay_ms
    return Progress(number, cost_ms, bound_ms, delay_ms)


def combined_history(histories: Sequence[Sequence[Progress]], demands: Sequence[float]) -> list[Progress]:
    rounds = max(map(len, histories), default=0)
    return [combined_round(number, histories, demands) for number in range(1, rounds + 1)]


def combined_status(statuses: Iterable[Status]) -> Status:
    return min(statuses, key=_WORST_FIRST.index, default="optimal")
