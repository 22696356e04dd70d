"""One service's estimates. Measurements flow in, and routing and the planner read what comes of them."""

from msgspec import structs

from fognode.config.stated import Stated
from fognode.estimation.distance import LINK_OUTLIER, DistanceEstimator
from fognode.estimation.site import WORTH_A_PLAN, SiteEstimator, is_telling, refusal_ms
from fognode.health.outliers import HealthRecord
from fognode.model.measurements import Destination, Outcome, Sample, Stats, Tier
from fognode.model.site import MAX_TIME_MS, Site
from fognode.routing.upstream import Upstream

LOAD_SECONDS = 4.0  # over which a load is averaged. Any time from one reading up does about as well
LEAST_MS = 1.0  # by which a link or the cloud must move before the planner hears of it


class Estimates:
    """What is `planned_` moves only on a real change, so that noise does not keep the planner solving."""

    def __init__(self, stated: Stated, now: float) -> None:
        self.own = SiteEstimator(stated)
        self.upstreams: dict[Destination, Upstream] = {}
        self.restate(stated, now)

    def restate(self, stated: Stated, now: float) -> None:
        """This alone makes and drops upstreams."""
        self.stated, earlier, self.upstreams = stated, self.upstreams, {}
        destinations: list[Destination] = [*Tier, *stated.rtt_ms]
        for to in destinations:
            address, upstream = stated.addresses.get(to, ()), earlier.get(to)
            if upstream is None or upstream.address != address:
                distance = DistanceEstimator() if isinstance(to, Tier) else DistanceEstimator(LINK_OUTLIER)
                if upstream is not None and (guess := upstream.distance.round_trip) is not None:
                    distance.add_probe(guess)  # with no time at all, a link could not be used meanwhile
                upstream = Upstream(address, HealthRecord(heard_at=now), distance)
            self.upstreams[to] = upstream
        self.own.restate(stated)
        if self.upstreams[Tier.LOCAL] is not earlier.get(Tier.LOCAL):
            self.own.forget_server()
        self.settle(now)

    def add(self, sample: Sample, now: float) -> None:
        upstream, seconds = self.upstreams[sample.destination], sample.seconds
        if sample.link_seconds is not None and sample.outcome is Outcome.SERVED:
            if sample.sender is None:
                upstream.distance.add(sample.link_seconds)
            elif sample.sender in self.upstreams:
                self.upstreams[sample.sender].inbound_ms = min(1000 * sample.link_seconds, MAX_TIME_MS)
        if sample.destination is Tier.LOCAL:
            self.own.add(sample, now)
        elif sample.destination is Tier.CLOUD and seconds is not None and not sample.upload_seconds:  # noqa: SIM102
            if is_telling(sample, seconds, self.cloud_ms / 1000):
                upstream.distance.add(seconds)

    def count(self, new: Stats, seconds: float) -> None:
        """`new` is what the last `seconds` added to the proxy's totals."""
        self.own.count(new, seconds)
        for destination, upstream in self.upstreams.items():
            upstream.distance.age(seconds)
            if destination in new.sent:
                upstream.load.add(new.sent[destination], seconds, LOAD_SECONDS)

    def settle(self, now: float) -> None:
        """Pass on to the planner's values whatever has really changed."""
        self.own.server.fit()
        self.own.settle(now)
        latest: dict[Destination, float] = {Tier.CLOUD: self.cloud_ms}
        latest.update(self.rtt_ms.items())
        work_ms = 1000 * self.own.base
        for destination, upstream in self.upstreams.items():
            # A node prices the links into its server, and their senders are the ones who time them.
            ms = latest.get(destination) if upstream.inbound_ms is None else upstream.inbound_ms
            told = upstream.planned_ms
            if (
                ms is None
                or told is None
                or abs(ms - told) > max(WORTH_A_PLAN * max(told, work_ms), LEAST_MS)
            ):
                upstream.planned_ms = ms

    @property
    def cloud_ms(self) -> float:
        """Until the cloud has served some, its work is taken to last as long as it does here."""
        stated, base = self.stated, self.own.base
        if "cloud_rtt_ms" not in stated.unknown:
            return stated.site.cloud_rtt_ms
        if not stated.has_cloud:
            return max(refusal_ms(base), stated.site.cloud_rtt_ms)
        seconds = self.upstreams[Tier.CLOUD].distance.seconds(base)
        return stated.site.cloud_rtt_ms + 1000 * base if seconds is None else 1000 * seconds

    @property
    def site(self) -> Site:
        return structs.replace(self.own.latest, cloud_rtt_ms=self.cloud_ms)

    @property
    def planned_site(self) -> Site:
        is_stated = "cloud_rtt_ms" not in self.stated.unknown
        ms = self.cloud_ms if is_stated else self.upstreams[Tier.CLOUD].planned_ms
        return structs.replace(self.own.planned, cloud_rtt_ms=ms)

    @property
    def rtt_ms(self) -> dict[str, float]:
        """Of each link that has one yet."""
        found = {}
        for name, stated in self.stated.rtt_ms.items():
            if stated is not None:
                found[name] = stated
            elif (seconds := self.upstreams[name].distance.seconds()) is not None:
                found[name] = 1000 * seconds
        return found

    @property
    def planned_rtt_ms(self) -> dict[str, float]:
        stated = self.stated.rtt_ms.items()
        told = {name: self.upstreams[name].planned_ms if ms is None else ms for name, ms in stated}
        return {name: ms for name, ms in told.items() if ms is not None}

    @property
    def measured(self) -> dict[str, float]:
        """What the planner has been told, of the values that were left out. First guesses are not listed."""
        site, keys = self.planned_site, ["arrival_rate"] * (self.own.arrivals.value is not None)
        if self.own.planned_model is not None:
            keys += ["service_rate", "workers", *["batch_gain"] * (site.batch_gain > 1)]
        if self.stated.has_cloud and self.upstreams[Tier.CLOUD].distance.seconds() is not None:
            keys.append("cloud_rtt_ms")
        found = {key: getattr(site, key) for key in keys if key in self.stated.unknown}
        links = {name: ms for name, ms in self.planned_rtt_ms.items() if self.stated.rtt_ms[name] is None}
        return found | {f"rtt_ms to {name}": ms for name, ms in links.items()}
