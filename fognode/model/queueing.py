"""The queueing model: how long work waits at a server. Rates are requests/s and times are seconds."""

import numpy as np

from fognode.model.erlang import Pools
from protocol.solver.arrays import Floats, Indices, ratio


class Queues:
    """A batch of M/M/c servers, whose `workers` share the service rate equally.

    Every load must be under its service rate, which must be positive. The formulas below are those of
    one worker; the entries of servers with more are then replaced, from Erlang's.

    A server that batches holds `gain` times as many requests at any load. With one worker that is exact
    when a request that finds n others takes (gain + n) / μ.
    """

    def __init__(self, service_rate: Floats, workers: Indices, gain: Floats | None = None) -> None:
        self.service_rate, self.workers = service_rate, workers
        self.gain = np.ones(len(workers)) if gain is None else gain
        self._pooled = np.flatnonzero(workers > 1)
        self._pools = Pools(workers[self._pooled]) if len(self._pooled) else None
        self._service_time = workers[self._pooled] / service_rate[self._pooled]

    def take(self, index: Indices) -> "Queues":
        return Queues(self.service_rate[index], self.workers[index], self.gain[index])

    def backlog(self, load: Floats) -> Floats:
        """q(x) = x / (μ − x): the mean number of requests present, which is load × response time."""
        backlog = load / (self.service_rate - load)
        if self._pools is not None:
            offered = load[self._pooled] * self._service_time
            backlog[self._pooled] = offered + np.exp(self._pools.waiting(offered).log) * (offered > 0)
        return self.gain * backlog

    def share_within(self, load: Floats, seconds: Floats) -> Floats:
        """The share of requests whose response takes at most `seconds`, first come first served.

        A request works at the rate ν = μ / c, and with Erlang's probability C first waits at θ = μ − x:

            P(response > t) = e^(−νt) + C ν (e^(−νt) − e^(−θt)) / (θ − ν)

        A server that batches is taken to be `gain` times as slow throughout, which is exact for the mean.
        """
        time = np.maximum(seconds, 0.0) / self.gain
        work, spare = self.service_rate / self.workers, self.service_rate - load
        waits = ratio((self.backlog(load) / self.gain - load / work) * spare, load)
        apart = np.abs(spare - work) * time
        between = np.exp(-np.minimum(work, spare) * time) * ratio(-np.expm1(-apart), apart, 1.0)
        share: Floats = np.clip(-np.expm1(-work * time) - waits * work * time * between, 0.0, 1.0)
        return share

    def slopes(self, load: Floats) -> tuple[Floats, Floats]:
        """q′(x), the delay that one more request adds to all, and q″(x)."""
        spare = self.service_rate - load
        marginal = self.service_rate / (spare * spare)
        curvature = 2 * marginal / spare
        if self._pools is not None:
            time = self._service_time
            at = self._pools.waiting(load[self._pooled] * time)
            waiting = np.exp(at.log)
            marginal[self._pooled] = time * (1 + waiting * at.slope)
            curvature[self._pooled] = time * time * waiting * (at.slope**2 + at.bend)
        return self.gain * marginal, self.gain * curvature

    def load_at(self, marginal: Floats) -> Floats:
        """The load at which q′ is `marginal`, or 0 if q′ starts above it: μ − √(μ / marginal)."""
        rate, marginal = self.service_rate, marginal / self.gain
        load: Floats = rate * (1 - 1 / np.sqrt(np.maximum(marginal * rate, 1)))
        if self._pools is not None:
            time = self._service_time
            load[self._pooled] = self._pools.offered_at_slope(marginal[self._pooled] / time - 1) / time
        return load

    def load_within(self, response_time: Floats) -> Floats:
        """The greatest load whose mean response is at most `response_time`, or 0 if there is none."""
        rate, response_time = self.service_rate, response_time / self.gain
        load: Floats = rate * (1 - 1 / np.maximum(response_time * rate, 1))
        if self._pools is not None:
            time = self._service_time
            load[self._pooled] = self._pools.offered_at_wait(response_time[self._pooled] / time - 1) / time
        return load
