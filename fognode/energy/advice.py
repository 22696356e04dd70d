"""What sleep changes in what a node tells the planner. It changes nothing where no server in reach sleeps."""

import time

from msgspec import structs

from fognode.config.stated import Stated
from fognode.energy.demand import DemandForecast
from fognode.energy.machine import SleepMachine
from fognode.energy.switching import Wake, switch_of
from fognode.model.deadlines import LEAST_RATE, needs_a_server
from fognode.model.demand import REFUSAL_MS
from fognode.model.profile import Profile
from fognode.routing.state import SLOW_START_SECONDS
from protocol.names import DEFAULT

# From a count to a server's help, beside the wake: a plan, and the half of a slow start that is lost.
LATENCY_SECONDS = SLOW_START_SECONDS / 2


class Advice:
    """Set `wake_seconds` to the longest among the servers that the site may use, its own included."""

    def __init__(self) -> None:
        self.forecast, self.wake_seconds = DemandForecast(), 0.0

    def count(self, work: float, seconds: float) -> None:
        if self.wake_seconds and seconds > 0:
            local_time = time.time() + time.localtime().tm_gmtoff
            self.forecast.add(work, seconds, local_time, self.wake_seconds + LATENCY_SECONDS)

    def with_demand(self, profile: Profile, stated: Stated) -> Profile:
        """Users who have no cloud cannot wait for a wake, so a server is kept even while none come."""
        if not self.wake_seconds:
            return profile
        classes = [own.name for own in stated.demands if not own.cloud and own.refusal_ms == REFUSAL_MS]
        must_serve = frozenset(classes if stated.demands or stated.has_cloud else [DEFAULT])
        self.forecast.has_cloud = not must_serve and not any(map(needs_a_server, profile.demands))
        is_measured = "arrival_rate" in stated.unknown and len(stated.unknown_classes) == len(stated.demands)
        if is_measured and self.forecast.rate is not None:
            profile = profile.expecting(max(self.forecast.rate, LEAST_RATE * (not self.forecast.has_cloud)))
        return structs.replace(profile, must_serve=must_serve)


def with_sleep(profile: Profile, machine: SleepMachine, wake: Wake, is_weighed: bool, now: float) -> Profile:
    site = structs.replace(profile.site, max_load=0.0) if machine.withheld else profile.site
    return structs.replace(
        profile, site=site, switch=switch_of(site, machine, wake, now) if is_weighed else None
    )
