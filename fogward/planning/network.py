"""One service of a scenario as the maths sees it, with every node's private values in one place."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from coordinator.solver.plan import Flow, NodePlan, flows_of
from fognode.model.deadlines import charged_nodes
from fognode.model.demand import class_nodes
from fognode.model.power import Power, Switch
from fognode.model.standalone import stand_alone_load
from fognode.solver.local_problem import LocalProblem
from fogward.scenario.deadlines import UNCLASSED, Crossings, timely_service
from fogward.scenario.model import Scenario, Service
from protocol.names import DEFAULT
from protocol.solver.arrays import Floats, sum_by
from protocol.solver.rounds import Classes, Layout, Objective


class Network:
    """A service as arrays: the `layout` of its links, its local problems, and the figures of any plan.

    `nodes` has an entry for each class of each of the `sites`. `service` may be left out where there is one.
    """

    def __init__(self, scenario: Scenario, service: Service | None = None) -> None:
        if service is None:
            (service,) = scenario.each_service()
        service = timely_service(scenario.links, service)
        self.service, self.sites = service, service.sites
        self.names = [site.id for site in self.sites]
        each = list(zip(self.sites, service.demands, strict=True))
        self.nodes = [node for site, demands in each for node in class_nodes(site, demands)]
        self._charged = [node for site, demands in each for node in charged_nodes(site, demands)]
        self._demands = [demand for demands in service.demands for demand in demands or UNCLASSED]
        demand = np.array([node.arrival_rate for node in self.nodes], dtype=float)
        self.total_demand = float(demand.sum())
        classes = Classes(
            [len(own) or 1 for own in service.demands], [not own.cloud for own in self._demands]
        )
        if scenario.services:
            pairs = Crossings(scenario.links, service)
            source, link = pairs.node[pairs.is_open], pairs.link[pairs.is_open]
        else:
            source, link = scenario.links.source, np.arange(len(scenario.links))
        self.layout = Layout(demand, source, scenario.links.target[link], classes)
        # An origin of -1, for a link to the site itself or to the cloud, picks what is appended.
        link = np.append(link, -1)[self.layout.origin]
        self._rtt_ms = np.append(scenario.links.rtt_ms, 0.0)[link]
        self._link_price = (
            None if scenario.links.price is None else np.append(scenario.links.price, 0.0)[link]
        )
        self.power = Power.of(self.nodes)
        self.user_rtt_ms = self.per_request(sum(site.arrival_rate * site.user_rtt_ms for site in self.sites))

    def local_problem(self, objective: Objective, switches: Sequence[Switch | None] = ()) -> LocalProblem:
        """Every node's private side."""
        return LocalProblem(
            self._charged, self.layout, self._rtt_ms, objective, self.total_demand, self._link_price, switches
        )

    @cached_property
    def _response_only(self) -> LocalProblem:
        return self.local_problem(Objective())

    def per_request(self, total: float) -> float:
        return total / self.total_demand if self.total_demand > 0 else 0.0

    def mean_response_ms(self, flow: Floats) -> float:
        """A request that is refused counts as its class's `refusal_ms`."""
        return self.user_rtt_ms + self.per_request(1000 * float(self._response_only.judge(flow)[1].sum()))

    def price_per_million(self, flow: Floats) -> float:
        layout = self.layout
        spent = layout.load(flow) @ [node.serve_price for node in self.nodes]
        spent += flow[layout.cloud] @ [node.cloud_price for node in self.nodes]
        return self.per_request(float(spent if self._link_price is None else spent + flow @ self._link_price))

    def in_time(self, flow: Floats) -> dict[str, tuple[float, float]]:
        """For each class, the requests/s that are answered within a deadline, and all that have one."""
        layout, deadline_ms = self.layout, np.array([own.deadline_ms or 0.0 for own in self._demands])
        used = np.flatnonzero(flow * layout.queued * deadline_ms[layout.source])
        source, server = layout.source[used], layout.owner[used]
        left = (deadline_ms[source] - self._rtt_ms[used]) / 1000
        share = self._response_only.curve.queues.take(server).share_within(layout.load(flow)[server], left)
        # A cloud that is too slow has been closed, so whatever reaches one is in time.
        in_cloud = flow[layout.cloud] * ~layout.classes.refusable
        answered = in_cloud + sum_by(source, flow[used] * share, layout.nodes)
        rates: dict[str, tuple[float, float]] = {}
        for own, rate in zip(self._demands, answered.tolist(), strict=True):
            if own.deadline_ms and own.arrival_rate:
                timely, asked = rates.get(own.name, (0.0, 0.0))
                rates[own.name] = timely + rate, asked + own.arrival_rate
        return rates

    def allows(self, flow: Floats) -> bool:
        """Whether a plan keeps every server within its limits."""
        return bool(np.isfinite(self._response_only.judge(flow)[0]).all())

    def watts(self, flow: Floats) -> tuple[Floats, Floats]:
        """What each site's server draws under a plan, and what the cloud draws for that site."""
        layout = self.layout
        cloud_w = np.add.reduceat(self.power.cloud_j * flow[layout.cloud], layout.classes.first)
        return self.power.draw_w(layout.load(flow))[layout.classes.first], cloud_w

    def without_forwarding(self, objective: Objective) -> Floats:
        """The plan in which each site chooses only between its own server and the cloud."""
        layout, site = self.layout, self.layout.classes.site
        local = stand_alone_load(self._charged, objective, self.total_demand, layout.classes)
        flow: Floats = np.where(site[layout.source] == site[layout.owner], local[layout.source], 0.0)
        flow[layout.cloud] = layout.demand - local
        return flow

    def flows(self, flow: Floats) -> list[Flow]:
        """A plan by name, with a flow for each class that is stated."""
        class_names = [demand.name for demand in self._demands]
        flows = flows_of(self.layout, self.names, self.service.name, class_names, flow)
        if not any(self.service.demands):
            return flows
        return [each for each, demand in zip(flows, self._demands, strict=True) if demand is not UNCLASSED[0]]

    def flow_of(self, plan: Mapping[str, NodePlan]) -> Floats:
        """The per-link form of a plan that is given by site, for a service with no classes."""
        name = self.service.name
        return self.per_link(Flow(site, name, DEFAULT, own.to, own.cloud, 0.0) for site, own in plan.items())

    def per_link(self, flows: Iterable[Flow]) -> Floats:
        """The inverse of `flows`. Those of other services are passed over."""
        layout, ids = self.layout, [node.id for node in self.nodes]
        given = {(each.id, each.class_name): each for each in flows if each.service == self.service.name}
        idle = Flow("", "", "", {}, 0.0, 0.0)
        own = [given.get((site, demand.name), idle) for site, demand in zip(ids, self._demands, strict=True)]
        ends = zip(layout.source.tolist(), layout.owner.tolist(), strict=True)
        flow = np.array([own[source].to.get(ids[server], 0.0) for source, server in ends])
        flow[layout.cloud] = [each.cloud + each.refused for each in own]
        return flow
