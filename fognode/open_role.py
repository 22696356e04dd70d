"""A node's part in one solve at the standard level: it answers the coordinator's queries."""

import numpy as np

from fognode.profile import Profile
from fognode.servers import Servers
from protocol.codec import Refused, bounded, pack, unpack
from protocol.messages import Ask, Reply, Setup
from protocol.rounds import Columns, Pull, Query


class OpenRole:
    def __init__(self, profile: Profile, setup: Setup) -> None:
        self._links = len(setup.sources) + 1
        columns = Columns(np.array([self._links]), unpack(setup.link_demand, self._links))
        rtt_ms = np.array([*map(profile.rtt_ms, setup.sources), 0.0])
        self._servers = Servers([profile.site], columns, rtt_ms, setup.objective, setup.total_demand)
        if columns.link_demand.min() < 0:
            raise Refused("malformed", "a demand is negative")

    def answer(self, ask: Ask) -> Reply:
        rows = unpack(ask.rows, (2 if ask.coupling is None else 4) * self._links).reshape(-1, self._links)
        pull = None if ask.coupling is None else Pull(rows[2], rows[3], np.array([ask.coupling]))
        answer = self._servers.answer(Query(rows[0], pull, rows[1], np.array([ask.move])))
        return Reply(
            session=ask.session,
            epoch=ask.epoch,
            solve=ask.solve,
            step=ask.step,
            flow=pack(answer.flow),
            figures=pack(bounded(answer.figures)),
        )
