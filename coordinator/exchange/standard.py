"""The standard level, as in the paper: the coordinator sees service vectors and sets the prices."""

import numpy as np

from coordinator.exchange.interface import Exchange
from coordinator.membership.member import Member, Topology
from coordinator.solver.options import Options
from coordinator.solver.plan import Flow, NodePlan, by_name, flows_of
from coordinator.solver.planner import Planner
from protocol.codec import UNFIT, Refused, not_finite, pack, unbounded
from protocol.messages import Ask, ClassShare, Plan, Post, Reply, Setup, Share, TrafficClass
from protocol.names import DEFAULT
from protocol.solver.arrays import Floats, ratio
from protocol.solver.rounds import Answer, Classes, Directive, Layout, Totals

FIGURES = len(Totals._fields)


class StandardExchange:
    """An exchange of prices and service vectors, in which one step is one round."""

    def __init__(self, topology: Topology, options: Options, earlier: Exchange | None) -> None:
        self.topology, self._objective = topology, options.objective
        self._nodes, self._layout = _laid_out(topology)
        layout, first = self._layout, self._layout.classes.first
        self.total_demand = float(layout.demand.sum())
        starts, ends = layout.starts[first], np.append(layout.starts[first[1:]], len(layout.owner))
        self._spans = list(zip(starts.tolist(), ends.tolist(), strict=True))
        self._site = layout.classes.site[layout.owner]  # whose column each link is in
        self._planner: Planner = Planner(layout, np.array([m.price_hint for m in topology.members]), options)
        if isinstance(earlier, StandardExchange):
            position = {node: place for place, node in enumerate(earlier._nodes)}
            was = [position.get(node, -1) for node in self._nodes]
            self._planner.resume(earlier._planner, np.array(was))
        self._column_start = starts[self._site]  # this and the next are for each link
        self._column_size = (ends - starts)[self._site]
        self._flows, self._figures = [b""] * len(first), [b""] * len(first)  # as they came

    def questions(self, epoch: int, solve: int, step: int) -> list[Ask]:
        query = self._planner.query()
        pull, first = query.pull, self._layout.classes.first
        rows = [query.price, query.candidate, *([pull.anchor, pull.weight] if pull else [])]
        packed, size = self._by_column(rows), 8 * len(rows)
        coupling = pull.coupling[first].tolist() if pull else [None] * len(self._spans)
        each = zip(self.topology.members, self._spans, coupling, query.move[first].tolist(), strict=True)
        return [
            Ask(
                session=member.hello.session,
                epoch=epoch,
                solve=solve,
                step=step,
                rows=packed[size * start : size * end],
                coupling=kappa,
                move=move,
                setup=None if step else self._setup(member, slice(start, end)),
            )
            for member, (start, end), kappa, move in each
        ]

    def accept(self, node: int, answer: Reply | Post) -> None:
        if not isinstance(answer, Reply):
            raise Refused("privacy", "a sealed answer to a standard question")
        start, end = self._spans[node]
        if len(answer.flow) != 8 * (end - start) or len(answer.figures) != 8 * FIGURES:
            raise Refused("malformed", "the wrong number of flows or figures")
        self._flows[node], self._figures[node] = answer.flow, answer.figures

    def unsound(self, step: int) -> dict[int, Refused]:
        """Checked for all at once, which costs far less than a few array operations for each answer."""
        layout, (flow, figures) = self._layout, self._answers()
        cost, bound = figures[:, 0], figures[:, 1]
        # The first candidate sends everything to the cloud, which breaks no limit.
        absurd = (cost < 0) | (np.abs(bound) >= UNFIT / 2) | ((cost >= UNFIT / 2) & (step == 0))
        checks = (
            (np.flatnonzero(absurd), Refused("out_of_range", "a cost or bound that no node can have")),
            (
                self._site[(flow < 0) | (flow > layout.link_demand)],
                Refused("out_of_range", "a flow is negative, or more than its source's demand"),
            ),
            (self._site[np.isnan(flow) | (np.abs(flow) > UNFIT)], not_finite()),
            (np.flatnonzero(~(np.abs(figures) <= UNFIT).all(axis=1)), not_finite()),
        )
        return {node: refusal for nodes, refusal in checks for node in nodes.tolist()}

    def stand_in_for(self, node: int) -> bool:
        self._flows[node] = pack(self._layout.all_to_cloud()[slice(*self._spans[node])])
        self._figures[node] = pack(np.zeros(FIGURES))
        return True

    def complete(self, step: int) -> Totals:
        flow, figures = self._answers()
        return self._planner.absorb(Answer(flow, unbounded(figures)))

    def follow(self, directive: Directive) -> None:
        self._planner.follow(directive)

    def plans(self, solve: int) -> list[Plan]:
        layout, flows = self._layout, self.flows()
        inflow: dict[str, dict[str, float]] = {name: {} for name in flows}
        for source, plan in flows.items():
            for server, rate in plan.to.items():
                if server != source:
                    inflow[server][source] = rate
        first, price = layout.classes.first, self._planner.query().price[layout.cloud].clip(0, 1e18)
        demand = np.add.reduceat(layout.demand, first)
        price = np.add.reduceat(price * ratio(layout.demand, demand[layout.classes.site]), first) + price[
            first
        ] * (demand == 0)
        classes: dict[str, dict[str, ClassShare]] = {name: {} for name in flows}
        for own, rate in zip(self.class_flows(), layout.demand.tolist(), strict=False):
            classes[own.id][own.class_name] = ClassShare(rate, own.to.pop(own.id, 0.0), own.to)
        plans = []
        each = zip(self.topology.members, flows.items(), demand.tolist(), price.tolist(), strict=True)
        for member, (name, plan), rate, own_price in each:
            local, named = plan.to.pop(name, 0.0), classes[name] if member.hello.classes else {}
            plans.append(Plan(tuple(plan.to), Share(rate, local, plan.to, inflow[name], own_price, named)))
        return plans

    def class_flows(self) -> list[Flow]:
        if not any(member.hello.classes for member in self.topology.members):
            return []
        names = [name for _, name in self._nodes]
        return flows_of(self._layout, self.topology.names, DEFAULT, names, self._planner.best)

    def flows(self) -> dict[str, NodePlan]:
        return by_name(self._layout, self.topology.names, self._planner.best)

    def _answers(self) -> tuple[Floats, Floats]:
        flow, figures = (np.frombuffer(b"".join(parts), "<f8") for parts in (self._flows, self._figures))
        return flow, figures.reshape(-1, FIGURES)

    def _by_column(self, rows: list[Floats]) -> bytes:
        """The first node's part of each row, then the second node's, and so on."""
        start, size = self._column_start, self._column_size
        place = np.arange(len(start)) + (len(rows) - 1) * start
        laid = np.empty(len(rows) * len(start))
        for number, row in enumerate(rows):
            laid[place + number * size] = row
        return pack(laid)

    def _setup(self, member: Member, span: slice) -> Setup:
        classes = tuple(own.name for own in member.hello.classes)
        sources = self._layout.source[span][: -(len(classes) or 1)].tolist()
        names = tuple(self._nodes[source][0] for source in sources)
        return Setup(self._objective, self.total_demand, names, pack(self._layout.link_demand[span]), classes)


def _laid_out(topology: Topology) -> tuple[list[tuple[str, str]], Layout]:
    """A node for each class of each member, by the names of both, with the links that it may use."""
    stated = [m.hello.classes or (TrafficClass(DEFAULT, m.hello.demand or 0.0),) for m in topology.members]
    nodes = [own for classes in stated for own in classes]
    classes = Classes([len(each) for each in stated], [not own.cloud for own in nodes])
    source, link = classes.crossing(topology.source)
    target, sites = topology.target[link], len(stated)
    barred = [
        node * sites + topology.position[name]
        for node, own in enumerate(nodes)
        for name in own.barred
        if name in topology.position
    ]
    allowed = ~np.isin(source * sites + target, barred)
    layout = Layout(np.array([own.demand for own in nodes]), source[allowed], target[allowed], classes)
    return [
        (topology.names[site], own.name) for site, own in zip(classes.site.tolist(), nodes, strict=True)
    ], layout
