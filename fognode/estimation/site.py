"""What a node learns of its own server and its own demand, for one service."""

from collections import defaultdict

from msgspec import structs

from fognode.config.stated import Stated
from fognode.estimation.estimate import ServerModel
from fognode.estimation.power.model import PowerEstimator
from fognode.estimation.rates import RateEstimator
from fognode.estimation.served import ServedEstimator
from fognode.model.demand import REFUSAL_MS, Demand
from fognode.model.measurements import Stats
from fognode.model.site import MAX_RATE, MAX_TIME_MS, MAX_WORKERS, Site

REFUSAL_REQUESTS = 10  # a refusal costs at least this many requests' times, so a slow service is not refused

WORTH_A_PLAN = 0.1  # the planner hears of a change only if it is this large. At 0, thrice the plans
# A change to the server's model waits this long after the last, or the longer time if it may be noise.
# The first bounds how often a node asks for a plan. Without the second, there are half as many again.
PAUSE_SECONDS, DOUBTFUL_PAUSE_SECONDS = 3.0, 60.0
SURE = 3.0  # standard errors, by the three-sigma convention


class SiteEstimator(ServedEstimator):
    """`latest` is for routing. `planned` moves only on a real change, so that noise starts no solves."""

    def __init__(self, stated: Stated) -> None:
        self._stated = stated
        self.arrivals, self.power = RateEstimator(), PowerEstimator(stated)
        self._class_arrivals: defaultdict[str, RateEstimator] = defaultdict(RateEstimator)
        super().__init__(*_stated_size(stated))

    def restate(self, stated: Stated) -> None:
        self._stated = stated
        self.power.restate(stated)
        self.state_size(*_stated_size(stated))

    def _forget_size(self) -> None:
        super()._forget_size()
        self.planned_model: ServerModel | None = None
        self._planned_at = 0.0

    def count(self, new: Stats, seconds: float, work: float = 1.0) -> None:
        """`new` is what the last `seconds` added to the proxy's totals. `work` is its mean request."""
        self.arrivals.add(work * new.arrivals, seconds)
        for name, count in new.by_class.items():
            self._class_arrivals[name].add(work * count, seconds)
        self.age(seconds)

    @property
    def latest(self) -> Site:
        return self._with(self.server.model)

    @property
    def planned(self) -> Site:
        return self._with(self.planned_model)

    @property
    def base(self) -> float:
        """The seconds that a request takes here with the server to itself, or 0 with no server."""
        site = self.latest
        return site.workers * site.batch_gain / site.service_rate if site.service_rate else 0.0

    @property
    def demands(self) -> tuple[Demand, ...]:
        """The classes, with their rates. The last has what the others leave of a stated total."""
        stated, demands = self._stated, list[Demand]()
        takes_rest = len(stated.demands) == 1 or "arrival_rate" not in stated.unknown
        usual_ms = refusal_ms(self.planned_model.base if self.planned_model else 0.0)
        for own in stated.demands:
            rate = own.arrival_rate
            if own.name in stated.unknown_classes:
                rate = self._class_arrivals[own.name].value or 0.0
                if own is stated.demands[-1] and takes_rest:
                    rate = max(self.planned.arrival_rate - sum(other.arrival_rate for other in demands), 0.0)
            cost_ms = usual_ms if own.refusal_ms == REFUSAL_MS else own.refusal_ms
            demands.append(structs.replace(own, arrival_rate=rate, refusal_ms=cost_ms))
        return tuple(demands)

    def settle(self, now: float) -> None:
        """Make the server's model the planned one, if it has really changed."""
        self.limit.tick(now)
        model, certainty, planned = self.server.model, self.server.certainty, self.planned_model
        if model is None or certainty is None:
            return
        if planned is not None:
            slower, wider = model.base / planned.base, model.service_rate / planned.service_rate
            change = max(slower, 1 / slower, wider, 1 / wider) - 1
            credible = certainty.least_rate <= planned.service_rate <= (certainty.most_rate or MAX_RATE)
            noise = SURE * certainty.base_error
            doubtful = change < noise or (credible and abs(slower - 1) < noise and change < 0.5)
            pause = 0.0 if change >= 1 else DOUBTFUL_PAUSE_SECONDS if doubtful else PAUSE_SECONDS
            if change < WORTH_A_PLAN or now < self._planned_at + pause:
                return
        self.planned_model, self._planned_at = model, now

    def _with(self, model: ServerModel | None) -> Site:
        site, unknown = self.power.applied_to(self._stated.site), self._stated.unknown
        if "arrival_rate" in unknown and self.arrivals.value is not None:
            site = structs.replace(site, arrival_rate=self.arrivals.value)
        if model is None or not unknown & {"service_rate", "workers"}:
            return site
        if (limit := self.limit.limit) is not None and limit < model.size and "workers" in unknown:
            model = structs.replace(model, workers=limit, batch_gain=1.0)
        if "service_rate" in unknown:
            rate = min(model.service_rate, MAX_RATE)
            return structs.replace(
                site, service_rate=rate, workers=model.workers, batch_gain=model.batch_gain
            )
        # The stated rate stands, and the time of one request then says how many it works on at once.
        at_once = min(max(site.service_rate * model.base, 1.0), MAX_WORKERS)
        if model.batch_gain > 1 and "batch_gain" in unknown:
            return structs.replace(site, batch_gain=at_once)
        return structs.replace(site, workers=max(round(at_once / site.batch_gain), 1))


def refusal_ms(base: float) -> float:
    """What a refusal counts as, unless the operator says, where requests take `base` seconds."""
    return min(max(REFUSAL_MS, 1000 * REFUSAL_REQUESTS * base), MAX_TIME_MS)


def _stated_size(stated: Stated) -> tuple[int | None, float | None]:
    site, unknown = stated.site, stated.unknown
    return (
        None if "workers" in unknown else site.workers,
        None if "batch_gain" in unknown else site.batch_gain,
    )
