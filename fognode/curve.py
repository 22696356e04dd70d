"""A server's private cost of carrying a load. No other part of the system knows its form."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from fognode.queueing import Queues
from fognode.site import Site
from protocol.arrays import Floats, Indices
from protocol.rounds import Objective

# A queue at its service rate never empties, so no server is planned closer to it than this.
STABLE_SHARE = 1 - 1e-7


@dataclass(frozen=True, eq=False)
class Curve:
    """f(x) for a batch of servers: convex on 0 ≤ x ≤ cap, in seconds of delay for each second."""

    queues: Queues
    cap: Floats

    @classmethod
    def of(cls, sites: Sequence[Site], objective: Objective) -> Self:
        service_rate = np.array([site.service_rate for site in sites])
        max_load = np.array([np.inf if site.max_load is None else site.max_load for site in sites])
        workers = np.array([site.workers for site in sites])
        # A site with no server gets a cap of zero, and then any service rate will do.
        queues = Queues(np.where(service_rate > 0, service_rate, 1.0), workers)
        return cls(queues, np.minimum(max_load, STABLE_SHARE * service_rate))

    def take(self, index: Indices) -> Self:
        return type(self)(self.queues.take(index), self.cap[index])

    def cost(self, load: Floats) -> Floats:
        return self.queues.backlog(load)

    def slopes(self, load: Floats) -> tuple[Floats, Floats]:
        """f′ and f″."""
        return self.queues.slopes(load)

    def load_at(self, margin: Floats) -> Floats:
        """The load that minimises f(x) − margin · x."""
        return np.minimum(self.queues.load_at(margin), self.cap)
