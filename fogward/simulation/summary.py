"""The result of `simulate` and of `loadtest`."""

from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from fogward.simulation.balancing import Balancing
from fogward.simulation.engine import Observed
from fogward.simulation.policies import Policy
from protocol.arrays import ratio
from protocol.errors import FogwardError

SUMMARY_FORMAT = 1


class ServerLoad(Struct, frozen=True):
    load: float
    cap: float


class Summary(Struct, frozen=True, kw_only=True):
    """Times include the user's round trip. See docs/simulation.md."""

    format: int
    policy: Policy
    surge: float
    seconds: float
    requests: int
    errors: int
    mean_response_ms: float
    p50_ms: float
    p99_ms: float
    forwarded_share: float
    cloud_share: float
    worst_load_share: float
    worst_node: str
    settings: Balancing | None
    nodes: dict[str, ServerLoad]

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
    if not answered:
        cause = f"all {observed.errors} failed" if observed.errors else "none arrived; give more --seconds"
        raise FogwardError(f"no request was answered: {cause}")
    share = ratio(observed.load, np.array(list(caps.values())))
    median, tail = np.percentile(observed.response_ms, [50, 99]).tolist()
    return Summary(
        format=SUMMARY_FORMAT,
        policy=policy,
        surge=surge,
        seconds=seconds,
        requests=answered + observed.errors,
        errors=observed.errors,
        mean_response_ms=float(observed.response_ms.mean()),
        p50_ms=median,
        p99_ms=tail,
        forwarded_share=observed.forwarded / answered,
        cloud_share=observed.to_cloud / answered,
        worst_load_share=float(share.max()),
        worst_node=list(caps)[int(share.argmax())],
        settings=settings,
        nodes=dict(zip(caps, map(ServerLoad, observed.load.tolist(), caps.values()), strict=True)),
    )
