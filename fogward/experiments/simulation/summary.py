"""The result of `simulate` and of `loadtest`."""

from typing import Any

import msgspec
import numpy as np
from msgspec import Struct, field

from fogward.experiments.simulation.balancing import Balancing
from fogward.experiments.simulation.observed import Observed, Tally
from fogward.experiments.simulation.policies import Policy
from protocol.errors import FogwardError
from protocol.solver.arrays import ratio

SUMMARY_FORMAT = 1


class ServerLoad(Struct, frozen=True):
    load: float
    cap: float


class ClassSummary(Struct, frozen=True):
    """How many requests of one class went each way, and the mean response of those that were answered."""

    service: str
    class_name: str = field(name="class")
    local: int
    forwarded: int
    cloud: int
    refused: int
    errors: int
    mean_response_ms: float | None
    in_time_share: float | None = None


class Summary(Struct, frozen=True, kw_only=True):
    """Times include the user's round trip. See docs/reference.md."""

    format: int
    policy: Policy
    surge: float
    seconds: float
    requests: int
    errors: int
    refused: int
    mean_response_ms: float
    p50_ms: float
    p99_ms: float
    first_token_ms: float | None  # the mean, of chat that a site served
    in_time_share: float | None = None  # of the requests that have a deadline, refused ones included
    forwarded_share: float
    cloud_share: float
    worst_load_share: float
    worst_node: str
    settings: Balancing | None
    nodes: dict[str, ServerLoad]
    classes: list[ClassSummary]

    def to_dict(self) -> dict[str, Any]:
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document


def summarise(
    observed: Observed,
    caps: dict[str, float],
    policy: Policy,
    settings: Balancing | None,
    surge: float,
    seconds: float,
) -> Summary:
    answered = len(observed.response_ms)
    refused = sum(tally.refused for tally in observed.classes.values())
    if not answered:
        failed = observed.errors + refused
        cause = f"all {failed} failed or were refused" if failed else "none arrived; give more --seconds"
        raise FogwardError(f"no request was answered: {cause}")
    share = ratio(observed.load, np.array(list(caps.values())))
    median, tail = np.percentile(observed.response_ms, [50, 99]).tolist()
    return Summary(
        format=SUMMARY_FORMAT,
        policy=policy,
        surge=surge,
        seconds=seconds,
        requests=answered + observed.errors + refused,
        refused=refused,
        errors=observed.errors,
        mean_response_ms=float(observed.response_ms.mean()),
        p50_ms=median,
        p99_ms=tail,
        first_token_ms=float(np.mean(observed.first_token_ms)) if observed.first_token_ms else None,
        in_time_share=_in_time(*observed.classes.values()),
        forwarded_share=observed.forwarded / answered,
        cloud_share=observed.to_cloud / answered,
        worst_load_share=float(share.max()),
        worst_node=list(caps)[int(share.argmax())],
        settings=settings,
        nodes=dict(zip(caps, map(ServerLoad, observed.load.tolist(), caps.values()), strict=True)),
        classes=[_of_class(*key, tally) for key, tally in sorted(observed.classes.items())],
    )


def _of_class(service: str, name: str, tally: Tally) -> ClassSummary:
    answered = tally.local + tally.forwarded + tally.cloud
    mean_ms = tally.total_ms / answered if answered else None
    counts = tally.local, tally.forwarded, tally.cloud, tally.refused, tally.errors
    return ClassSummary(service, name, *counts, mean_ms, _in_time(tally))


def _in_time(*tallies: Tally) -> float | None:
    total = sum(own.with_deadline for own in tallies)
    return sum(own.in_time for own in tallies) / total if total else None
