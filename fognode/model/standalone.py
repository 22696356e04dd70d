"""A site on its own: how it would split its demand between its server and the cloud, and at what price."""

from collections.abc import Sequence

import numpy as np

from fognode.model.cost import OFFERED_SHARE, CostCurve, money_cost
from fognode.model.deadlines import charged_nodes
from fognode.model.demand import Demand
from fognode.model.power import Power
from fognode.model.site import Site
from protocol.names import DEFAULT
from protocol.solver.arrays import Floats, ratio, sum_by
from protocol.solver.rounds import Classes, Objective


class Standalone:
    """A site with no plan: its cap, its best load and the price at that load, and its hint for a solve.

    `loads` is the best load of each class, from the class that has most need of the server to the least.
    """

    def __init__(self, site: Site, objective: Objective, demands: Sequence[Demand] = ()) -> None:
        self.objective = objective
        nodes, names = charged_nodes(site, demands), [demand.name for demand in demands] or [DEFAULT]
        curve, cloud = CostCurve.of([site], objective), cloud_cost(nodes, objective)
        loads = stand_alone_load(nodes, objective, classes=Classes([len(nodes)]))
        self.loads = {names[node]: float(loads[node]) for node in np.argsort(-cloud, kind="stable")}
        self.cap, self.load = float(curve.cap[0]), float(loads.sum())
        unserved = cloud[loads < [node.arrival_rate for node in nodes]]
        marginal = curve.slopes(np.array([self.load]))[0][0]
        self.price = float(unserved.max() if unserved.size else min(marginal, cloud.min()))
        self.price_hint = float(price_hint([site], objective)[0].clip(1e-30, 1e30))


def cloud_cost(sites: Sequence[Site], objective: Objective, total_demand: float | None = None) -> Floats:
    """What a request sent to the cloud costs each site, in seconds.

    The paper's model multiplies the round trip by Σλ / λ, which is 1 for a site that knows no `total_demand`.
    """
    cost: Floats = np.array([site.cloud_rtt_ms for site in sites]) / 1000
    if objective.model == "paper" and total_demand is not None:
        demand = np.array([site.arrival_rate for site in sites], dtype=float)
        cost *= ratio(np.full(len(sites), total_demand), demand, 1.0)
    money = money_cost([site.cloud_price for site in sites], objective)
    return cost + objective.energy_weight / 1000 * Power.of(sites).cloud_j + money


def stand_alone_load(
    nodes: Sequence[Site],
    objective: Objective,
    total_demand: float | None = None,
    classes: Classes | None = None,
) -> Floats:
    """How much of each node's demand its own site best serves when it can forward only to the cloud.

    A server takes first the class whose cloud, or refusal, costs most.
    """
    classes = classes or Classes([1] * len(nodes))
    site, demand = classes.site, np.array([node.arrival_rate for node in nodes], dtype=float)
    cloud = cloud_cost(nodes, objective, total_demand)
    curve = (
        CostCurve.of(nodes, objective).take(classes.first).within_reach(sum_by(site, demand, classes.sites))
    )
    worthwhile = np.minimum(curve.take(site).load_at(cloud), OFFERED_SHARE * curve.cap[site])
    order = np.lexsort((-cloud, site))
    rank = np.arange(len(site)) - classes.first[site]
    served, load = np.zeros(len(site)), np.zeros(classes.sites)
    for turn in range(rank.max() + 1):
        node = order[rank == turn]
        served[node] = np.clip(worthwhile[node] - load[site[node]], 0, demand[node])
        load[site[node]] += served[node]
    in_use = curve.opening + curve.cost(load) <= sum_by(site, cloud * served, classes.sites)
    return np.where(in_use[site], served, 0.0)


def price_hint(sites: Sequence[Site], objective: Objective) -> Floats:
    """Where to start looking for each site's price, in seconds.

    A price lies between the marginal cost of an idle server and the cloud's. The hint is their
    geometric mean, rounded up to a power of two so that it gives neither away.
    """
    curve, cloud = CostCurve.of(sites, objective), cloud_cost(sites, objective)
    idle = curve.slopes(np.zeros(len(sites)))[0] + curve.opening_share()
    cloud = np.where(cloud > 0, cloud, idle)
    guess = np.where(curve.cap > 0, np.minimum(np.sqrt(idle * cloud), cloud), cloud)
    hint: Floats = np.exp2(np.ceil(np.log2(guess)))
    return hint
