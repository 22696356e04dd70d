"""All that one service's routing is a function of. The daemon and the simulator share it."""

import math
from typing import Literal, get_args

from msgspec import structs

from fognode.config.stated import Stated
from fognode.control.routes import Routes
from fognode.estimation.estimate import ServerModel
from fognode.health.denials import Denials
from fognode.health.half_open import HalfOpenSchedule
from fognode.health.outliers import HealthRecord, OutlierDetector
from fognode.model.measurements import Destination, Outcome, Sample, Stats, Tier
from fognode.model.site import Site
from fognode.routing.curves import economy_of
from fognode.routing.estimates import Estimates
from fognode.routing.sampling import Sampling
from fognode.routing.slow_start import SlowStart
from protocol.solver.rounds import Objective

Sharing = Literal["plan", "quotes", "alone"]
SHARING_MODES: tuple[Sharing, ...] = get_args(Sharing)

READ_SECONDS = 1.0
DOWN_READINGS = 3  # in a row, after which the plan is made without this site's server
URGENT_CHANGE = 0.2  # in the server's model, told at once. Waiting loses 3% when a quick server slows

# A destination that has had no request for this long gets one, if it could be quicker than what users get.
# Without that a server that recovers stays shunned, which loses 9%.
LOCAL_SILENCE_SECONDS, REMOTE_SILENCE_SECONDS = 2.0, 10.0


class RoutingState(Estimates):
    """The estimates, with each destination's health, the plan and the operator's orders.

    Give it each `Sample`, `Stats` every READ_SECONDS, and each new plan. See `fognode.routing.configure`.
    """

    def __init__(self, stated: Stated, now: float, first_half_open: int = 0) -> None:
        self.denials = Denials()
        super().__init__(stated, now)
        self.stats: Stats | None = None
        self.plan: Routes | None = None
        self.objective, self.is_available = Objective(), True
        self.is_switched = False  # by this node, which shuts it only once it may sleep
        self.counted = 0.0, 0.0  # the work that users brought since the reading before, and the seconds
        self.is_drained = self.may_be_down = self.keeps_sessions = False
        self.half_open = HalfOpenSchedule(now, first_half_open)
        self.sampling = Sampling(), Sampling()  # of this site's server, and of the rest
        self._outliers = OutlierDetector()
        self.read_at = self.in_use_at = now  # the second is when its server was last seen to have work
        self._down_for = 0
        self._model: ServerModel | None = None  # as it was when the proxy was last due to be told
        self._serving: bool | None = None  # None until the proxy has been read
        self._is_cold = False  # a sleep that is called off while the server drains leaves it warm
        self.slow_start = SlowStart()

    def restate(self, stated: Stated, now: float) -> None:
        earlier = self.upstreams
        super().restate(stated, now)
        self.denials.cloud_has_key = stated.cloud_has_key
        self.denials.forget([to for to in earlier if earlier[to] is not self.upstreams.get(to)], now)

    def follow(self, routes: Routes | None, objective: Objective, is_available: bool, now: float) -> None:
        """With no plan, the site goes by what it measures and its neighbours report."""
        self.plan = routes if routes is not None and routes.mode == "planned" else None
        self.objective, self.is_available = objective, is_available
        self._note_serving(now)

    def take(self, sample: Sample, now: float) -> bool:
        """Returns whether the proxy should be told at once."""
        if (upstream := self.upstreams.get(sample.destination)) is None:
            return False
        before, asked, health = self._switches(), self.half_open.current, upstream.health
        sampling, kinds = self.sampling[sample.destination is not Tier.LOCAL], self.own.mix.kinds.keys()
        is_full = sample.destination is Tier.LOCAL and self.own.is_full(sample, now)
        is_news = (
            self.learn(sample, now) | self._note_denial(sample, now) or kinds != self.own.mix.kinds.keys()
        )
        if not is_full and sample.outcome is not Outcome.ABANDONED:
            self._judge(sample, health, now)
        health.heard_at = now
        self.half_open.note_sample(sample.destination)
        if sample.outcome is Outcome.SERVED:
            if (
                self.slow_start.wants_answers
                and sample.destination is Tier.LOCAL
                and sample.seconds is not None
            ):
                self.slow_start.add(sample.seconds, self._work_of(sample.request))
            if health.ejection is not None:
                self._offer_half_open(now)
            elif (
                asked
                and asked.destination is sample.destination is Tier.LOCAL
                and self.own.server.seems_quicker
            ):
                self.half_open.start(Tier.LOCAL, health, now)  # it went well. Waiting for the next loses 6%
        if is_urgent := sampling.add() or is_news or before != self._switches() or self._model_has_moved():
            self._model = self.own.server.model
            self._note_serving(now)
        return is_urgent

    def read(self, stats: Stats | None, now: float, may_be_down: bool = False) -> None:
        """Take the proxy's totals, or None if it did not answer. A server that sleeps `may_be_down`."""
        last, self.stats, self.may_be_down = self.stats, stats, may_be_down
        seconds, self.read_at = now - self.read_at, now
        is_sound = stats is not None and (may_be_down or self._is_sound(stats))
        self._down_for = 0 if is_sound or not self.stated.has_service else self._down_for + 1
        new = stats.since(last) if stats and last else None
        if new is None or new.present or new.sent.get(Tier.LOCAL):
            self.in_use_at = now
        self.counted = (self.users_work * new.arrivals, seconds) if new else (0.0, 0.0)
        if stats is None:
            return
        if new is not None and seconds > 0:
            self.count(new, seconds)
            self.half_open.note_arrivals(new.arrivals)
            here = new.sent.get(Tier.LOCAL, 0)
            for sampling, sent in zip(self.sampling, (here, sum(new.sent.values()) - here), strict=True):
                sampling.read(sent / seconds)
        for to, upstream in self.upstreams.items():
            upstream.capacity, upstream.cost = stats.capacities.get(to), stats.costs.get(to)
            upstream.mix = stats.mixes.get(to)
            if upstream.capacity is None and (cost := upstream.cost) and cost.base:
                upstream.capacity = upstream.seeming_capacity(cost, stats.others.get(to, 0.0), self.capacity)
        self.settle(now)
        self.denials.forget((), now)
        usable, self._model = self.usable, self.own.server.model
        self.denials.usable = usable
        for to, upstream in self.upstreams.items():
            upstream.health.is_usable = to in usable
        self._outliers.tick(self._health.values(), seconds, now)
        self._offer_half_open(now)
        self._note_serving(now)

    @property
    def is_down(self) -> bool:
        """Whether plans should go without this site's server, as it or its proxy is failing."""
        return self._down_for >= DOWN_READINGS

    @property
    def is_observing(self) -> bool:
        """A drain moves the work even of a site that otherwise only observes."""
        return self.stated.observes and not self.is_drained

    @property
    def is_open(self) -> bool:
        """Whether this site's server may be given work."""
        curve = economy_of(self.site, self.objective).curve
        is_resting = self.plan is not None and self.planned_load == 0 and bool(curve.has_choice[0])
        is_resting &= not self.is_switched or bool(curve.floor[0] > 0)
        return self.is_available and not (is_resting or self.is_drained) and bool(curve.cap[0] > 0)

    @property
    def planned_load(self) -> float:
        return self.plan.local + sum(self.plan.inflow.values()) if self.plan else self.own.latest.arrival_rate

    @property
    def offered_site(self) -> Site:
        """As the planner is to see it."""
        site = self.planned_site
        return structs.replace(site, max_load=0.0) if self.is_down or self.is_drained else site

    @property
    def ejected(self) -> frozenset[Destination]:
        return frozenset(to for to, upstream in self.upstreams.items() if upstream.health.ejection)

    @property
    def usable(self) -> frozenset[Destination]:
        """The destinations that are up and open, whether or not they are ejected."""
        up = self.stats.up.intersection(self.upstreams) if self.stats else frozenset()
        return up.difference(self.stated.inbound_only, () if self.is_open else [Tier.LOCAL])

    @property
    def sharing(self) -> Sharing:
        return "plan" if self.plan else "quotes" if self.usable - {*Tier} else "alone"

    @property
    def _health(self) -> dict[Destination, HealthRecord]:
        return {to: upstream.health for to, upstream in self.upstreams.items()}

    def _judge(self, sample: Sample, health: HealthRecord, now: float) -> None:
        """A cloud that has the site's key counts all of its users against one quota."""
        failed = sample.outcome not in (Outcome.SERVED, Outcome.REJECTED)
        is_shared = sample.destination is Tier.CLOUD and self.stated.cloud_has_key
        if not failed:
            health.clients.note_served(sample.client, now)
        elif health.clients.is_at_fault(
            sample.client, sample.outcome is Outcome.LIMITED and not is_shared, now
        ):
            return
        self._outliers.add(health, self._health.values(), failed, sample.sender, now)

    def _note_denial(self, sample: Sample, now: float) -> bool:
        """A neighbour's requests are for that neighbour to judge."""
        if sample.request is None or sample.sender is not None:
            return False
        if not sample.denial and sample.outcome is not Outcome.SERVED:
            return False
        return self.denials.add(sample.request.kind, sample.destination, sample.denial, now)

    def _is_sound(self, stats: Stats) -> bool:
        return Tier.LOCAL in stats.up and self.upstreams[Tier.LOCAL].health.ejection is None

    def _note_serving(self, now: float) -> None:
        """A server that is running when it is first seen, or that has never served, gets no slow start.

        One that was woken is needed now, so its slow start may end early.
        """
        if self.stats is not None:
            was, self._serving = self._serving, self.is_open and self._is_sound(self.stats)
            if self._serving and was is False and self._is_cold and self.own.server.model is not None:
                self.slow_start.begin(now, self.own.base if self.is_switched else 0.0)
            is_only_draining = self.is_switched and not (self.may_be_down or self.is_drained)
            is_warm = self._serving or (is_only_draining and self._is_sound(self.stats) and not self._is_cold)
            self._is_cold = not is_warm

    def _switches(self) -> tuple[object, ...]:
        """What the proxy must follow at once."""
        return self.ejected, self.half_open.current, self.own.server.wants_a_test, self.own.limit.allowed

    def _model_has_moved(self) -> bool:
        model, told = self.own.server.model, self._model
        if model is None or told is None or model is told:
            return model is not told
        return (
            max(abs(model.base / told.base - 1), abs(model.service_rate / told.service_rate - 1))
            > URGENT_CHANGE
        )

    def _offer_half_open(self, now: float) -> None:
        unknown, silences = self.stated.unknown, dict[Destination, float]()
        if unknown & {"service_rate", "workers"}:
            silences[Tier.LOCAL] = LOCAL_SILENCE_SECONDS
        usual = min((self._serving and self.own.base) or math.inf, self.cloud_ms / 1000)
        for to, upstream in self.upstreams.items():
            is_timed = isinstance(to, str) or (to is Tier.CLOUD and "cloud_rtt_ms" in unknown)
            if is_timed and (round_trip := upstream.distance.round_trip) is not None and round_trip < usual:
                silences[to] = REMOTE_SILENCE_SECONDS
        self.half_open.offer({to: own for to, own in self._health.items() if own.is_usable}, silences, now)
