"""A plan as queue-aware rules. Times are in seconds and rates are requests/s.

A plan's shares are right on average and wrong at most instants, so a proxy is given prices instead.
Each request goes where it costs least at that moment, among the destinations that the plan uses:

    this site    base + step · max(present − (workers − 1), 0)  +  cloud · pressure
    a neighbour  rtt + base + crowd + step · max(in flight − flow · (rtt + held), 0)  +  cloud · pressure
    the cloud    cloud

In an M/M/1 queue at its planned load x, a request that finds n others costs (n + 1) / (μ − x), its own
wait and what it adds to later ones. `base` and `step` are that line. A neighbour's line and pressure
come back in a header of each response, its *quote*; requests that the plan expects to be on the wire
or with a worker are not counted as its queue. `crowd` is for those of other sites, which the sender
cannot see, and is quoted as part of the base. A quoted pressure fades, as the debt behind it is being paid.

Pressure holds the cap. Each request served adds 1 / cap to a debt that time pays off, and pressure is
(debt / burst)². At 1 the server is dearer than the cloud for everyone.
"""

from collections.abc import Collection, Mapping

import numpy as np
from msgspec import Struct

from fognode.curve import Curve
from fognode.routes import Routes
from fognode.servers import cloud_cost
from fognode.site import Site
from fognode.standing import Standing
from protocol.rounds import Objective

# The line above assumes that later requests ignore the queue. They avoid a long one, so it drains sooner.
# The mean response is flat, to about 2%, for shares from 0.8 to 1.
STEP_SHARE = 0.85

# The requests of other sites avoid a queue too, so this share of those that the plan expects is there.
CROWD_SHARE = 0.5

# A server may run ahead of its cap by this many requests, and by what arrives while its quotes travel.
BURST_REQUESTS = 24
BURST_ROUND_TRIPS = 2
LONGEST_ROUND_TRIP = 1.0

REFUSAL_BURSTS = 2  # at this debt, a neighbour's request is turned away if it can be tried elsewhere
MOST_BURSTS = 4  # debt beyond this is forgiven, so that a jump of the clock cannot shut a server for long
FADE_TIME = 4  # seconds in which a quoted pressure loses a second of its cost

# A quote is good for this many cloud round trips. After that one request at a time fetches another.
MEMORY_ROUND_TRIPS = 20
LONGEST_MEMORY = 60.0

# A plan made before the service slowed may load it to a standstill. No line is drawn steeper than
# that of a server whose marginal cost is this many times the cloud's.
STEEPEST_CLOUDS = 4


class Line(Struct, frozen=True):
    """What a server's queue costs."""

    base: float  # of a request that finds a worker free
    step: float  # for each request that waits ahead of it
    held: float  # the part of the response time that is no sign of a queue; 0 with one worker


class Hop(Struct, frozen=True):
    """A link that the plan uses."""

    rtt: float
    flow: float


class Rules(Struct, frozen=True, kw_only=True):
    """All that a proxy needs to route by. A `cap` of 0 shuts this site's server."""

    line: Line
    workers: int
    cap: float
    burst: float
    cloud: float
    memory: float
    hops: dict[str, Hop]
    crowd: float = 0.0
    revisit: bool = False  # give the server a request whenever it has had none for `memory`, to measure it


def rules_for(site: Site, routes: Routes, rtt_ms: Mapping[str, float], objective: Objective) -> Rules:
    """The rules of a site, from what that site alone knows. `rtt_ms` is of its links, by neighbour."""
    curve, cloud = Curve.of([site], objective), cloud_cost([site], objective)
    planned = routes.local + sum(routes.inflow.values())
    resting = planned == 0 and (curve.opening[0] > 0 or curve.floor[0] > 0)
    cap = 0.0 if resting else float(curve.cap[0])
    round_trip = site.cloud_rtt_ms / 1000
    load = min(planned, float(curve.load_at(STEEPEST_CLOUDS * cloud)[0]))
    line = _line(curve, load) if cap else Line(0.0, 0.0, 0.0)
    others = max(load - _typical(routes.inflow.values()), 0.0)
    return Rules(
        line=line,
        crowd=CROWD_SHARE * others * line.step**2 / STEP_SHARE,
        workers=site.workers,
        cap=cap,
        burst=BURST_REQUESTS / (cap or 1) + BURST_ROUND_TRIPS * min(round_trip, LONGEST_ROUND_TRIP),
        cloud=float(cloud[0]),
        memory=min(MEMORY_ROUND_TRIPS * float(cloud[0]), LONGEST_MEMORY),
        hops={
            name: Hop(rtt_ms[name] / 1000, flow)
            for name, flow in routes.forward.items()
            if flow > 0 and name in rtt_ms
        },
    )


def rules_alone(site: Site) -> Rules:
    """The rules of a site that has no plan yet."""
    standing = Standing(site, Objective())
    routes = Routes(
        mode="stand_alone",
        version=0,
        arrival_rate=site.arrival_rate,
        local=standing.load,
        forward={},
        cloud=site.arrival_rate - standing.load,
        inflow={},
        price_ms=1000 * standing.price,
    )
    return rules_for(site, routes, {}, standing.objective)


def _typical(flows: Collection[float]) -> float:
    """The flow that a request from a neighbour belongs to, on average."""
    return sum(flow * flow for flow in flows) / (sum(flows) or 1)


def _line(curve: Curve, load: float) -> Line:
    queues = curve.queues
    service_rate = float(queues.service_rate[0])
    load = max(load, 1e-9 * service_rate)
    response, drain = float(queues.backlog(np.array([load]))[0]) / load, 1 / (service_rate - load)
    held, step = max(response - drain, 0.0), STEP_SHARE * drain
    return Line(held + step + float(curve.per_request[0]), step, held)
