"""A node's part in one solve at the standard level: it answers the coordinator's queries."""

import numpy as np

from fognode.model.profile import Profile
from fognode.solver.local_problem import LocalProblem
from protocol.codec import Refused, bounded, pack, unpack
from protocol.messages import Ask, Reply, Setup
from protocol.solver.rounds import Pull, Query


class StandardRole:
    """The node's local problem for one solve, asked and answered in wire messages."""

    def __init__(self, profile: Profile, setup: Setup) -> None:
        self._nodes = len(setup.classes) or 1
        self._links = len(setup.sources) + self._nodes
        demands, link_demand = profile.demands_named(setup.classes), unpack(setup.link_demand, self._links)
        if link_demand.min() < 0:
            raise Refused("malformed", "a demand is negative")
        self._problem = LocalProblem.of_site(
            profile, demands, setup.sources, link_demand, setup.objective, setup.total_demand
        )

    def answer(self, ask: Ask) -> Reply:
        rows = unpack(ask.rows, (2 if ask.coupling is None else 4) * self._links).reshape(-1, self._links)
        if ask.coupling is None:
            price, candidate = rows
            pull = None
        else:
            price, candidate, anchor, weight = rows
            pull = Pull(anchor, weight, np.full(self._nodes, ask.coupling))
        answer = self._problem.answer(Query(price, pull, candidate, np.full(self._nodes, ask.move)))
        return Reply(
            session=ask.session,
            epoch=ask.epoch,
            solve=ask.solve,
            step=ask.step,
            flow=pack(answer.flow),
            figures=pack(bounded(answer.figures.sum(axis=0))),
        )
