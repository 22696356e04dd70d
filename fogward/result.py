"""The result of a solve, as the Python API returns it and `--json` writes it."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct

from coordinator.options import Options
from coordinator.plan import NodePlan, by_name
from coordinator.supervisor import Progress, Status
from fogward.network import Network
from protocol.arrays import Floats

RESULT_FORMAT = 1


class Round(Struct, frozen=True, omit_defaults=True):
    """The best plan and the best bound that were known after a round."""

    round: int
    mean_response_ms: float
    lower_bound_ms: float


class Result(Struct, kw_only=True, omit_defaults=True):
    """A feasible plan, with a proof that it is within `gap` of the best. See docs/results.md."""

    format: int
    status: Status
    algorithm: str
    metric: str | None
    model: str
    privacy: str
    rounds: int
    processes: int
    solve_seconds: float
    mean_response_ms: float
    lower_bound_ms: float
    gap: float
    without_forwarding_ms: float
    nodes: dict[str, NodePlan]
    history: list[Round]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON types."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document

    def __repr__(self) -> str:
        return f"<Result {self.status}: {self.mean_response_ms:.4g} ms, gap {self.gap:.3%}, {self.rounds} rounds>"


class Outcome(Struct, frozen=True):
    """What a coordinator can say of a finished solve."""

    status: Status
    history: Sequence[Progress]
    solve_seconds: float


def as_round(progress: Progress, network: Network) -> Round:
    """Add the user round trip, which no plan changes and the coordinator never learns."""
    offset = network.user_rtt_ms
    return Round(progress.round, progress.cost_ms + offset, progress.bound_ms + offset)


def make_result(network: Network, options: Options, flow: Floats, outcome: Outcome, processes: int) -> Result:
    history = [as_round(progress, network) for progress in outcome.history]
    mean_response_ms = network.mean_response_ms(flow)
    return Result(
        format=RESULT_FORMAT,
        status=outcome.status,
        algorithm=options.algorithm,
        metric=options.chosen_metric,
        model=options.model,
        privacy=options.privacy,
        rounds=len(history),
        processes=processes,
        solve_seconds=outcome.solve_seconds,
        mean_response_ms=mean_response_ms,
        lower_bound_ms=history[-1].lower_bound_ms,
        gap=outcome.history[-1].gap,
        without_forwarding_ms=network.mean_response_ms(network.without_forwarding(options.objective)),
        nodes=by_name(network.layout, network.names, flow),
        history=history,
    )
