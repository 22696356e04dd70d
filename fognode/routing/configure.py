"""A proxy's runtime configuration, as a pure function of the routing state."""

import math
from collections.abc import Mapping

from msgspec import structs

from fognode.estimation.margins import Key
from fognode.model.capacity import Capacity, Curve, Margin
from fognode.model.cost import money_cost
from fognode.model.demand import REFUSAL_MS, Demand, class_nodes
from fognode.model.kinds import Mix
from fognode.model.limits import STABLE_SHARE
from fognode.model.measurements import Tier
from fognode.model.site import Site
from fognode.model.standalone import cloud_cost
from fognode.routing.curves import Economy, curve_at, economy_of
from fognode.routing.inputs import LONGEST_SECONDS
from fognode.routing.policy import TURN_AWAY_BURSTS
from fognode.routing.runtime_config import Cap, ClassLimits, Link, Patience, Room, RuntimeConfig
from fognode.routing.slow_start import SLOW_START_SHARE
from fognode.routing.state import RoutingState

FIRST_QUEUE = 4  # requests. With no such limit, the p99 of a cold start's first seconds is 5% longer
MOST_CAUTION = 0.1  # seconds. It outweighs a link, so a burst of an unknown kind spreads over the neighbours

# A server may run ahead of its cap by this many requests: twice as many gain 1 to 2%, and let 14% more past
# the cap in a flood. It may also by what arrives while its load reports travel, which gains 3% near a cap.
BURST_REQUESTS = 24
BURST_ROUND_TRIPS, LONGEST_ROUND_TRIP = 2, 1.0
SLOW_START_BURST = 3  # requests

# A server is left twice what it works on at once, so that a larger size can show, and this long a queue.
OWN_QUEUE_SECONDS = 0.25
HOP_SECONDS = 0.002  # from the waiting room to the server, in which no worker should stand idle
LONGER = 2  # times the shortest deadline, from which a class's requests wait for those of that one

_WAIT_ALONE = Margin(
    own=0.0, sure_own=0.0, reading=0.0
)  # with no node to correct it, no other estimate may refuse


def unattended_config(state: RoutingState) -> RuntimeConfig:
    """One that stays right with no node: it is steady, and nothing in it waits to be lifted."""
    site = state.planned_site
    economy = economy_of(site, state.objective)
    is_open = not state.is_drained and bool(economy.curve.cap[0] > 0)
    return structs.replace(
        _learned(state),
        cost=curve_at(economy, site.arrival_rate) if is_open else None,
        cap=_cap(site, economy) if is_open and not state.is_observing else None,
        capacity=structs.replace(state.capacity, margin=_WAIT_ALONE) if is_open else None,
        room=_room(state, state.own.limit.limit),
        cloud=economy.cloud,
        cloud_time=site.cloud_rtt_ms / 1000,
        cloud_margin=_WAIT_ALONE,
        links={
            name: structs.replace(
                own, on_wire=0.0, capacity=structs.replace(own.capacity, margin=_WAIT_ALONE)
            )
            for name, own in _links(state, state.planned_rtt_ms).items()
        },
        classes=_class_limits(state, site),
        observing=state.is_observing,
        drained=state.is_drained,
        shunned={(to, kind.key): True for to, kind in state.denials.barred},
        sampled_here=0.0,
        sampled_away=0.0,
    )


def runtime_config(state: RoutingState, now: float) -> RuntimeConfig:
    site, is_open, routes = state.site, state.is_open, not state.is_observing
    economy, measured = economy_of(site, state.objective), state.upstreams[Tier.LOCAL].load.value
    cap, is_learning = _cap(site, economy), "service_rate" in state.stated.unknown
    # A site that observes has a curve only for forecasts, which are of the load that routing would leave it.
    load = measured if routes and measured is not None else state.planned_load
    return structs.replace(
        _learned(state),
        cost=_cost(state, economy, load) if is_open else None,
        capacity=_capacity(state, cap) if is_open and not state.is_down else None,
        cap=(_slow_start(state, economy, now) or cap) if is_open and routes else None,
        room=_room(state, state.own.limit.allowed),
        cloud=economy.cloud,
        cloud_time=site.cloud_rtt_ms / 1000,
        cloud_margin=state.cloud_margin,
        mix=_with_margins(state),
        caution=min(economy.cloud / FIRST_QUEUE, MOST_CAUTION) * is_learning,
        fullest=state.own.server.peak + 1 if is_learning else None,
        shunned=state.denials.shunned(now),
        links=_links(state, state.rtt_ms),
        classes=_class_limits(state, site),
        ejected=state.ejected,
        half_open=state.half_open.current if routes else None,
        observing=state.is_observing,
        drained=state.is_drained,
        uploaded=state.own.uploads.uploaded_share,
        cloud_keeps_connections=state.upstreams[Tier.CLOUD].keeps_connections,
        mean_work=2.0 ** round(math.log2(max(state.users_work, 1e-9))),  # so that the map changes seldom
        sampled_here=state.sampling[0].share,
        sampled_away=state.sampling[1].share,
    )


def _learned(state: RoutingState) -> RuntimeConfig:
    """What is known of kinds of request, prompts and bandwidth, and the rest that holds with no node too."""
    exchange, bandwidth = state.exchange, state.bandwidth
    leaving = sum(own.load.value or 0.0 for to, own in state.upstreams.items() if to is not Tier.LOCAL)
    return RuntimeConfig(
        cost=None,
        cloud=0.0,
        cloud_work=state.cloud_work,
        cloud_rereading=exchange.rereading_at(state.cloud_work),
        cloud_byte_seconds=bandwidth.beyond.get(Tier.CLOUD, 0.0),
        uplink_byte_seconds=bandwidth.uplink,
        departures=leaving if bandwidth.uplink else 0.0,
        mix=exchange.mix,
        own_mix=structs.replace(state.own.mix, rereading=None) if state.stated.is_sealed else state.own.mix,
        is_sealed=state.stated.is_sealed,
        reads_prompts=bool(exchange.mix.rereading),
        keeps_sessions=state.keeps_sessions,
    )


def _cost(state: RoutingState, economy: Economy, load: float) -> Curve:
    """A server of which nothing is known is given only a few requests at once."""
    curve, server = curve_at(economy, load), state.own.server
    if "service_rate" not in state.stated.unknown:
        return curve
    if server.model is None:
        least = economy.cloud / FIRST_QUEUE if state.stated.has_cloud else MOST_CAUTION
        return structs.replace(curve, step=max(curve.step, least, state.exchange.seconds))
    return structs.replace(curve, free=curve.free + server.wants_a_test)


def _capacity(state: RoutingState, cap: Cap | None) -> Capacity:
    return structs.replace(state.capacity, load=state.planned_load, cap=cap.rate if cap else 0.0)


def _with_margins(state: RoutingState) -> Mix:
    """Each kind's are given beside those of all kinds, so that they serve for other destinations too."""
    mix, margins = state.exchange.mix, state.upstreams[Tier.LOCAL].margins
    kinds, usual = dict(mix.kinds), margins.margin or Margin()

    def relative(key: Key) -> tuple[float, float]:
        likely, sure = margins.of(key)
        return likely / usual.own, sure / usual.sure_own

    for key in kinds:
        kinds[key] = structs.replace(
            kinds[key], margins=relative((key, False)), stream_margins=relative((key, True))
        )
    return structs.replace(mix, kinds=kinds)


def _room(state: RoutingState, limit: int | None) -> Room | None:
    capacity = state.capacity
    if limit is not None:
        return Room(limit, 0, state.own.limit.limit)
    if not capacity.seconds:
        return None
    step, at_once = capacity.time.step, math.ceil(capacity.size)
    size = 2 * at_once + math.ceil(OWN_QUEUE_SECONDS / step)
    if _urgent_seconds(state) is None:
        return Room(size, size)
    # The server's own queue is left to urgent requests. Giving the others half loses half a point in time.
    return Room(at_once + math.floor(HOP_SECONDS / step) + state.own.server.wants_a_test, at_once)


def _urgent_seconds(state: RoutingState) -> float | None:
    """The shortest deadline in use, if it can be met and some class can wait much longer."""
    demands, least_ms = state.own.demands, 1000 * state.capacity.seconds * state.capacity.margin.own
    stated = (own.deadline_ms for own in demands if own.deadline_ms and own.arrival_rate)
    if (ms := min((each for each in stated if each > least_ms), default=None)) is None:
        return None
    return ms / 1000 if any(_can_wait(own, ms / 1000) for own in demands if own.arrival_rate) else None


def _can_wait(demand: Demand, urgent_seconds: float) -> bool:
    return (demand.deadline_ms or math.inf) / 1000 >= LONGER * urgent_seconds


def _cap(site: Site, economy: Economy) -> Cap | None:
    """Only a stated limit is held as a cap. The cost curve keeps a server under its own rate."""
    limit = float(economy.curve.cap[0])
    if not 0 < limit < STABLE_SHARE * site.service_rate:
        return None
    travel = BURST_ROUND_TRIPS * min(site.cloud_rtt_ms / 1000, LONGEST_ROUND_TRIP)
    return Cap(limit, BURST_REQUESTS / limit + travel)


def _slow_start(state: RoutingState, economy: Economy, now: float) -> Cap | None:
    if (warmth := state.slow_start.warmth(now)) >= 1:
        return None
    usual = max(state.planned_load, state.own.latest.arrival_rate, SLOW_START_SHARE * economy.fullest, 1e-3)
    rate = warmth * min(usual, float(economy.curve.cap[0]))
    return Cap(rate, SLOW_START_BURST / rate, 0.99 if state.stated.has_cloud else 0.5)


def _links(state: RoutingState, rtt_ms: Mapping[str, float]) -> dict[str, Link]:
    """By Little's law, rtt × rate requests are on the wire. Quick servers gain 1 to 4% by it."""
    prices, links = state.stated.link_prices, {}
    costs = dict(zip(prices, money_cost([*prices.values()], state.objective).tolist(), strict=True))
    for name in rtt_ms.keys() - state.stated.inbound_only:
        rtt, upstream = rtt_ms[name] / 1000, state.upstreams[name]
        links[name] = Link(
            rtt,
            rtt * (upstream.load.value or 0.0),
            costs.get(name, 0.0),
            upstream.capacity or Capacity(),
            state.exchange.mixes.get(name, Mix()),
            state.exchange.rates.get(name, 1.0),
            state.bandwidth.beyond.get(name, 0.0),
        )
    return links


def _class_limits(state: RoutingState, site: Site) -> dict[str, ClassLimits]:
    """Thresholds lie between the backlog that turns others to the cloud and that which turns all away."""
    demands, limits, urgent = state.own.demands, {}, _urgent_seconds(state)
    nodes, ranked = class_nodes(site, demands), sorted({own.refusal_ms for own in demands if not own.cloud})
    costs = cloud_cost(nodes, state.objective).tolist() if demands else []
    for own, stated, node, cost in zip(demands, state.stated.demands, nodes, costs, strict=False):
        rank = math.inf if own.cloud else (ranked.index(own.refusal_ms) + 1) / (len(ranked) + 0.1)
        if own.deadline_ms and not own.cloud and stated.refusal_ms == REFUSAL_MS:
            cost = LONGEST_SECONDS  # its deadline alone refuses it
        patience = Patience.ALWAYS if urgent and _can_wait(own, urgent) else Patience.NEVER
        limits[own.name] = ClassLimits(
            cost,
            node.cloud_rtt_ms / 1000,
            (1 + (TURN_AWAY_BURSTS - 1) * rank) ** 2,
            patience if urgent else Patience.USUAL,
        )
    return limits
