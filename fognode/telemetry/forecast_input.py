"""What a forecast is made from: the site's own model, the plan, and what neighbours say of their servers."""

from collections import deque
from collections.abc import Mapping, Sequence
from statistics import fmean, pvariance

from fognode.control.routes import Routes
from fognode.model.capacity import Capacity
from fognode.model.measurements import Outcome, Sample, Tier
from fognode.routing.runtime_config import RuntimeConfig
from fognode.routing.state import RoutingState
from fognode.telemetry.forecast import ForecastInput, Neighbour, Users, like

KEPT, ENOUGH = 200, 5  # requests


class Variation:
    """How much the work in a request varies, judged by those that found a worker free."""

    def __init__(self) -> None:
        self._seconds = deque[float](maxlen=KEPT)

    def add(self, sample: Sample, workers: int) -> None:
        served_here = sample.destination is Tier.LOCAL and sample.outcome is Outcome.SERVED
        if served_here and sample.seconds and sample.found < workers and not sample.upload_seconds:
            self._seconds.append(sample.seconds)

    @property
    def value(self) -> float:
        """The variance over the square of the mean. Until it is known it is 1, as the planner assumes."""
        if len(self._seconds) < ENOUGH:
            return 1.0
        return pvariance(self._seconds) / fmean(self._seconds) ** 2


def forecast_input(
    router: RoutingState,
    rules: RuntimeConfig,
    routes: Routes,
    told: Mapping[str, Capacity],
    rates: Sequence[float],
    variation: float,
) -> ForecastInput | None:
    """None if there are no users, or if nothing is known yet of how long their requests take.

    `rates` are of each class. An observing site counts on observing neighbours too, since it
    predicts what routing would give.
    """
    learner, own = router, rules.capacity
    if not any(rates) or router.stats is None or (own is not None and not own.seconds):
        return None
    known = own or next((each for each in told.values() if each.seconds), None)
    neighbours = []
    for name, hop in rules.links.items():
        capacity = told.get(name)
        if capacity is None and own is not None and name in router.usable:  # an older release tells nothing
            capacity = Capacity(load=routes.forward.get(name, 0.0))
        takes_work = name in router.usable or (rules.observing and name not in router.stats.faults)
        if capacity is None or known is None or not takes_work or name in rules.ejected:
            continue
        others = max(capacity.load - routes.forward.get(name, 0.0), 0.0) + routes.inflow.get(name, 0.0)
        capacity = capacity if capacity.seconds else like(known, capacity)
        neighbours.append(Neighbour(capacity, hop.rtt, hop.rtt + hop.markup, others))
    cloud_seconds = learner.cloud_ms / 1000 if learner.stated.has_cloud else None
    users = [
        Users(rate, each.longest_link_ms / 1000, None if each.cloud else each.refusal_ms / 1000)
        for rate, each in zip(rates, learner.own.demands, strict=False)
    ]
    return ForecastInput(users or [Users(sum(rates))], own, neighbours, rules.cloud, cloud_seconds, variation)
