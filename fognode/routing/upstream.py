"""All that a node knows of one destination: its own server, the cloud, or a neighbour."""

from dataclasses import dataclass, field

from fognode.estimation.distance import DistanceEstimator
from fognode.estimation.margins import MarginEstimator
from fognode.estimation.rates import RecentRate
from fognode.health.outliers import HealthRecord
from fognode.model.capacity import Capacity, Curve
from fognode.model.kinds import Mix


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
    capacity: Capacity | None = None  # as a neighbour tells it
    mix: Mix | None = None  # likewise
    cost: Curve | None = None  # as a neighbour last reported it
    keeps_connections: bool = False  # while they are idle, for a minute or more
