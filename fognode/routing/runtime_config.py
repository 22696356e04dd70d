"""The rules by which a proxy places each request. Times are in seconds and rates are requests/s.

A plan's shares are right on average and wrong at most instants, so a proxy is given prices instead. Each
request goes where it costs least at that moment:

    this site    line(present)                               + cloud · pressure
    a neighbour  toll + its line(ours there + CROWD · others)  + cloud · its pressure
    the cloud    cloud

A neighbour's line, its pressure and how many requests it has are its *quote*. That comes back with each
response and health check. *Ours there* are the requests in flight to it, less those on the wire. *Others*
is a running mean of the rest of what it quotes.

Pressure holds a cap. Each request served adds 1 / cap to a debt that time pays off, and pressure is
(debt / burst)². At 1 the server is dearer than the cloud for everyone.

A class of traffic passes over the destinations that it is barred from. If the cloud is one, a refusal takes
its place at a cost of its own, so as queues grow the class that is cheapest to refuse is refused first. Such
a class would pay almost any price for pressure, so it is also kept off a server whose pressure has reached
its *endurance*. That is higher for a class that is dearer to refuse.
"""

from collections.abc import Sequence

from msgspec import Struct

from fognode.health.half_open import HalfOpen
from fognode.model.demand import Demand
from fognode.model.measurements import Destination
from fognode.routing.curves import Curve

REPORT_SECONDS = 0.5  # between the health checks that fetch a neighbour's quote
REPORT_MEMORY = 16  # quotes in the running mean of others' requests
CROWD = 1.3  # others choose a server when it looks free, just as this site does, so they are met more often

REFUSAL_BURSTS = 2  # at this debt, a neighbour's request is turned away if it can be tried elsewhere
MOST_BURSTS = 4  # debt beyond this is forgiven, so that a jump of the clock cannot shut a server for long

EJECTED_SECONDS = 1e5  # added to an ejected destination's cost. It is still used if nothing else is up


class Link(Struct, frozen=True):
    """A link that requests may cross."""

    rtt: float
    on_wire: float = 0.0  # how many of this site's requests are crossing it, on average
    markup: float = 0.0  # the toll is `rtt` plus this


class Cap(Struct, frozen=True):
    rate: float
    burst: float  # the seconds of debt at which pressure is 1
    most_pressure: float = MOST_BURSTS**2  # under 1, the cap steers work away and never refuses it


class Capacity(Struct, frozen=True, kw_only=True):
    """A server as its neighbours are told of it, for their forecasts. What is not known is 0."""

    seconds: float = 0.0  # of a request that has it to itself
    workers: int = 0
    batch_gain: float = 1.0
    load: float = 0.0  # under the plan
    cap: float = 0.0


class ClassLimits(Struct, frozen=True):
    """When one class is refused. The links that it may cross are fixed, and so are part of the wiring."""

    refusal: float | None  # what that costs, or None if it may go to the cloud
    endurance: float = MOST_BURSTS**2 + 1


def limits_of(demands: Sequence[Demand]) -> dict[str, ClassLimits]:
    """Endurances lie between the debt that turns others to the cloud and that which turns all away."""
    ranked = sorted({own.refusal_ms for own in demands if not own.cloud})
    limits = {}
    for own in demands:
        limits[own.name] = ClassLimits(None)
        if not own.cloud:
            bursts = 1 + (REFUSAL_BURSTS - 1) * (ranked.index(own.refusal_ms) + 1) / (len(ranked) + 0.1)
            limits[own.name] = ClassLimits(own.refusal_ms / 1000, bursts**2)
    return limits


class RuntimeConfig(Struct, frozen=True, kw_only=True):
    """All that a proxy needs to route by."""

    line: Curve | None  # None shuts this site's server
    observing: bool = False  # all of the site's own requests go to its server, and no neighbour's
    drained: bool = False  # a shut server is otherwise still used when all else is down
    capacity: Capacity | None = None
    cap: Cap | None = None
    cloud: float  # with no cloud, the cost above which a request is refused
    uploaded: float = 0.0  # the share of the slow uploads at this site's server that count as being there
    cloud_keeps_connections: bool = False  # while they are idle, for a minute or more
    hops: dict[str, Link] = {}
    classes: dict[str, ClassLimits] = {}
    ejected: frozenset[Destination] = frozenset()
    trial: HalfOpen | None = None
    sampled_here: float = 1.0  # the share of requests to report, of those that this site serves
    sampled_away: float = 1.0  # and of the rest
