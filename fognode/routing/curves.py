"""What one more request costs a server, given how many it has already. Times are in seconds.

The cost is the request's own time there, plus the delay that it adds to the requests that follow it. In an
M/M/c queue at a load x, that is known exactly (Ott and Krishnan). It is nearly flat while workers are free,
and then rises by 1 / (μ − x) for each request. So two straight lines describe it:

    cost(n) = base + step · max(n − free, 0)

The formula assumes that later requests join the queue however long it is. They avoid a long one, so the
delay to them is less, and only a share of it is charged.
"""

from functools import cached_property, lru_cache

import numpy as np
from msgspec import structs

from fognode.model.capacity import Curve
from fognode.model.cost import CostCurve
from fognode.model.site import Site
from fognode.model.standalone import cloud_cost
from protocol.solver.rounds import Objective

# A compromise. With either at 1, the simulated mean response of pools is up to 1% longer. That of single
# workers near overload is 3 to 4% shorter, but their p99 tends to be longer.
CHARGED_SHARE = 0.7
LOAD_SHARE = 0.96


class Economy:
    """The parts of a site's model that its costs are drawn from."""

    def __init__(self, site: Site, objective: Objective) -> None:
        self.curve = CostCurve.of([site], objective)
        self.cloud = float(cloud_cost([site], objective)[0])  # the cost of a request that is sent there

    @cached_property
    def fullest(self) -> float:
        """The load at which a request costs as much here as in the cloud, beyond which a queue overflows."""
        return float(self.curve.load_at(np.array([self.cloud]))[0])


_economy = lru_cache(maxsize=1024)(Economy)


def economy_of(site: Site, objective: Objective) -> Economy:
    return _economy(structs.replace(site, arrival_rate=0.0), objective)


def curve_at(economy: Economy, load: float) -> Curve:
    """The cost curve of a server that carries `load` requests/s."""
    queues = economy.curve.queues
    rate, workers, gain = float(queues.service_rate[0]), int(queues.workers[0]), float(queues.gain[0])
    load = max(LOAD_SHARE * min(load, economy.fullest), 1e-9 * rate)
    backlog, drain = float(queues.backlog(np.array([load]))[0]), 1 / (rate - load)
    alone = gain * workers / rate

    def charged(whole: float, own: float) -> float:
        return own + CHARGED_SHARE * (whole - own)

    base, step = charged(backlog / load, alone), charged(drain, 1 / rate)
    last_worker = charged((gain * (workers + load * drain) - backlog) * drain, alone)
    free = max(workers - 1 - (last_worker - base) / step, 0.0)
    return Curve(base + float(economy.curve.per_request[0]), step, free)
