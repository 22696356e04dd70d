"""How long work waits at a server. Rates are requests/s and times are seconds."""

import numpy as np

from protocol.arrays import Floats, Indices


class Queues:
    """A batch of M/M/1 servers. Every load must be under its service rate, which must be positive."""

    def __init__(self, service_rate: Floats, workers: Indices) -> None:
        self.service_rate, self.workers = service_rate, workers

    def take(self, index: Indices) -> "Queues":
        return Queues(self.service_rate[index], self.workers[index])

    def backlog(self, load: Floats) -> Floats:
        """q(x) = x / (μ − x): the mean number of requests present, which is load × response time."""
        return load / (self.service_rate - load)

    def slopes(self, load: Floats) -> tuple[Floats, Floats]:
        """q′(x), the delay that one more request adds to all, and q″(x)."""
        spare = self.service_rate - load
        marginal = self.service_rate / (spare * spare)
        return marginal, 2 * marginal / spare

    def load_at(self, marginal: Floats) -> Floats:
        """The load at which q′ is `marginal`, or 0 if q′ starts above it: μ − √(μ / marginal)."""
        rate = self.service_rate
        load: Floats = rate * (1 - 1 / np.sqrt(np.maximum(marginal * rate, 1)))
        return load

    def load_within(self, response_time: Floats) -> Floats:
        """The greatest load whose mean response is at most `response_time`, or 0 if there is none."""
        rate = self.service_rate
        load: Floats = rate * (1 - 1 / np.maximum(response_time * rate, 1))
        return load
