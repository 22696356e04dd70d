"""The standard level, as in the paper: the coordinator sees service vectors and sets the prices."""

import numpy as np

from coordinator.exchange import Exchange
from coordinator.membership import Topology
from coordinator.options import Options
from coordinator.plan import NodePlan, by_name
from coordinator.planner import Planner
from protocol.codec import UNFIT, Refused, pack, unbounded, unpack
from protocol.messages import Ask, Plan, Post, Reply, Setup, Share
from protocol.rounds import Answer, Directive, Layout, Totals


class OpenExchange:
    """One step is one round."""

    def __init__(self, topology: Topology, options: Options, earlier: Exchange | None) -> None:
        self.topology, self._objective = topology, options.objective
        demand = np.array([member.hello.demand or 0.0 for member in topology.members])
        self.total_demand = float(demand.sum())
        self._layout = layout = Layout(demand, topology.source, topology.target)
        self._spans = [layout.span(node) for node in range(layout.nodes)]
        self._planner: Planner = Planner(layout, np.array([m.price_hint for m in topology.members]), options)
        if isinstance(earlier, OpenExchange):
            was = [earlier.topology.position.get(name, -1) for name in topology.names]
            self._planner.resume(earlier._planner, np.array(was))
        self._flow = np.zeros(len(layout.source))
        self._figures = np.zeros((layout.nodes, len(Totals._fields)))

    def questions(self, epoch: int, solve: int, step: int) -> list[Ask]:
        query = self._planner.query()
        pull = query.pull
        rows = np.stack([query.price, query.candidate, *([pull.anchor, pull.weight] if pull else [])])
        coupling = pull.coupling.tolist() if pull else [None] * len(self._spans)
        each = zip(self.topology.members, self._spans, coupling, query.move.tolist(), strict=True)
        return [
            Ask(
                session=member.session,
                epoch=epoch,
                solve=solve,
                step=step,
                rows=pack(rows[:, span]),
                coupling=kappa,
                move=move,
                setup=None if step else self._setup(span),
            )
            for member, span, kappa, move in each
        ]

    def accept(self, node: int, answer: Reply | Post) -> None:
        if not isinstance(answer, Reply):
            raise Refused("privacy", "a sealed answer to a standard question")
        limit = self._layout.link_demand[self._spans[node]]
        flow, figures = unpack(answer.flow, len(limit)), unpack(answer.figures, len(Totals._fields))
        if np.minimum(flow, limit - flow).min() < 0:
            raise Refused("out_of_range", "a flow is negative, or more than its source's demand")
        cost, bound = figures[:2].tolist()
        # The first candidate sends everything to the cloud, which breaks no limit.
        if cost < 0 or abs(bound) >= UNFIT / 2 or (answer.step == 0 and cost >= UNFIT / 2):
            raise Refused("out_of_range", "a cost or bound that no node can have")
        self._flow[self._spans[node]], self._figures[node] = flow, figures

    def complete(self, step: int) -> Totals:
        return self._planner.absorb(Answer(self._flow.copy(), unbounded(self._figures)))

    def follow(self, directive: Directive) -> None:
        self._planner.follow(directive)

    def plans(self, solve: int) -> list[Plan]:
        layout, flows = self._layout, self.flows()
        inflow: dict[str, dict[str, float]] = {name: {} for name in flows}
        for source, plan in flows.items():
            for server, rate in plan.to.items():
                if server != source:
                    inflow[server][source] = rate
        price = self._planner.query().price[layout.cloud].clip(0, 1e18).tolist()
        plans = []
        for (name, plan), demand, own_price in zip(flows.items(), layout.demand.tolist(), price, strict=True):
            local = plan.to.pop(name, 0.0)
            plans.append(Plan(tuple(plan.to), Share(demand, local, plan.to, inflow[name], own_price)))
        return plans

    def flows(self) -> dict[str, NodePlan]:
        return by_name(self._layout, self.topology.names, self._planner.best)

    def _setup(self, span: slice) -> Setup:
        sources = tuple(self.topology.names[source] for source in self._layout.source[span][:-1].tolist())
        return Setup(self._objective, self.total_demand, sources, pack(self._layout.link_demand[span]))
