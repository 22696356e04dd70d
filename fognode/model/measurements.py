"""What a proxy reports of its traffic: a sample of single requests, and running totals. Times are seconds."""

from collections.abc import Mapping
from enum import Enum, IntEnum
from typing import NamedTuple

from fognode.model.capacity import Capacity, Curve
from fognode.model.kinds import Mix, Request
from protocol.names import DEFAULT


class Tier(Enum):
    """The two destinations that are not neighbours. A neighbour may itself be called "cloud"."""

    LOCAL = "local"
    CLOUD = "cloud"


Destination = Tier | str  # a neighbour goes by its id


class Outcome(Enum):
    SERVED = "served"
    FAILED = "failed"  # by the server: a 5xx, a timeout or a broken reply
    UNAVAILABLE = "unavailable"  # a 503 with Retry-After: the server is full, or else it has failed
    LIMITED = "limited"  # a 429: the server is full, or else somebody's quota is spent
    REJECTED = "rejected"  # as the user's own fault, such as a 404. It shows a sound server, and no work
    ABANDONED = "abandoned"  # by the user, so its time is only a lower bound


class Departure(NamedTuple):
    """A request's leaving the site."""

    at: float  # by the proxy's clock
    total_bytes: int  # of all the bodies that have left, its own included
    backlog: float  # how long the proxy expected the uplink to need for them


class Sample(NamedTuple):
    """One request that has ended."""

    destination: Destination
    outcome: Outcome
    seconds: float | None  # from its last byte in to its last byte out; None if it was not work
    found: int = 0  # other requests at this site's server when it arrived
    left: int = 0  # and when it ended
    sender: str | None = None  # the neighbour that forwarded it here
    link_seconds: float | None = None  # what the link added, to that sender or to this destination
    upload_seconds: float = 0.0  # of a slow upload: a rough guess at how much of `seconds` that was
    service: str = DEFAULT
    request: Request | None = None
    first_byte: float | None = None  # of `seconds`, until its answer began
    denial: int = 0  # its status, if that may mean that the destination does not serve its kind
    departure: Departure | None = None
    weight: float = 1.0  # how many requests it stands for
    client: int = 0  # a hash of its credentials or its address
    time_left: float | None = None  # of its deadline, when `seconds` began
    is_streamed: bool = False
    class_: str | None = None  # of a request from this site's own users

    @property
    def answered(self) -> float | None:
        """The time that a deadline goes by."""
        return self.first_byte if self.is_streamed and self.first_byte is not None else self.seconds


class Stats(NamedTuple):
    """Totals since the proxy started, and its state now. Totals can be compared only within one `run`."""

    run: str
    arrivals: int  # from this site's users
    sent: dict[Destination, int]  # to this site's server by anyone, and to the others by this site
    up: frozenset[Destination]  # those that pass their health check and take work
    present: int  # requests now at this site's server, streams and uploads included
    faults: Mapping[Destination, str] = {}  # why each one that fails its health check does
    by_class: Mapping[str, int] = {}  # `arrivals`, where the service has classes
    capacities: Mapping[Destination, Capacity] = {}  # of the neighbours that have a server to offer
    costs: Mapping[Destination, Curve] = {}  # from their last load reports
    mixes: Mapping[Destination, Mix] = {}  # what their servers serve
    others: Mapping[Destination, float] = {}  # how many requests of other sites they hold, lately

    def since(self, earlier: "Stats") -> "Stats | None":
        """With what the totals have grown by, or None if they cannot be compared."""
        sent = {to: total - earlier.sent.get(to, total) for to, total in self.sent.items()}
        by_class = {name: total - earlier.by_class.get(name, total) for name, total in self.by_class.items()}
        new = self._replace(arrivals=self.arrivals - earlier.arrivals, sent=sent, by_class=by_class)
        # A reload in the middle of a reading gives the new worker's totals under the old one's run.
        has_grown = min(new.arrivals, *sent.values(), *by_class.values(), 0) == 0
        return new if self.run == earlier.run and has_grown else None


class Label(NamedTuple):
    """The requests of one class, for one service. It labels every count, time and line of the access log."""

    service: str
    class_: str


DEFAULT_LABEL = Label(DEFAULT, DEFAULT)

ERRORS = 5  # the first digit of the statuses that count as errors


class Cause(IntEnum):
    """Why a request was refused. Of the causes at its several destinations, the last counts."""

    DOWN = 0  # no destination that it may use is up and open
    REFUSAL_MS = 1  # a server has room, and a request there costs more than its class's refusal_ms
    FULL = 2
    DEADLINE = 3
    FAIRNESS = 4  # its client has more in flight than another that has been refused

    def __str__(self) -> str:
        return self.name.lower()


class Answer(NamedTuple):
    """How a request ended. It is what requests are counted by."""

    label: Label
    destination: Destination | None  # the last that was tried; None if it was refused
    code: int  # the first digit of its status
    cause: Cause | None = None  # of a refusal


class Timing(NamedTuple):
    """How long one user waited."""

    label: Label
    destination: Destination
    seconds: float
    weight: float  # how many requests it stands for
    first_byte: float = 0.0  # of `seconds`, until the answer began
    is_in_time: bool | None = None  # None if it had no deadline


def name_of(destination: Destination | None) -> str:
    """A neighbour that is named like one of the other three gets a prefix."""
    if isinstance(destination, str):
        clashes = destination in ("local", "cloud", "refused") or destination.startswith("site:")
        return f"site:{destination}" if clashes else destination
    return "refused" if destination is None else destination.value
