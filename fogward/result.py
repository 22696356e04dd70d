"""The result of a solve, as the Python API returns it and `--json` writes it."""

from collections.abc import Mapping
from typing import Any

import msgspec
from msgspec import Struct

from coordinator.effects import Published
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
    objective_ms: float | None = None  # where the result has one


class PoweredNode(NodePlan, omit_defaults=False):
    """A node's plan, with what it costs in energy."""

    power_w: float  # of its server, with the PUE
    cloud_w: float  # of the cloud, for this node's requests
    joules_per_request: float | None  # η: `power_w` over `load`, or None with no load
    asleep: bool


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
    objective_ms: float | None = None  # what was minimised; with it, the bound and the gap refer to it
    total_w: float | None = None  # servers and cloud
    cloud_w: float | None = None
    joules_per_request: float | None = None
    nodes: Mapping[str, NodePlan]
    history: list[Round]

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON types."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document

    def __repr__(self) -> str:
        figures = f"{self.mean_response_ms:.4g} ms, gap {self.gap:.3%}, {self.rounds} rounds"
        return f"<Result {self.status}: {figures}>"


class Outcome(Struct, frozen=True):
    """What a coordinator can say of a finished solve."""

    status: Status
    history: list[Progress]
    solve_seconds: float

    @classmethod
    def of(cls, published: Published) -> "Outcome":
        return cls(published.status, published.history, published.solve_seconds)


def as_round(progress: Progress, network: Network) -> Round:
    """Add the user round trip, which no plan changes and the coordinator never learns."""
    offset = network.user_rtt_ms
    stated = network.has_power_figures or progress.cost_ms != progress.delay_ms
    objective_ms = progress.cost_ms + offset if stated else None
    return Round(progress.round, progress.delay_ms + offset, progress.bound_ms + offset, objective_ms)


def make_result(network: Network, options: Options, flow: Floats, outcome: Outcome, processes: int) -> Result:
    history = [as_round(progress, network) for progress in outcome.history]
    mean_response_ms = network.mean_response_ms(flow)
    result = Result(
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
    if network.has_power_figures or options.model != "mean":
        result.objective_ms = outcome.history[-1].cost_ms + network.user_rtt_ms
    if network.has_power_figures:
        _add_energy(result, network, flow)
    return result


def _add_energy(result: Result, network: Network, flow: Floats) -> None:
    server_w, cloud_w = network.watts(flow)
    result.cloud_w = float(cloud_w.sum())
    result.total_w = float(server_w.sum()) + result.cloud_w
    result.joules_per_request = network.per_request(result.total_w)
    rows = zip(
        result.nodes.items(), server_w.tolist(), cloud_w.tolist(), network.power.sleeps.tolist(), strict=True
    )
    result.nodes = {
        name: PoweredNode(
            plan.to,
            plan.cloud,
            plan.load,
            power_w=watts,
            cloud_w=in_cloud,
            joules_per_request=watts / plan.load if plan.load > 0 else None,
            asleep=sleeps and plan.load == 0,
        )
        for (name, plan), watts, in_cloud, sleeps in rows
    }
