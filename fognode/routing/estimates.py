"""One service's estimates. Measurements flow in, and routing and the planner read what comes of them."""

import math

from msgspec import structs

from fognode.config.stated import Stated
from fognode.estimation.bandwidth import BandwidthEstimator
from fognode.estimation.distance import LINK_OUTLIER, DistanceEstimator
from fognode.estimation.margins import Answered
from fognode.estimation.served import is_telling
from fognode.estimation.site import WORTH_A_PLAN, SiteEstimator, refusal_ms
from fognode.health.outliers import HealthRecord
from fognode.model.capacity import Capacity, Margin
from fognode.model.kinds import ANY_KIND, Request, Work
from fognode.model.measurements import Destination, Outcome, Sample, Stats, Tier
from fognode.model.site import MAX_TIME_MS, Site
from fognode.routing.exchange import Exchange, exchange_of
from fognode.routing.upstream import Upstream

LOAD_SECONDS = 4.0  # over which a load is averaged. Any time from one reading up does about as well
LEAST_MS = 1.0  # by which a link or the cloud must move before the planner hears of it
LEAST_TIMED = 0.05  # of a usual request. The time of less work in the cloud is lost in that of the way there
SLOWER = 1.5  # times. An uplink that proves this much slower than was thought has spoilt the distances
READ_MEMORY, FEWEST_USERS = 1.0, 16  # seconds and requests, over which users' work is averaged
GIVEN_UP = 1.25  # times as long as it had taken, is what a request that its user gave up on is taken for


class Estimates:
    """What is `planned_` moves only on a real change, so that noise does not keep the planner solving."""

    def __init__(self, stated: Stated, now: float) -> None:
        self.own, self.bandwidth = SiteEstimator(stated), BandwidthEstimator()
        self._users_work = self._users = 0.0  # sums of the latest samples, which fade
        self._timed_by = 0.0  # the speed of the uplink that has been taken out of distances
        self.last_late: dict[str, Request] = {}  # by class, of those that were late with no queue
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

    def learn(self, sample: Sample, now: float) -> bool:
        """Returns whether a margin has changed much.

        An answer is held against what was predicted for it, or where nothing was, against what it teaches.
        """
        is_first = sample.destination is Tier.LOCAL and not (
            self.capacity.seconds and (sample.request is None or self.own.kinds.knows(sample.request.kind))
        )
        is_news = not is_first and self._add_answer(sample, now)
        self.add(sample, now)
        return self._add_answer(sample, now) if is_first else is_news

    def add(self, sample: Sample, now: float) -> None:
        if sample.destination is Tier.LOCAL:
            mix = self.own.mix
            self.own.add(sample, now)
            if self.own.mix is not mix:
                self._convert()
            link, sender = sample.link_seconds, self.upstreams.get(sample.sender or "")
            if sender and link is not None and sample.outcome is Outcome.SERVED:
                sender.inbound_ms = min(1000 * link, MAX_TIME_MS)
        elif not sample.upload_seconds:
            self._add_remote(sample)
        if sample.sender is None and sample.outcome is not Outcome.REJECTED:
            self._users_work += sample.weight * self._work_of(sample.request)
            self._users += sample.weight

    def _add_answer(self, sample: Sample, now: float) -> bool:
        to, seconds, mix = sample.destination, sample.answered, self.exchange.mix
        if not isinstance(to, Tier) or not seconds or sample.upload_seconds:
            return False
        request = sample.request or Request(ANY_KIND)
        key, size, unread = mix.key_of(request.kind), request.body_bytes, request.unread_bytes or 0
        work = mix.kinds.get(key, Work())
        if to is Tier.LOCAL:
            time, way, reading = self.capacity.time, 0.0, (mix.rereading or 0.0) * unread
            own = time.base * work.of(size)
            wait = 0.0 if work.skips_queue else time.step * max(sample.found - time.free, 0) * mix.queued
        else:
            reading = self.exchange.rereading_at(self.cloud_work) * unread
            way = sample.departure.backlog if sample.departure else 0.0
            own, wait = self.cloud_ms / 1000 + self.cloud_work * (work.of(size) - 1), 0.0
        if own <= 0 or not is_telling(sample, seconds, way + reading + own + wait):
            return False
        if sample.outcome is Outcome.ABANDONED and seconds == sample.seconds:
            seconds *= GIVEN_UP
        if sample.class_ and not wait and seconds > (sample.time_left or math.inf):
            self.last_late[sample.class_] = request
        answer = Answered(now, (key, request.asks_for_stream), own, wait, max(seconds - way, 0.0), reading)
        return self.upstreams[to].margins.add(answer, sample.time_left and sample.time_left - way)

    def _add_remote(self, sample: Sample) -> None:
        """A distance is that of a usual request with no body, so the rest is taken out of each."""
        to, seconds, request, bandwidth = sample.destination, sample.seconds, sample.request, self.bandwidth
        distance, work, sending = self.upstreams[to].distance, self._work_of(request), 0.0
        if request is not None and sample.departure is not None:
            sending = sample.departure.backlog + request.body_bytes * bandwidth.beyond.get(to, 0.0)
            if seconds is not None and sample.outcome is Outcome.SERVED:
                rest = seconds - work * self.seconds_at(to)
                bandwidth.add(to, sample.departure, request.body_bytes, rest, sample.link_seconds)
            if request.body_bytes * self._timed_by > SLOWER * sample.departure.backlog + 1e-3:
                return  # it left before the proxy knew how long it would wait
        way = distance.round_trip or 0.0
        if to is not Tier.CLOUD:
            # How much of a long body was in a link's time cannot be told.
            if sample.link_seconds is not None and sample.outcome is Outcome.SERVED and sending <= way / 2:
                distance.add(max(sample.link_seconds - sending, min(way, sample.link_seconds)))
        elif seconds is not None and work > LEAST_TIMED:
            usual = _for_work(max(seconds - sending, min(way, seconds)), way, 1 / work)
            if is_telling(sample, usual, self.cloud_ms / 1000) and sending <= usual / 2:
                distance.add(_for_work(usual, way, 1 / self.own.unit))  # a unit that no change of mix moves

    def _work_of(self, request: Request | None) -> float:
        """In usual requests, the reading of its prompt included."""
        mix = self.exchange.mix
        if request is None or (work := mix.work_of(request.kind)) is None:
            return 1.0
        reading = (mix.rereading or 0.0) * (request.unread_bytes or 0)
        return work.of(request.body_bytes) + (reading / self.exchange.seconds if reading else 0.0)

    def seconds_at(self, destination: Destination) -> float:
        """That a usual request's work takes there."""
        if destination is Tier.CLOUD:
            return self.cloud_work
        capacity = self.upstreams[destination].capacity
        return capacity.seconds * self.exchange.rates.get(destination, 1.0) if capacity else 0.0

    def _convert(self) -> None:
        told = {to: (own.capacity, own.mix) for to, own in self.upstreams.items() if own.capacity}
        is_known = self.own.server.model is not None or "service_rate" not in self.stated.unknown
        self.exchange: Exchange = exchange_of(
            self.own.mix, self.own.base * is_known, told, self.own.likely_rereading
        )

    def count(self, new: Stats, seconds: float) -> None:
        """`new` is what the last `seconds` added to the proxy's totals."""
        self.own.count(new, seconds, self.users_work)
        if self._users > FEWEST_USERS:
            kept = max(math.exp(-seconds / READ_MEMORY), FEWEST_USERS / self._users)
            self._users_work, self._users = kept * self._users_work, kept * self._users
        for destination, upstream in self.upstreams.items():
            upstream.distance.age(seconds)
            if destination in new.sent:
                upstream.load.add(new.sent[destination], seconds, LOAD_SECONDS)

    def settle(self, now: float) -> None:
        """Pass on to the planner's values whatever has really changed."""
        self.own.server.fit()
        self.own.review()
        self.own.settle(now)
        self.bandwidth.fit()
        for tier in Tier:
            self.upstreams[tier].margins.fit(now)
        self._timed_by = min(self._timed_by, self.bandwidth.uplink)
        if self.bandwidth.uplink > SLOWER * self._timed_by:  # times so far have some of its queue in them
            self._timed_by = self.bandwidth.uplink
            for upstream in self.upstreams.values():
                upstream.distance.forget_requests()
        self._convert()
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
    def capacity(self) -> Capacity:
        """Of this site's server, as far as it is known."""
        site, unknown = self.own.latest, self.stated.unknown if self.own.server.model is None else ()
        return Capacity(
            seconds=0.0 if "service_rate" in unknown else self.own.base,
            workers=0 if "workers" in unknown else site.workers,
            batch_gain=site.batch_gain,
            margin=self.upstreams[Tier.LOCAL].margins.margin or Margin(),
        )

    @property
    def cloud_margin(self) -> Margin:
        """Until it has served some, it is taken to begin its streams as early as this site's server does."""
        early = min((here := self.capacity.margin).own, 1.0)
        return self.upstreams[Tier.CLOUD].margins.margin or Margin(early, 1.0, early, 1.0, here.reading)

    @property
    def users_work(self) -> float:
        """The mean work of this site's users' latest requests."""
        return self._users_work / self._users if self._users else 1.0

    @property
    def cloud_ms(self) -> float:
        """Until the cloud has served some, its work is taken to last as long as it does here."""
        stated, base = self.stated, self.own.base
        if "cloud_rtt_ms" not in stated.unknown:
            return stated.site.cloud_rtt_ms
        if not stated.has_cloud:
            return max(refusal_ms(base), stated.site.cloud_rtt_ms)
        distance, unit = self.upstreams[Tier.CLOUD].distance, self.own.unit
        if (seconds := distance.seconds(base / unit)) is None:
            return stated.site.cloud_rtt_ms + 1000 * base
        return 1000 * _for_work(seconds, distance.round_trip or 0.0, unit)

    @property
    def cloud_work(self) -> float:
        """The seconds of a usual request's time in the cloud that are not the way there and back."""
        way = self.upstreams[Tier.CLOUD].distance.round_trip
        return max(self.cloud_ms / 1000 - way, 0.0) if self.stated.has_cloud and way is not None else 0.0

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


def _for_work(seconds: float, way: float, factor: float) -> float:
    """A time in the cloud, for `factor` times the work. The `way` there and back stays as it is."""
    return seconds + max(seconds - way, 0.0) * (factor - 1)
