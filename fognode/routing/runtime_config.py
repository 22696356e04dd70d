"""What a node gives its proxy to route by, with no reload. Times and costs are seconds, and rates requests/s.

A *time* is how long a request is predicted to take. A *cost* adds what that leaves out: the delay to other
requests, energy and money. Requests go by cost.
"""

from enum import IntEnum
from typing import final

from msgspec import Struct

from fognode.health.half_open import HalfOpen
from fognode.model.capacity import Capacity, Curve, Margin
from fognode.model.kinds import Mix
from fognode.model.measurements import Destination

REPORT_SECONDS = 0.5  # between the health checks that fetch a neighbour's load report


class Link(Struct, frozen=True):
    """A link that requests may cross."""

    rtt: float
    on_wire: float = 0.0  # how many of this site's requests are crossing it, on average
    price: float = 0.0  # as a cost
    capacity: Capacity = Capacity()  # of the server at its end
    mix: Mix = Mix()  # likewise
    exchange: float = 1.0  # how many of that server's usual requests one of this site's is
    byte_seconds: float = 0.0  # that each byte of a body takes, beyond its time on the uplink

    @property
    def cost(self) -> float:
        return self.rtt + self.price


@final
class Cap(Struct, frozen=True):
    """A leaky bucket. Each request that is served adds 1 / `rate` seconds to it, and time drains it."""

    rate: float
    burst: float  # the seconds in it at which its level is 1
    highest_level: float = float("inf")  # under 1, the cap steers work away and never refuses it


@final
class Room(Struct, frozen=True):
    """The proxy's own queue for its server, in which requests can be put in a fair order."""

    size: int  # how many of those that it holds may be at the server at once
    opens_at: int  # requests at the server. At 0 it holds every request, as the server has no queue to spare
    full_at: int | None = None  # requests there, with which the server has been seen to turn down one more


class Patience(IntEnum):
    """Which of a class's requests wait in the `Room`. Each value is how many their client has in flight."""

    ALWAYS = 0  # so that a class with a shorter deadline can pass them
    USUAL = 1
    NEVER = 10**6


class ClassLimits(Struct, frozen=True):
    """What a class of requests does when no server is worth its while."""

    fallback: float  # the cost of the cloud to it; or if it may not go there, of a refusal
    cloud_time: float = 0.0
    shed_threshold: float = float("inf")  # the level of a bucket at which it is kept off that server
    patience: Patience = Patience.USUAL


class RuntimeConfig(Struct, frozen=True, kw_only=True):
    cost: Curve | None  # of this site's server. None shuts it
    capacity: Capacity | None = None
    cap: Cap | None = None
    room: Room | None = None
    cloud: float  # its cost; with no cloud, that of a refusal
    cloud_time: float = 0.0
    cloud_work: float = 0.0  # the part of that time which grows with a request's work
    cloud_rereading: float = 0.0
    cloud_margin: Margin = Margin()
    cloud_byte_seconds: float = 0.0
    uplink_byte_seconds: float = 0.0
    departures: float = 0.0  # the rate of requests that leave by it
    mix: Mix = Mix()  # of this site's server, with the kinds that only its neighbours know
    own_mix: Mix = Mix()  # as they are told it
    caution: float = 0.0  # what each request in a queue adds to the cost of one whose kind is not known
    fullest: int | None = None  # the most requests that this site's server has been seen to hold
    reads_prompts: bool = False
    shunned: dict[tuple[Destination, int], bool] = {}  # for a kind's key: barred, or else only avoided
    links: dict[str, Link] = {}
    classes: dict[str, ClassLimits] = {}  # one that is not here falls back on `cloud`
    ejected: frozenset[Destination] = frozenset()
    half_open: HalfOpen | None = None
    observing: bool = False  # all of the site's own requests go to its server, and no neighbour's
    drained: bool = False  # a shut server is otherwise still used when all else is down
    keeps_sessions: bool = False  # a shut server still takes the sessions that it has
    uploaded: float = 0.0  # the share of the slow uploads at this site's server that count as being there
    cloud_keeps_connections: bool = False  # while they are idle, for a minute or more
    mean_work: float = 1.0  # of the latest requests
    sampled_here: float = 1.0  # the share of requests to report, of those that this site serves
    sampled_away: float = 1.0  # and of the rest
    is_sealed: bool = False

    @property
    def quote(self) -> Curve | None:
        """What neighbours are told of `cost`."""
        return self.cost.rounded if self.cost and self.is_sealed else self.cost

    @property
    def margin(self) -> Margin:
        return self.capacity.margin if self.capacity else Margin()
