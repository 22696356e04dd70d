"""The result of a solve, as the Python API returns it and `--json` writes it."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from coordinator.control.effects import Published
from coordinator.solver.options import Options
from coordinator.solver.plan import Flow, NodePlan
from coordinator.solver.termination import Progress, Status
from fogward.planning.problem import Plans, Problem

RESULT_FORMAT = 1


class Round(Struct, frozen=True, omit_defaults=True):
    """The best plan and the best bound that were known after a round."""

    round: int
    mean_response_ms: float
    lower_bound_ms: float
    objective_ms: float | None = None  # where the result has one


class PoweredNode(NodePlan, kw_only=True):
    """A node's plan, with what it costs in energy."""

    power_w: float  # of its server, with the PUE
    cloud_w: float  # of the cloud, for this node's requests
    joules_per_request: float | None  # η: `power_w` over `load`, or None with no load
    asleep: bool


class Target(Struct, frozen=True, kw_only=True):
    """What the search for `target_mean_ms` found."""

    mean_ms: float
    met: bool  # if not, the plan is the fastest
    energy_weight: float
    held: int  # servers held awake or asleep, where the weight alone gives a worse plan
    always_on_w: float | None  # of the fastest plan with no server asleep; None with no power figures
    solves: int


class Result(Struct, kw_only=True, omit_defaults=True):
    """A feasible plan, with a proof that it is within `gap` of the best. See docs/reference.md."""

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
    in_time_share: float | None = None  # of the requests that have a deadline. A refusal is not in time
    total_w: float | None = None  # servers and cloud
    cloud_w: float | None = None
    joules_per_request: float | None = None
    target: Target | None = None
    price_per_million: float  # the mean over all requests
    nodes: Mapping[str, NodePlan]  # the sums of `flows`
    flows: list[Flow]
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


def as_round(progress: Progress, problem: Problem) -> Round:
    """Add the user round trip, which no plan changes and the coordinator never learns."""
    offset = problem.user_rtt_ms
    stated = _has_objective(problem) or progress.cost_ms != progress.delay_ms
    objective_ms = progress.cost_ms + offset if stated else None
    return Round(progress.round, progress.delay_ms + offset, progress.bound_ms + offset, objective_ms)


def make_result(problem: Problem, options: Options, plans: Plans, outcome: Outcome, processes: int) -> Result:
    history = [as_round(progress, problem) for progress in outcome.history]
    flows = problem.flows(plans)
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
        mean_response_ms=problem.mean_response_ms(plans),
        lower_bound_ms=history[-1].lower_bound_ms,
        gap=outcome.history[-1].gap,
        without_forwarding_ms=problem.mean_response_ms(problem.without_forwarding(options.objective)),
        price_per_million=problem.price_per_million(plans),
        nodes=site_plans(problem, plans, flows, powered=problem.has_power_figures),
        flows=flows,
        history=history,
    )
    if _has_objective(problem) or options.model != "mean" or options.cost_weight > 0:
        result.objective_ms = outcome.history[-1].cost_ms + problem.user_rtt_ms
    if rates := problem.in_time(plans).values():
        result.in_time_share = min(sum(timely for timely, _ in rates) / sum(asked for _, asked in rates), 1.0)
    if problem.has_power_figures:
        server_w, result.cloud_w = (float(watts.sum()) for watts in problem.watts(plans))
        result.total_w = server_w + result.cloud_w
        result.joules_per_request = problem.per_request(result.total_w)
    return result


def _has_objective(problem: Problem) -> bool:
    return problem.has_power_figures or problem.has_prices or problem.has_services


def site_plans(
    problem: Problem, plans: Plans, flows: Sequence[Flow], *, powered: bool
) -> Mapping[str, NodePlan]:
    """Each site's `flows` added up, with what they cost in energy if `powered`."""
    nodes = problem.by_site(flows)
    if not powered:
        return nodes
    server_w, cloud_w = problem.watts(plans)
    sleeps = np.any(problem.asleep(plans), axis=0)
    rows = zip(nodes.items(), server_w.tolist(), cloud_w.tolist(), sleeps.tolist(), strict=True)
    return {
        name: PoweredNode(
            plan.to,
            plan.cloud,
            plan.load,
            plan.refused,
            power_w=watts,
            cloud_w=in_cloud,
            joules_per_request=watts / plan.load if plan.load > 0 else None,
            asleep=sleeps and plan.load == 0,
        )
        for (name, plan), watts, in_cloud, sleeps in rows
    }
