"""Evidence from the messages of the standard level."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from fogward.experiments.audit.evidence import Evidence, implied_marginal, unseen
from fogward.experiments.audit.recording import Dialogue, Recording
from protocol.codec import unbounded, unpack
from protocol.messages import Ask, Reply, Setup
from protocol.solver.arrays import Floats
from protocol.solver.rounds import Totals


@dataclass(frozen=True, eq=False)
class _Column:
    """A node's dialogue as arrays: a row for each round, and each class's link to the cloud last."""

    sources: tuple[str, ...]
    demand: Floats
    price: Floats
    candidate: Floats
    flow: Floats
    pulled: Floats
    figures: Floats


def coordinators_evidence(recording: Recording, about: Collection[str]) -> list[Evidence]:
    """The coordinator has every node's whole column."""
    return [_whole(name, _column(recording.dialogues[name])) for name in about]


def neighbours_evidence(recording: Recording, observers: Collection[str]) -> list[Evidence]:
    """A node is told the demand and price of its sources, and its own part of the plan."""
    seen: dict[str, tuple[float, float]] = {}
    for observer in observers:
        column, demands = _column(recording.dialogues[observer]), dict[str, float]()
        for link, source in enumerate(column.sources):
            earlier = demands[source] = demands.get(source, 0.0) + column.demand[link]
            seen[source] = earlier, column.price[-1, link]
    shares = [recording.shares[name] for name in observers if name in recording.shares]
    evidence = []
    for node, (demand, price) in seen.items():
        if node not in observers:
            served = demand + sum(s.forward.get(node, 0.0) - s.inflow.get(node, 0.0) for s in shares)
            evidence.append(
                Evidence(
                    node=node,
                    arrival_rate=demand,
                    own_price=np.array([price]),
                    sources=(node,),
                    link_demand=np.array([demand]),
                    price=np.array([[price]]),
                    marginal=unseen(1, 1),
                    share=unseen(1, 1),
                    load=unseen(1),
                    candidate=np.array([[served]]),
                    to_cloud=np.zeros(1),
                    figures=unseen(1, len(Totals._fields)),
                )
            )
    return evidence


def _whole(node: str, column: _Column) -> Evidence:
    links = len(column.sources)
    return Evidence(
        node=node,
        arrival_rate=float(column.demand[links:].sum()),
        own_price=column.price[:, links],
        sources=column.sources,
        link_demand=column.demand[:links],
        price=column.price[:, :links],
        marginal=implied_marginal(column.flow, column.demand, column.price, column.pulled)[:, :links],
        share=(column.flow / column.demand)[:, :links],
        load=column.flow[:, :links].sum(axis=1),
        candidate=column.candidate[:, :links],
        to_cloud=column.candidate[:, links],
        figures=column.figures,
        other_classes=column.candidate[:, links + 1 :] if len(column.demand) > links + 1 else None,
    )


def _column(dialogue: Dialogue) -> _Column:
    setup = dialogue.questions[0].setup
    assert isinstance(setup, Setup)
    queued = len(setup.sources)
    links, rounds = queued + (len(setup.classes) or 1), []
    for step in range(dialogue.steps):
        ask, reply = dialogue.questions[step], dialogue.answers[step]
        assert isinstance(ask, Ask) and isinstance(reply, Reply)
        rows = unpack(ask.rows, (2 if ask.coupling is None else 4) * links).reshape(-1, links)
        flow, pulled = unpack(reply.flow, links), np.zeros(links)
        if ask.coupling is not None:
            moved, weight = flow - rows[2], rows[3]
            theta = ask.coupling / (1 - ask.coupling) / weight[:queued].sum()
            pulled = moved / weight + theta * moved[:queued].sum()
        rounds.append((rows[0], rows[1], flow, pulled, unbounded(unpack(reply.figures, len(Totals._fields)))))
    return _Column(setup.sources, unpack(setup.link_demand, links), *map(np.array, zip(*rounds, strict=True)))
