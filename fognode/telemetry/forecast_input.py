"""What a forecast is made from: the site's own model, the plan, and what neighbours say of their servers."""

from collections import deque
from collections.abc import Sequence
from statistics import fmean, pvariance

from msgspec import structs

from fognode.model.capacity import Capacity
from fognode.model.demand import Demand
from fognode.model.measurements import Outcome, Sample, Tier
from fognode.routing.configure import runtime_config
from fognode.routing.state import RoutingState
from fognode.telemetry.forecast import ForecastInput, Neighbour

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
    state: RoutingState, rates: Sequence[float], variation: float, now: float
) -> ForecastInput | None:
    """None if there are no users, or if nothing is known yet of how long their requests take.

    `rates` are of each class. An observing site counts on observing neighbours too, since it
    predicts what routing would give.
    """
    config, stats, plan = runtime_config(state, now), state.stats, state.plan
    if not any(rates) or stats is None or (config.capacity is not None and not config.capacity.seconds):
        return None
    servers = [
        (config.capacity, config.cost),
        *((own.capacity, own.cost) for own in state.upstreams.values()),
    ]
    known = next(((told, cost) for told, cost in servers if told and told.seconds and cost), None)
    usable, neighbours = state.usable, {}
    for name in config.links.keys() - config.ejected:
        told, cost = state.upstreams[name].capacity, state.upstreams[name].cost
        ours, theirs = (plan.forward.get(name, 0.0), plan.inflow.get(name, 0.0)) if plan else (0.0, 0.0)
        if told is None and config.capacity is not None and name in usable:  # the first release tells nothing
            told = Capacity()
        if (
            told is None
            or known is None
            or not (name in usable or (config.observing and name not in stats.faults))
        ):
            continue
        if not told.seconds or cost is None:  # it has served nothing yet, but it runs the same service
            workers = told.workers or known[0].workers
            told = structs.replace(known[0], workers=workers, load=told.load, cap=told.cap)
            cost = known[1].scaled(workers / known[0].workers)
        neighbours[name] = Neighbour(told, cost, max(told.load - ours, 0.0) + theirs)
    demands = state.own.demands or [Demand(arrival_rate=0.0, cloud=state.stated.has_cloud)]
    classes = [structs.replace(own, arrival_rate=rate) for own, rate in zip(demands, rates, strict=False)]
    return ForecastInput(config, classes, neighbours, variation)
