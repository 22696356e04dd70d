"""All that a node knows of one destination: its own server, the cloud, or a neighbour."""

import math
from dataclasses import dataclass, field

from fognode.estimation.distance import DistanceEstimator
from fognode.estimation.margins import MarginEstimator
from fognode.estimation.rates import RecentRate
from fognode.health.outliers import HealthRecord
from fognode.model.capacity import Capacity, Curve
from fognode.model.kinds import Mix
from fognode.model.site import MAX_WORKERS


@dataclass(eq=False)
class Upstream:
    """It is made when the destination is configured, and dropped when that goes or changes its `address`."""

    address: tuple[str, ...]
    health: HealthRecord
    distance: DistanceEstimator  # the whole time of a request in the cloud, or what a link adds
    load: RecentRate = field(default_factory=RecentRate)  # of the requests that are sent there
    margins: MarginEstimator = field(default_factory=MarginEstimator)  # a neighbour tells its own
    planned_ms: float | None = None  # its distance, as the planner was last told it
    inbound_ms: float | None = None  # what a neighbour says that its link to here takes
    capacity: Capacity | None = None  # as a neighbour tells it; or if that is sealed, as it seems
    mix: Mix | None = None  # likewise
    cost: Curve | None = None  # as a neighbour last reported it
    keeps_connections: bool = False  # while they are idle, for a minute or more

    def seeming_capacity(self, cost: Curve, others: float, own: Capacity) -> Capacity:
        """Of a sealed neighbour, from its quotes and how many requests `others` have there.

        It is taken for no slower than this site's `own` server, and as varied. That errs on the hopeful side,
        where the neighbour's own check of each deadline puts it right.
        """
        return Capacity(
            seconds=min(cost.base, own.seconds or math.inf),
            workers=min(round(cost.free) + 1, MAX_WORKERS),
            batch_gain=own.batch_gain,
            load=others / cost.base + (self.load.value or 0.0),
            margin=own.margin,
        )
