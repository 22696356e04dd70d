"""All that a node learns of one service, and the values that this gives its site."""

from collections import defaultdict
from functools import partial

from msgspec import structs

from fognode.config.stated import Stated
from fognode.estimation.distance import LINK_OUTLIER, DistanceEstimator
from fognode.estimation.estimate import ServerModel
from fognode.estimation.rates import RateEstimator, RecentRate
from fognode.estimation.server import ServerEstimator
from fognode.estimation.uploads import SlowUploads
from fognode.model.demand import REFUSAL_MS, Demand
from fognode.model.measurements import Destination, Outcome, Sample, Stats, Tier
from fognode.model.site import MAX_RATE, MAX_TIME_MS, MAX_WORKERS, Site

# A load is averaged over this long, or over this many of the server's requests end to end.
LOAD_SECONDS, LOAD_REQUESTS = 4.0, 30

# With no cloud, what no server can take is refused. That counts as this many seconds, or requests' times.
REFUSAL_SECONDS, REFUSAL_REQUESTS = 10.0, 10

# The planner hears of a change only if it is this large. A link or the cloud must also move by a millisecond,
# and by that share of the time that the work takes.
WORTH_A_PLAN = 0.1
LEAST_MS = 1.0
# A change to the server's model waits this long after the last, or the longer time if it may be noise.
PAUSE_SECONDS, DOUBTFUL_PAUSE_SECONDS = 3.0, 60.0
SURE = 3.0  # standard errors


class Learner:
    """`site` and `rtt_ms` are the latest estimates, for routing. The planner is given `planned_site` and
    `planned_rtt_ms`, which move only on a real change, so that noise does not keep it solving.
    """

    def __init__(self, stated: Stated) -> None:
        self.stated = stated
        self.server = ServerEstimator(*_stated_size(stated))
        self.distances: defaultdict[Destination, DistanceEstimator] = defaultdict(
            partial(DistanceEstimator, LINK_OUTLIER), {Tier.CLOUD: DistanceEstimator()}
        )
        self._inbound_ms: dict[str, float] = {}  # what each neighbour says that its link to here takes
        self.loads: defaultdict[Destination, RecentRate] = defaultdict(RecentRate)
        self._uploads = SlowUploads()
        self._arrivals = RateEstimator()
        self._class_arrivals: defaultdict[str, RateEstimator] = defaultdict(RateEstimator)
        self._last: tuple[Stats, float] | None = None
        self._told_model: tuple[ServerModel, float] | None = None
        self._told_ms: dict[Destination, float] = {}

    def restate(self, stated: Stated, now: float) -> None:
        if _stated_size(stated) != _stated_size(self.stated):
            earlier, self.server = self.server, ServerEstimator(*_stated_size(stated))
            self._told_model = None
            if earlier.model is not None:
                self.server.resume(earlier.model, earlier.peak)
        self.stated = stated
        self.settle(now)

    def add(self, sample: Sample, now: float) -> None:
        destination, seconds, model = sample.destination, sample.seconds, self.server.model
        if sample.link_seconds is not None and sample.outcome is Outcome.SERVED:
            if sample.sender is None:
                self.distances[destination].add(sample.link_seconds)
            elif sample.sender in self.stated.rtt_ms:
                self._inbound_ms[sample.sender] = min(1000 * sample.link_seconds, MAX_TIME_MS)
        if seconds is None or not isinstance(destination, Tier):
            return
        if destination is Tier.LOCAL:
            seconds = self._uploads.work_in(seconds, sample.upload_seconds)
        if seconds is None or (sample.upload_seconds and destination is Tier.CLOUD):
            return
        if sample.outcome is Outcome.ABANDONED:
            # It would have taken longer still, which is news only if it had already taken too long.
            expected = self.cloud_ms / 1000
            if destination is Tier.LOCAL:
                expected = 0.0 if model is None else model.seconds_behind(sample.found)
            if seconds < expected:
                return
        elif sample.outcome is not Outcome.SERVED:
            return
        if destination is Tier.LOCAL:
            self.server.add(seconds, sample.found, sample.left, now)
        else:
            self.distances[destination].add(seconds)

    def read(self, stats: Stats, now: float) -> None:
        if self._last is not None and self._last[0].run == stats.run:
            last, seconds = self._last[0], now - self._last[1]
            self._arrivals.add(stats.arrivals - last.arrivals, seconds)
            for name, count in stats.by_class.items():
                self._class_arrivals[name].add(count - last.by_class.get(name, count), seconds)
            memory = max(LOAD_SECONDS, LOAD_REQUESTS * self.base)
            for destination, sent in stats.sent.items():
                self.loads[destination].add(sent - last.sent.get(destination, sent), seconds, memory)
            self.server.age(seconds)
            for distance in self.distances.values():
                distance.age(seconds)
        self._last = stats, now
        self.server.fit()
        self.settle(now)

    @property
    def uploaded_share(self) -> float:
        return self._uploads.uploaded_share

    @property
    def base(self) -> float:
        """The seconds that a request takes here with the server to itself, or 0 with no server."""
        site = self._with_server(self.server.model)
        return site.workers * site.batch_gain / site.service_rate if site.service_rate else 0.0

    @property
    def cloud_ms(self) -> float:
        """Until the cloud has served some, its work is taken to last as long as it does here."""
        stated = self.stated
        if "cloud_rtt_ms" not in stated.unknown:
            return stated.site.cloud_rtt_ms
        if not stated.has_cloud:
            return min(1000 * max(REFUSAL_SECONDS, REFUSAL_REQUESTS * self.base), MAX_TIME_MS)
        seconds = self.distances[Tier.CLOUD].seconds(self.base)
        return stated.site.cloud_rtt_ms + 1000 * self.base if seconds is None else 1000 * seconds

    @property
    def site(self) -> Site:
        return self._with(self.server.model, self.cloud_ms)

    @property
    def rtt_ms(self) -> dict[str, float]:
        """Of each link that has one yet."""
        found = {}
        for name, stated in self.stated.rtt_ms.items():
            if stated is not None:
                found[name] = stated
            elif (seconds := self.distances[name].seconds()) is not None:
                found[name] = 1000 * seconds
        return found

    @property
    def planned_site(self) -> Site:
        model = self._told_model[0] if self._told_model else None
        return self._with(model, self._told_ms.get(Tier.CLOUD, self.stated.site.cloud_rtt_ms))

    @property
    def demands(self) -> tuple[Demand, ...]:
        """The classes, with their rates. The last has what the others leave of a stated total."""
        stated, model = self.stated, self._told_model[0] if self._told_model else None
        refusal_ms = min(
            max(REFUSAL_MS, 1000 * REFUSAL_REQUESTS * (model.base if model else 0.0)), MAX_TIME_MS
        )
        demands: list[Demand] = []
        for own in stated.demands:
            rate = own.arrival_rate
            if own.name in stated.unknown_classes:
                rate = self._class_arrivals[own.name].value or 0.0
                if own is stated.demands[-1] and (
                    len(stated.demands) == 1 or "arrival_rate" not in stated.unknown
                ):
                    rate = max(
                        self.planned_site.arrival_rate - sum(other.arrival_rate for other in demands), 0.0
                    )
            # The default must not refuse every request of a slow service.
            cost_ms = refusal_ms if own.refusal_ms == REFUSAL_MS else own.refusal_ms
            demands.append(structs.replace(own, arrival_rate=rate, refusal_ms=cost_ms))
        return tuple(demands)

    @property
    def planned_rtt_ms(self) -> dict[str, float]:
        told = {
            name: self._told_ms.get(name) if ms is None else ms for name, ms in self.stated.rtt_ms.items()
        }
        return {name: ms for name, ms in told.items() if ms is not None}

    @property
    def measured(self) -> dict[str, float]:
        """What the planner has been told, of the values that were left out. First guesses are not listed."""
        site, keys = self.planned_site, ["arrival_rate"] * (self._arrivals.value is not None)
        if self._told_model is not None:
            keys += ["service_rate", "workers", *["batch_gain"] * (site.batch_gain > 1)]
        if self.stated.has_cloud and self.distances[Tier.CLOUD].seconds() is not None:
            keys.append("cloud_rtt_ms")
        found = {key: getattr(site, key) for key in keys if key in self.stated.unknown}
        links = {name: ms for name, ms in self.planned_rtt_ms.items() if self.stated.rtt_ms[name] is None}
        return found | {f"rtt_ms to {name}": ms for name, ms in links.items()}

    def _with(self, model: ServerModel | None, cloud_ms: float) -> Site:
        values = {"arrival_rate": self._arrivals.value, "cloud_rtt_ms": cloud_ms}
        known = {
            key: value for key, value in values.items() if key in self.stated.unknown and value is not None
        }
        return structs.replace(self._with_server(model), **known)

    def _with_server(self, model: ServerModel | None) -> Site:
        site, unknown = self.stated.site, self.stated.unknown
        if model is None or not unknown & {"service_rate", "workers"}:
            return site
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

    def settle(self, now: float) -> None:
        """Pass on to the planner's values whatever has really changed."""
        # A node prices the links into its server, and their senders are the ones who time them.
        latest: dict[Destination, float] = {Tier.CLOUD: self.cloud_ms}
        latest.update((self.rtt_ms | self._inbound_ms).items())
        for destination, ms in latest.items():
            told = self._told_ms.get(destination)
            if told is None or abs(ms - told) > max(WORTH_A_PLAN * max(told, 1000 * self.base), LEAST_MS):
                self._told_ms[destination] = ms
        model, certainty = self.server.model, self.server.certainty
        if model is None or certainty is None:
            return
        if self._told_model is not None:
            told_model, told_at = self._told_model
            slower, wider = model.base / told_model.base, model.service_rate / told_model.service_rate
            change = max(slower, 1 / slower, wider, 1 / wider) - 1
            credible = certainty.least_rate <= told_model.service_rate <= (certainty.most_rate or MAX_RATE)
            noise = SURE * certainty.base_error
            doubtful = change < noise or (credible and abs(slower - 1) < noise and change < 0.5)
            pause = 0.0 if change >= 1 else DOUBTFUL_PAUSE_SECONDS if doubtful else PAUSE_SECONDS
            if change < WORTH_A_PLAN or now < told_at + pause:
                return
        self._told_model = model, now


def _stated_size(stated: Stated) -> tuple[int | None, float | None]:
    site, unknown = stated.site, stated.unknown
    return (
        None if "workers" in unknown else site.workers,
        None if "batch_gain" in unknown else site.batch_gain,
    )
