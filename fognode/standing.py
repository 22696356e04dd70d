"""What a site can work out with no one else."""

import numpy as np

from fognode.curve import Curve
from fognode.servers import cloud_cost, price_hint, stand_alone_load
from fognode.site import Site
from protocol.rounds import Objective


class Standing:
    """Its cap, its stand-alone optimum with the price that goes with it, and its hint for a solve."""

    def __init__(self, site: Site, objective: Objective) -> None:
        self.objective = objective
        curve, load = Curve.of([site], objective), stand_alone_load([site], objective)
        self.cap, self.load = float(curve.cap[0]), float(load[0])
        cloud = cloud_cost([site], objective)
        self.price = float(
            (cloud if self.load < site.arrival_rate else np.minimum(curve.slopes(load)[0], cloud))[0]
        )
        self.price_hint = float(price_hint([site], objective)[0].clip(1e-30, 1e30))
