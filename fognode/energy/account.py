"""What a server's draw adds to the account: the energy used, and what it would have been otherwise."""

from collections.abc import Mapping

from msgspec import structs

from fognode.config.stated import POWER_FIGURES
from fognode.control.routes import Routes
from fognode.model.draw import Draw
from fognode.model.measurements import Stats, Tier
from fognode.model.power import may_sleep
from fognode.model.site import Site
from fognode.routing.curves import economy_of
from fognode.routing.state import RoutingState
from protocol.energy.usage import Usage


def usage_of(draw: Draw, state: RoutingState, is_asleep: bool, displaced: float) -> Usage:
    """`displaced` requests went to the cloud only because of sleep or the energy weight."""
    site, plan = _on_footing_of(draw, state), state.plan if state.is_observing else None
    if draw.joules is None:  # as at a site with no server, whose neighbours' saving they must still come off
        return Usage(cloud_joules=site.cloud_j * displaced)
    idle_w, request_j = site.static_w, site.dynamic_j
    # With no figure for the idle draw, no saving is claimed.
    awake = idle_w * draw.seconds + request_j * draw.served if is_asleep and idle_w else draw.joules
    return Usage(
        seconds=draw.seconds,
        joules=draw.joules,
        always_on_joules=awake + request_j * displaced,
        cloud_joules=site.cloud_j * displaced,
        estimated_seconds=0.0 if draw.is_measured else draw.seconds,
        estimated_joules=0.0 if draw.is_measured else draw.joules,
        asleep_seconds=draw.seconds * is_asleep,
        wakes=float(draw.woke),
        observed_seconds=draw.seconds if plan else 0.0,
        would_save_joules=draw.seconds * _would_save_w(site, plan) if plan else 0.0,
    )


def _on_footing_of(draw: Draw, state: RoutingState) -> Site:
    """A meter does not see `pue`, nor do figures that were learned from it. An estimate from others does."""
    site, learned = state.site, state.stated.unknown_power
    scaled = () if draw.is_measured else (key for key in POWER_FIGURES if key not in learned)
    return structs.replace(site, **{key: site.pue * getattr(site, key) for key in scaled})


def _would_save_w(site: Site, plan: Routes) -> float:
    """By following the plan, in place of serving all of its own users. A site that takes on work loses."""
    load = plan.local + sum(plan.inflow.values())
    resting_w = site.static_w - site.sleep_w if may_sleep(site) and load == 0 else 0.0
    moved = plan.arrival_rate - plan.refused - load
    return resting_w + site.dynamic_j * moved - site.cloud_j * plan.cloud


class Displacement:
    """How many of a site's requests went to the cloud only because of sleep or the energy weight.

    Some go there in any case. So they count only as far as there would have been room for them: at the
    servers in reach that sleep, and at the site's own if the weight makes that dearer than the cloud.
    """

    def __init__(self) -> None:
        self._stats: Stats | None = None
        self._rates: Mapping[str, float] = {}  # what each neighbour could usefully take, when last open

    def count(self, draw: Draw, state: RoutingState, is_asleep: bool) -> float:
        last, self._stats = self._stats, state.stats
        if not state.stated.addresses:  # with no proxy, the plan is taken to be followed
            sent = state.plan.cloud * draw.seconds if state.plan else 0.0
        else:
            new = state.stats.since(last) if state.stats and last else None
            sent = new.sent.get(Tier.CLOUD, 0) if new else 0
        neighbours = self._sleeping_neighbours(state)
        if not sent or state.is_observing:
            return 0.0
        site, weight = state.site, state.objective.energy_weight
        is_shunned = weight > 0 and site.pue * site.dynamic_j > site.cloud_j and not state.is_drained
        room = draw.seconds * neighbours if weight > 0 else 0.0
        if is_asleep or is_shunned:
            fullest = economy_of(site, structs.replace(state.objective, energy_weight=0.0)).fullest
            room += max(draw.seconds * fullest - draw.served, 0.0)
        return min(sent, room)

    def _sleeping_neighbours(self, state: RoutingState) -> float:
        """The requests/s that they could take. One that sleeps passes its health check, and is closed."""
        if (stats := state.stats) is None:
            return 0.0
        rates, cloud_ms = {}, state.cloud_ms
        for name, rtt_ms in state.rtt_ms.items():
            rates[name] = self._rates.get(name, 0.0)
            if (told := stats.capacities.get(name)) is not None and told.seconds:
                is_quicker = rtt_ms + 1000 * told.seconds < cloud_ms
                rates[name] = (told.cap or told.size / told.seconds) if is_quicker else 0.0
        self._rates = rates
        closed = rates.keys() - stats.up - stats.faults.keys() - state.stated.inbound_only
        return sum(rates[name] for name in closed)
