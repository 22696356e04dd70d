"""What sleep changes in what a node tells the planner. It changes nothing while energy has no weight."""

import time

from msgspec import structs

from fognode.config.stated import Stated
from fognode.energy.demand import DemandForecast
from fognode.energy.machine import SleepMachine
from fognode.energy.switching import hints_of, likely_wake, switch_of
from fognode.model.deadlines import LEAST_RATE, needs_a_server, never_idle
from fognode.model.demand import REFUSAL_MS
from fognode.model.profile import Profile
from fognode.routing.state import RoutingState
from protocol.messages import EnergyHints, Lease
from protocol.names import DEFAULT

LATENCY_SECONDS = 3.0  # that a wake loses to the plan that orders it, and to a short slow start


class Advice:
    def __init__(self) -> None:
        self.forecast = DemandForecast()
        self._wake_seconds = 0.0  # the longest among the servers that the site may use, its own included

    def count(self, work: float, seconds: float) -> None:
        if self._wake_seconds and seconds > 0:
            local_time = time.time() + time.localtime().tm_gmtoff
            self.forecast.add(work, seconds, local_time, self._wake_seconds + LATENCY_SECONDS)

    def advise(
        self,
        profile: Profile,
        state: RoutingState,
        lease: Lease | None,
        sleep: SleepMachine | None,
        now: float,
    ) -> tuple[Profile, EnergyHints | None]:
        site, is_weighed = profile.site, lease is not None and lease.objective.energy_weight > 0
        hints, self._wake_seconds = hints_of(site), lease.sleep.wake_seconds if lease and lease.sleep else 0.0
        if sleep is not None:
            dwell_seconds, cycle = sleep.pacing.dwell_seconds, state.own.power.cycle
            wake = likely_wake(site, dwell_seconds, cycle.wake_seconds, cycle.wake_j)
            hints = hints_of(site, wake.seconds, dwell_seconds)
            self._wake_seconds = max(self._wake_seconds, wake.seconds)
            profile = structs.replace(
                profile,
                site=structs.replace(site, max_load=0.0) if sleep.withheld else site,
                switch=switch_of(site, sleep, wake, now) if is_weighed else None,
            )
        if is_weighed:
            profile = self._with_forecast(profile, state.stated)
        return profile, hints

    def _with_forecast(self, profile: Profile, stated: Stated) -> Profile:
        """Users who have no cloud cannot wait for a wake, so a server is kept even while none come."""
        classes = [own.name for own in stated.demands if not own.cloud and own.refusal_ms == REFUSAL_MS]
        must_serve = frozenset(classes if stated.demands or stated.has_cloud else [DEFAULT])
        self.forecast.has_cloud = not must_serve and not any(map(needs_a_server, profile.demands))
        is_measured = "arrival_rate" in stated.unknown and len(stated.unknown_classes) == len(stated.demands)
        if is_measured and self._wake_seconds and self.forecast.rate is not None:
            profile = profile.expecting(self.forecast.rate)
        if not self.forecast.has_cloud:
            demands = tuple(never_idle(own, must_serve) for own in profile.demands)
            profile = profile.with_demands(demands, profile.target_rtt_ms)
            profile = profile.expecting(max(profile.site.arrival_rate, LEAST_RATE))
        return structs.replace(profile, must_serve=must_serve)
