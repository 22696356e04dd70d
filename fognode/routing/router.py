"""One service's routing: traffic and a plan in, rules out. The daemon and the simulator share it."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

from msgspec import structs

from fognode.config.stated import Stated
from fognode.control.routes import Routes
from fognode.estimation.estimate import ServerModel
from fognode.estimation.learner import Learner
from fognode.health.half_open import HalfOpenSchedule
from fognode.health.outliers import Outliers
from fognode.model.capacity import Capacity, Curve
from fognode.model.cost import money_cost
from fognode.model.demand import Demand
from fognode.model.limits import STABLE_SHARE
from fognode.model.measurements import Destination, Outcome, Sample, Stats, Tier
from fognode.model.site import Site
from fognode.routing.curves import Economy, curve_at, economy_of
from fognode.routing.policy import TURN_AWAY_BURSTS
from fognode.routing.runtime_config import Cap, ClassLimits, Link, RuntimeConfig
from fognode.routing.sampling import Sampling
from protocol.solver.rounds import Objective

Sharing = Literal["plan", "quotes", "alone"]
SHARING_MODES: tuple[Sharing, ...] = get_args(Sharing)

READ_SECONDS = 1.0
DOWN_READINGS = 3  # in a row, after which the plan is made without this site's server
FIRST_QUEUE = 4  # requests
URGENT_CHANGE = 0.2  # in the server's model, which does not wait for the next reading

# A server may run ahead of its cap by this many requests, and by what arrives while its quotes travel.
BURST_REQUESTS = 24
BURST_ROUND_TRIPS, LONGEST_ROUND_TRIP = 2, 1.0

# The plan leaves a link out because others need that server more. A burst pays this share more to cross it.
UNPLANNED_MARKUP = 0.2

SLOW_START_SECONDS = 10.0
SLOW_START_SHARE = 0.1  # of its usual load, at first
SLOW_START_BURST = 3  # requests

# A destination that has had no request for this long gets one, if it could be quicker than what users get.
LOCAL_SILENCE_SECONDS, REMOTE_SILENCE_SECONDS = 2.0, 10.0


class Router:
    """Give it each `Sample`, and a `Stats` every READ_SECONDS, and ask for `rules` after either."""

    def __init__(self, stated: Stated, now: float, first_trial: int = 0) -> None:
        self.learner, self.outliers = Learner(stated), Outliers()
        self.stats: Stats | None = None
        self.cloud_keeps_connections = self.may_be_down = False
        self.observes = self.drained = False  # as the operator has ordered
        self._trials = HalfOpenSchedule(now, first_trial)
        self._read_at = now
        self._down_for = 0
        self._priced: ServerModel | None = None
        self._sampling = Sampling(), Sampling()  # of this site's server, and of the rest
        self._open = True
        self._serving: bool | None = None  # None until the proxy has been read
        self._back_at: float | None = None  # when the server last came back into use

    @property
    def is_down(self) -> bool:
        """Whether plans should go without this site's server, as it or its proxy is failing."""
        return self._down_for >= DOWN_READINGS

    @property
    def observing(self) -> bool:
        """A drain moves the work even of a site that otherwise only observes."""
        return self.observes and not self.drained

    @property
    def planned_site(self) -> Site:
        site = self.learner.planned_site
        return structs.replace(site, max_load=0.0) if self.is_down or self.drained else site

    @property
    def usable(self) -> frozenset[Destination]:
        """The destinations that are up and open, whether or not they are ejected."""
        up = self.stats.up if self.stats else frozenset()
        return up.difference(self.learner.stated.inbound_only, () if self._open else [Tier.LOCAL])

    def sharing(self, routes: Routes) -> Sharing:
        if routes.mode == "planned":
            return "plan"
        return "quotes" if self.usable - {*Tier} else "alone"

    def add(self, sample: Sample, now: float) -> bool:
        """Returns whether the rules should change at once."""
        flooded = self._sampling[sample.destination is not Tier.LOCAL].add()
        return self._learn(sample, now) or flooded

    def _learn(self, sample: Sample, now: float) -> bool:
        before, trial, server = self._switches(), self._trials.current, self.learner.server
        self.learner.add(sample, now)
        if sample.outcome is not Outcome.ABANDONED:
            self.outliers.add(sample.destination, sample.outcome is Outcome.FAILED, sample.sender, now)
        self._trials.note_sample(sample.destination, now)
        if sample.outcome is Outcome.SERVED:
            if sample.destination in self.outliers.ejected:
                self._offer_trial(now)
            elif trial and trial.destination is sample.destination is Tier.LOCAL and server.seems_quicker:
                self._trials.follow_up(Tier.LOCAL, now)
        return before != self._switches() or self._model_has_moved()

    def _switches(self) -> tuple[object, ...]:
        """What the rules must follow at once."""
        return len(self.outliers.ejected), self._trials.current, self.learner.server.wants_a_test

    def read(self, stats: Stats | None, now: float, may_be_down: bool = False) -> None:
        """Take the proxy's totals, or None if it did not answer. A server that sleeps `may_be_down`."""
        last, self.stats, self.may_be_down = self.stats, stats, may_be_down
        seconds, self._read_at = now - self._read_at, now
        sound = stats is not None and (may_be_down or self._is_sound(stats))
        self._down_for = 0 if sound or not self.learner.stated.has_service else self._down_for + 1
        if stats is None:
            return
        if last is not None and last.run == stats.run and seconds > 0:
            self._trials.note_arrivals(stats.arrivals - last.arrivals)
            here = stats.sent.get(Tier.LOCAL, 0) - last.sent.get(Tier.LOCAL, 0)
            away = sum(stats.sent.values()) - sum(last.sent.values()) - here
            for sampling, sent in zip(self._sampling, (here, away), strict=True):
                sampling.read(sent / seconds)
        self.learner.read(stats, now)
        self.outliers.tick(self.usable, seconds, now)
        self._offer_trial(now)

    def rules(
        self, routes: Routes | None, objective: Objective, now: float, available: bool = True
    ) -> RuntimeConfig:
        """With no plan, or no `routes` at all, the site goes by what it measures and its neighbours quote."""
        learner, plan = self.learner, routes if routes and routes.mode == "planned" else None
        site, self._priced = learner.site, learner.server.model
        economy = economy_of(structs.replace(site, arrival_rate=0.0), objective)
        planned = plan.local + sum(plan.inflow.values()) if plan else site.arrival_rate
        resting = plan is not None and planned == 0 and bool(economy.curve.has_choice[0])
        is_open = self._open = available and not (resting or self.drained) and bool(economy.curve.cap[0] > 0)
        if self.stats is not None:
            self._note_serving(is_open and self._is_sound(self.stats), now)
        measured = learner.loads[Tier.LOCAL].value
        rules = RuntimeConfig(
            capacity=self._capacity(site, economy, planned) if is_open else None,
            cost=self._line(economy, planned if measured is None else measured) if is_open else None,
            cap=self._cap(site, economy, planned, self.warmth(now)) if is_open else None,
            cloud=economy.cloud,
            uploaded=learner.uploaded_share,
            cloud_keeps_connections=self.cloud_keeps_connections,
            links=self._hops(plan, objective),
            cloud_time=learner.cloud_ms / 1000,
            classes=limits_of(learner.demands),
            ejected=frozenset(self.outliers.ejected),
            half_open=self._trials.current,
            sampled_here=self._sampling[0].share,
            sampled_away=self._sampling[1].share,
        )
        return self._as_ordered(rules)

    def rules_unattended(self) -> RuntimeConfig:
        """RuntimeConfig that stay right with no daemon: nothing in them waits to be lifted."""
        site, rtt_ms = self.learner.planned_site, self.learner.planned_rtt_ms
        economy = economy_of(structs.replace(site, arrival_rate=0.0), Objective())
        is_open = not self.drained and bool(economy.curve.cap[0] > 0)
        rules = RuntimeConfig(
            cost=curve_at(economy, site.arrival_rate) if is_open else None,
            cap=self._cap(site, economy, site.arrival_rate, 1.0) if is_open else None,
            cloud=economy.cloud,
            links={
                name: Link(ms / 1000)
                for name, ms in rtt_ms.items()
                if name not in self.learner.stated.inbound_only
            },
            classes=limits_of(self.learner.demands),
            sampled_here=0.0,
            sampled_away=0.0,
        )
        return self._as_ordered(rules)

    def warmth(self, now: float) -> float:
        """The share of its usual load that the server may take. It is under 1 during a slow start."""
        if self._back_at is None:
            return 1.0
        return min(SLOW_START_SHARE + (now - self._back_at) / SLOW_START_SECONDS, 1.0)

    def _as_ordered(self, rules: RuntimeConfig) -> RuntimeConfig:
        if self.observing:
            return structs.replace(rules, observing=True, cap=None, half_open=None)
        return structs.replace(rules, drained=self.drained)

    def _capacity(self, site: Site, economy: Economy, planned: float) -> Capacity | None:
        if self.is_down:
            return None
        unknown = self.learner.stated.unknown if self.learner.server.model is None else frozenset()
        cap = self._cap(site, economy, planned, 1.0)
        return Capacity(
            seconds=0.0 if "service_rate" in unknown else self.learner.base,
            workers=0 if "workers" in unknown else site.workers,
            batch_gain=site.batch_gain,
            load=planned,
            cap=cap.rate if cap else 0.0,
        )

    def _is_sound(self, stats: Stats) -> bool:
        return Tier.LOCAL in stats.up and Tier.LOCAL not in self.outliers.ejected

    def _note_serving(self, serving: bool, now: float) -> None:
        """A server that is running when it is first seen, or that has never served, gets no slow start."""
        if serving and self._serving is False and self.learner.server.model is not None:
            self._back_at = now
        self._serving = serving

    def _line(self, economy: Economy, load: float) -> Curve:
        """A server of which nothing is known is given only a few requests at once, if there is a cloud."""
        line, stated = curve_at(economy, load), self.learner.stated
        if self.learner.server.model is None and "service_rate" in stated.unknown and stated.has_cloud:
            return Curve(line.base, max(line.step, economy.cloud / FIRST_QUEUE), line.free)
        tested = self.learner.server.wants_a_test and "service_rate" in stated.unknown
        return Curve(line.base, line.step, line.free + tested)

    def _cap(self, site: Site, economy: Economy, planned: float, warmth: float) -> Cap | None:
        """Only a stated limit is held as a cap. The line keeps a server under its own rate."""
        limit = float(economy.curve.cap[0])
        if warmth < 1:
            rate = warmth * min(
                max(planned, site.arrival_rate, SLOW_START_SHARE * economy.fullest, 1e-3), limit
            )
            return Cap(rate, SLOW_START_BURST / rate, 0.99 if self.learner.stated.has_cloud else 0.5)
        if limit >= STABLE_SHARE * site.service_rate:
            return None
        travel = BURST_ROUND_TRIPS * min(site.cloud_rtt_ms / 1000, LONGEST_ROUND_TRIP)
        return Cap(limit, BURST_REQUESTS / limit + travel)

    def _hops(self, plan: Routes | None, objective: Objective) -> dict[str, Link]:
        hops = {}
        for name, rtt_ms in self.learner.rtt_ms.items():
            if name in self.learner.stated.inbound_only:
                continue
            planned, measured = plan.forward.get(name, 0.0) if plan else 0.0, self.learner.loads[name].value
            markup = UNPLANNED_MARKUP * rtt_ms / 1000 if plan is not None and planned == 0 else 0.0
            if price := self.learner.stated.link_prices.get(name):
                markup += float(money_cost([price], objective)[0])
            hops[name] = Link(
                rtt_ms / 1000, rtt_ms / 1000 * (planned if measured is None else measured), markup
            )
        return hops

    def _model_has_moved(self) -> bool:
        model, priced = self.learner.server.model, self._priced
        if model is None or priced is None or model is priced:
            return model is not priced
        return (
            max(abs(model.base / priced.base - 1), abs(model.service_rate / priced.service_rate - 1))
            > URGENT_CHANGE
        )

    def _offer_trial(self, now: float) -> None:
        if self.stats is None:
            return
        learner, unknown = self.learner, self.learner.stated.unknown
        silences: dict[Destination, float] = dict.fromkeys(self.usable, math.inf)
        if Tier.LOCAL in silences and unknown & {"service_rate", "workers"}:
            silences[Tier.LOCAL] = LOCAL_SILENCE_SECONDS
        usual = (
            min(learner.base or math.inf, learner.cloud_ms / 1000)
            if self._serving
            else learner.cloud_ms / 1000
        )
        for destination in silences.keys() - {Tier.LOCAL}:
            round_trip = learner.distances[destination].round_trip
            stated = destination is Tier.CLOUD and "cloud_rtt_ms" not in unknown
            if round_trip is not None and round_trip < usual and not stated:
                silences[destination] = REMOTE_SILENCE_SECONDS
        self._trials.offer(self.outliers, silences, now)


def limits_of(demands: Sequence[Demand]) -> dict[str, ClassLimits]:
    """Thresholds lie between the backlog that turns others to the cloud and that which turns all away."""
    ranked = sorted({own.refusal_ms for own in demands if not own.cloud})
    limits = {}
    for own in (own for own in demands if not own.cloud):
        bursts = 1 + (TURN_AWAY_BURSTS - 1) * (ranked.index(own.refusal_ms) + 1) / (len(ranked) + 0.1)
        limits[own.name] = ClassLimits(own.refusal_ms / 1000, shed_threshold=bursts**2)
    return limits
