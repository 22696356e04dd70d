"""What a node has learned, as /v1/model serves it. It is private to the site, like all of the node's API."""

from msgspec import Struct

from fognode.model.measurements import Destination, Tier
from fognode.routing.state import RoutingState, Sharing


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


class DestinationView(Struct, kw_only=True):
    state: str  # up, ejected, closed or down
    failure_share: float  # of this site's recent requests there
    time_ms: float | None = None  # the whole time in the cloud, or what a link adds
    probe_ms: float | None = None
    requests: int | None = None  # real ones that have been timed


class ModelView(Struct, kw_only=True):
    format: int = 1
    sharing: Sharing
    arrival_rate: float
    server: ServerView | None
    local: DestinationView | None
    cloud: DestinationView | None
    neighbours: dict[str, DestinationView]


DESTINATION_STATES = ("up", "ejected", "closed", "down")


def model_view(state: RoutingState, now: float) -> ModelView:
    known = state.stats.sent if state.stats else {}
    views = {
        destination: _destination(state, destination)
        for destination in known
        if destination in state.upstreams
    }
    return ModelView(
        sharing=state.sharing,
        arrival_rate=state.site.arrival_rate,
        server=_server(state, now) if state.site.service_rate else None,
        local=views.get(Tier.LOCAL),
        cloud=views.get(Tier.CLOUD),
        neighbours={name: view for name, view in views.items() if isinstance(name, str)},
    )


def _server(state: RoutingState, now: float) -> ServerView:
    site, sure = state.site, state.own.server.certainty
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
        warmth=state.warmth(now),
    )


def _destination(state: RoutingState, destination: Destination) -> DestinationView:
    stats = state.stats
    word = (
        "down"
        if stats is None or destination in stats.faults
        else "up"
        if destination in state.usable
        else "closed"
    )
    view = DestinationView(
        state="ejected" if word == "up" and destination in state.ejected else word,
        failure_share=state.upstreams[destination].health.share,
    )
    if destination is not Tier.LOCAL:
        distance = state.upstreams[destination].distance
        view.time_ms = state.rtt_ms.get(destination) if isinstance(destination, str) else state.cloud_ms
        view.probe_ms = None if distance.round_trip is None else 1000 * distance.round_trip
        view.requests = distance.requests
    return view
