"""A plan by name, as results and the HTTP API give it. Rates are requests/s."""

from collections.abc import Iterable, Sequence

import numpy as np
from msgspec import Struct, field

from protocol.messages import Share
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Layout, left_for_cloud


class NodePlan(Struct, omit_defaults=True):
    """Where a node's own demand goes, itself included, and what its server carries for everyone."""

    to: dict[str, float]
    cloud: float
    load: float
    refused: float | None = None  # None where no service or class is named


class Flow(Struct, gc=False):
    """Where one class of a site's requests for one service goes."""

    id: str
    service: str
    class_name: str = field(name="class")
    to: dict[str, float]
    cloud: float
    refused: float


class ClassTotal(Struct):
    """Where one class of one service is served, over all sites."""

    service: str
    class_name: str = field(name="class")
    local: float = 0.0
    forwarded: float = 0.0
    cloud: float = 0.0
    refused: float = 0.0


def flows_of(
    layout: Layout, names: Sequence[str], service: str, class_names: Sequence[str], flow: Floats
) -> list[Flow]:
    """A flow for each node of the layout. `names` are those of the sites."""
    ids = [names[site] for site in layout.classes.site.tolist()]
    rest, refusable = flow[layout.cloud], layout.classes.refusable
    each = zip(ids, class_names, (rest * ~refusable).tolist(), (rest * refusable).tolist(), strict=True)
    flows = [Flow(site, service, name, {}, cloud, refused) for site, name, cloud, refused in each]
    used = np.flatnonzero(flow * layout.queued)
    ends = zip(layout.source[used].tolist(), layout.owner[used].tolist(), flow[used].tolist(), strict=True)
    for source, server, rate in ends:
        flows[source].to[ids[server]] = rate
    return flows


def summed(flows: Iterable[Flow], names: Iterable[str], *, refusals: bool) -> dict[str, NodePlan]:
    """Each site's flows added up. `refusals` says whether the plans state what is refused."""
    plans = {name: NodePlan({}, 0.0, 0.0, 0.0 if refusals else None) for name in names}
    for flow in flows:
        plan = plans[flow.id]
        plan.cloud += flow.cloud
        if plan.refused is not None:
            plan.refused += flow.refused
        for server, rate in flow.to.items():
            plan.to[server] = plan.to[server] + rate if server in plan.to else rate
            plans[server].load += rate
    return plans


def class_totals(flows: Iterable[Flow]) -> list[ClassTotal]:
    totals: dict[tuple[str, str], ClassTotal] = {}
    for flow in flows:
        key = flow.service, flow.class_name
        total = totals.get(key) or totals.setdefault(key, ClassTotal(*key))
        total.local += flow.to.get(flow.id, 0.0)
        total.forwarded += sum(rate for server, rate in flow.to.items() if server != flow.id)
        total.cloud += flow.cloud
        total.refused += flow.refused
    return list(totals.values())


def by_name(layout: Layout, names: Sequence[str], flow: Floats) -> dict[str, NodePlan]:
    """The plan of one service, with each site's classes added up."""
    flows = flows_of(layout, names, "", [""] * layout.nodes, flow)
    return summed(flows, names, refusals=bool(layout.classes.refusable.any()))


def flows_of_share(site: str, service: str, share: Share) -> list[Flow]:
    """From the part of a plan that the site itself holds. What is refused is counted with the cloud."""
    flows = []
    for name, own in share.by_class.items():
        to = ({site: own.local} if own.local > 0 else {}) | own.forward
        cloud = left_for_cloud(np.array(own.demand), np.array(sum(to.values())))
        flows.append(Flow(site, service, name, to, float(cloud), 0.0))
    return flows
