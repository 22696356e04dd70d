"""A plan by name, as results and the HTTP API give it. Rates are requests/s."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from protocol.arrays import Floats
from protocol.messages import Share
from protocol.rounds import Layout, left_for_cloud


class NodePlan(Struct, omit_defaults=True):
    """Where a node's own demand goes, itself included, and what its server carries for everyone."""

    to: dict[str, float]
    cloud: float
    load: float


def by_name(layout: Layout, names: Sequence[str], flow: Floats) -> dict[str, NodePlan]:
    plans = [
        NodePlan({}, cloud, load)
        for cloud, load in zip(flow[layout.cloud].tolist(), layout.load(flow).tolist(), strict=True)
    ]
    used = np.flatnonzero(flow * layout.queued)
    ends = zip(layout.source[used].tolist(), layout.owner[used].tolist(), flow[used].tolist(), strict=True)
    for source, server, rate in ends:
        plans[source].to[names[server]] = rate
    return dict(zip(names, plans, strict=True))


def from_share(name: str, share: Share) -> NodePlan:
    """The same, from the part of a plan that the node itself holds."""
    to = ({name: share.local} if share.local > 0 else {}) | share.forward
    cloud = left_for_cloud(np.array(share.demand), np.array(sum(to.values())))
    return NodePlan(to, float(cloud), share.local + sum(share.inflow.values()))
