"""What a node has learned, as /v1/model and /metrics serve it. It is private to the site."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct
from prometheus_client.core import GaugeMetricFamily, Metric

from fognode.model.measurements import Destination, Tier
from fognode.routing.state import SHARING_MODES, RoutingState, Sharing
from protocol.runtime.metrics import labelled


class KindView(Struct, kw_only=True):
    kind: str
    share: float  # of the server's requests. A poll has none
    service_ms: float  # with a body of its usual size
    ms_per_kb: float  # of its body
    skips_queue: bool


class ServerView(Struct, kw_only=True):
    """The values in use, whether learned or stated. The fields that say how sure they are may be null."""

    workers: int
    batch_gain: float
    service_ms: float  # of a request that has the server to itself
    service_rate: float
    fast_share: float  # of the requests, that are answered ahead of the queue
    stated: list[str]  # those of the keys that node.toml gives
    requests: int  # that it has learned from
    service_ms_error: float | None  # one standard error
    service_rate_low: float | None  # with the next, a 90% range
    service_rate_high: float | None  # null until the server has been seen to fill
    warmth: float  # under 1 during a slow start
    most_at_once: int | None  # the requests with which it turns down one more. Null unless it has
    kinds: list[KindView]
    cache_saves_ms_per_kb: float | None  # of a prompt that it has read before. Null until that is known


class DestinationView(Struct, kw_only=True):
    state: str  # up, ejected, closed or down
    failure_share: float  # of this site's recent requests there
    time_ms: float | None = None  # the whole time in the cloud, or what a link adds
    probe_ms: float | None = None
    requests: int | None = None  # real ones that have been timed
    turns_down: dict[str, int] = {}  # the kinds that it is barred from, with the status that it gave


class FigureView(Struct, kw_only=True):
    value: float | None  # null until it is known
    error: float | None  # one standard error, of one that is learned
    source: Literal["stated", "learned", "guess", "unknown"]


class PowerView(Struct, kw_only=True):
    """The latest figures. The planner's follow them when they really change."""

    meter: str | None  # with no password
    fault: str | None  # of the meter
    watts: float | None
    static_w: FigureView
    dynamic_j: FigureView
    sleep_w: FigureView
    seconds: int  # of readings that the fit rests on
    wake_seconds: float | None
    wake_j: float | None  # of a stop and a wake together, above the sleeping draw


class ModelView(Struct, kw_only=True):
    format: int = 1
    sharing: Sharing
    arrival_rate: float
    server: ServerView | None
    local: DestinationView | None
    cloud: DestinationView | None
    neighbours: dict[str, DestinationView]
    uplink_bytes_per_second: float | None  # null while no limit shows
    power: PowerView | None = None  # null with no meter, no figures and no wake


DESTINATION_STATES = ("up", "ejected", "closed", "down")


def model_view(state: RoutingState, now: float) -> ModelView:
    views = {to: _destination(state, to) for to in state.upstreams if state.stats and to in state.stats.sent}
    return ModelView(
        sharing=state.sharing,
        arrival_rate=state.site.arrival_rate,
        server=_server(state, now) if state.site.service_rate else None,
        local=views.get(Tier.LOCAL),
        cloud=views.get(Tier.CLOUD),
        neighbours={name: view for name, view in views.items() if isinstance(name, str)},
        uplink_bytes_per_second=1 / state.bandwidth.uplink if state.bandwidth.uplink else None,
        power=_power(state),
    )


def _power(state: RoutingState) -> PowerView | None:
    model, site = state.own.power, state.stated.site
    figures, line, cycle = model.figures, model.line, model.cycle
    if not (model.meter or site.static_w or site.dynamic_j or cycle.wake_seconds):
        return None

    def figure(key: str, error: float | None) -> FigureView:
        value = getattr(figures, key)
        if key not in state.stated.unknown_power:
            return FigureView(value=value, error=None, source="stated")
        if value is None:
            return FigureView(value=None, error=None, source="unknown")
        return FigureView(value=value, error=error, source="guess" if error is None else "learned")

    return PowerView(
        meter=model.meter,
        fault=model.fault,
        watts=model.watts,
        static_w=figure("static_w", line.static_error if line else None),
        dynamic_j=figure("dynamic_j", line.dynamic_error if line else None),
        sleep_w=figure("sleep_w", None if cycle.sleep_w is None else cycle.sleep_error),
        seconds=round(model.curve.fit.seconds),
        wake_seconds=cycle.wake_seconds,
        wake_j=cycle.wake_j,
    )


def _server(state: RoutingState, now: float) -> ServerView:
    site, sure, ms = state.site, state.own.server.certainty, 1000 * state.own.base
    shares, rereading = state.own.kinds.shares(), state.own.prompts.per_byte
    return ServerView(
        workers=site.workers,
        batch_gain=site.batch_gain,
        service_ms=1000 * state.own.base,
        service_rate=site.service_rate,
        fast_share=state.own.server.fast_share,
        stated=[key for key in ("workers", "batch_gain", "service_rate") if key not in state.stated.unknown],
        requests=sure.requests if sure else 0,
        service_ms_error=1000 * state.own.base * sure.base_error if sure else None,
        service_rate_low=sure.least_rate if sure else None,
        service_rate_high=sure.most_rate if sure else None,
        warmth=state.slow_start.warmth(now),
        most_at_once=state.own.limit.limit,
        kinds=[
            KindView(
                kind=str(kind),
                share=shares.get(kind, 0.0),
                service_ms=ms * work.of(work.usual_bytes),
                ms_per_kb=1000 * ms * work.per_byte,
                skips_queue=work.skips_queue,
            )
            for kind, work in state.own.listed.items()
        ],
        cache_saves_ms_per_kb=rereading and 1e6 * rereading,
    )


def _destination(state: RoutingState, destination: Destination) -> DestinationView:
    upstream, word = state.upstreams[destination], "closed"
    if state.stats is None or destination in state.stats.faults:
        word = "down"
    elif destination in state.usable:
        word = "ejected" if upstream.health.ejection else "up"
    view = DestinationView(state=word, failure_share=upstream.health.share)
    view.turns_down = {
        str(kind): status for (to, kind), status in state.denials.barred.items() if to == destination
    }
    if destination is not Tier.LOCAL:
        distance = upstream.distance
        view.time_ms = state.rtt_ms.get(destination) if isinstance(destination, str) else state.cloud_ms
        view.probe_ms = None if distance.round_trip is None else 1000 * distance.round_trip
        view.requests = distance.requests
    return view


def model_metrics(model: ModelView) -> Iterator[Metric]:
    """A value that is not known yet has no series."""
    modes = {mode: mode == model.sharing for mode in SHARING_MODES}
    yield labelled(
        GaugeMetricFamily, "fogward_site_sharing", "1 for how work is being shared.", ["mode"], modes
    )
    if (server := model.server) is not None:
        error_ms = server.service_ms_error
        for name, description, value in (
            ("workers", "How many requests the server works on at once.", server.workers),
            ("batch_gain", "How many times more it finishes in full batches.", server.batch_gain),
            ("fast_share", "The share of requests that it answers ahead of its queue.", server.fast_share),
            ("service_seconds", "The time of a request that has it to itself.", server.service_ms / 1000),
            ("service_error_seconds", "The standard error of that time.", error_ms and error_ms / 1000),
            ("service_rate", "Requests per second that it finishes when full.", server.service_rate),
            ("service_rate_low", "The low end of a 90% range for that rate.", server.service_rate_low),
            ("service_rate_high", "The high end, once the server has been full.", server.service_rate_high),
            ("warmth_ratio", "The share of its usual load that a slow start allows.", server.warmth),
        ):
            if value is not None:
                yield GaugeMetricFamily(f"fogward_site_{name}", description, value)
    if model.power is not None:
        yield from _power_metrics(model.power)
    if (speed := model.uplink_bytes_per_second) is not None:
        yield GaugeMetricFamily(
            "fogward_site_uplink_bytes_per_second", "How fast bodies leave the site.", speed
        )
    views = {("local", "local"): model.local, ("cloud", "cloud"): model.cloud}
    views |= {("neighbour", name): view for name, view in model.neighbours.items()}
    known = {key: view for key, view in views.items() if view is not None}
    labels = ["kind", "destination"]
    states = {
        (*key, state): state == view.state for key, view in known.items() for state in DESTINATION_STATES
    }
    meaning = "1 for the state that a destination is in."
    yield labelled(GaugeMetricFamily, "fogward_site_destination_state", meaning, [*labels, "state"], states)
    barred = {key: len(view.turns_down) for key, view in known.items()}
    meaning = "How many kinds of request a destination turns down, while others serve them."
    yield labelled(GaugeMetricFamily, "fogward_site_destination_turned_down_kinds", meaning, labels, barred)
    times = {key: view.time_ms / 1000 for key, view in known.items() if view.time_ms is not None}
    meaning = "The time of a request in the cloud, or the time that a link adds."
    yield labelled(GaugeMetricFamily, "fogward_site_destination_seconds", meaning, labels, times)


def _power_metrics(power: PowerView) -> Iterator[Metric]:
    idle, request, asleep = power.static_w, power.dynamic_j, power.sleep_w
    for name, description, value in (
        ("meter_failing", "1 while the power meter is not believed.", power.meter and bool(power.fault)),
        ("idle_watts", "What the server draws with no work.", idle.value),
        ("idle_error_watts", "The standard error of the idle draw.", idle.error),
        ("request_joules", "What a usual request adds.", request.value),
        ("request_error_joules", "The standard error of a request's energy.", request.error),
        ("sleep_watts", "What the server draws asleep.", None if asleep.source == "guess" else asleep.value),
        ("wake_seconds", "The time that a wake takes.", power.wake_seconds),
        ("wake_joules", "What a stop and a wake draw, above the sleeping draw.", power.wake_j),
    ):
        if value is not None:
            yield GaugeMetricFamily(f"fogward_site_{name}", description, float(value))
