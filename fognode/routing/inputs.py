"""What the routing rule is a function of. Times and costs are nanoseconds, and fractions are thousandths.

    a setting       comes from the runtime configuration
    a fixed value   comes from the static configuration, and so holds whatever becomes of the node
    a variable      is kept by the proxy from one request to the next
    a fact          is what the proxy sees at that moment, or has looked up for the request's kind

The names are those of HAProxy's map and variables. Keep them: in an upgrade a new node steers an old proxy.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from fognode.model.capacity import Curve, Margin
from fognode.model.demand import Demand
from fognode.model.kinds import Work
from fognode.model.measurements import Destination, Tier
from fognode.routing.expression import Condition, Expression, Number, Scope
from fognode.routing.runtime_config import ClassLimits, Link, Patience, RuntimeConfig
from protocol.names import digest

SECONDS, THOUSANDTHS, WHOLE = 10**9, 1000, 1
LONGEST_SECONDS, MANY = 10**5, 10**6  # no setting is larger, which leaves room to multiply in 64 bits
MEGABYTE = 10**6  # what is "for each byte" is given for this many, to make a whole number
NEVER = 4 * 10**18

INPUTS: list[Expression] = []
_SCOPES: dict[type, Scope] = {
    RuntimeConfig: Scope.SITE,
    Link: Scope.DESTINATION,
    ClassLimits: Scope.CLASS,
    Demand: Scope.CLASS,
    Work: Scope.SITE,
}
_READERS: dict[type, list[tuple[str, int, Callable[[Any], float | None]]]] = {part: [] for part in _SCOPES}
T = TypeVar("T")


def _input(kind: str, name: str, scope: Scope = Scope.SITE, default: int = 0) -> Number:
    INPUTS.append(number := Number(kind, name=name, value=default, scope=scope))
    return number


def _flag(name: str, scope: Scope = Scope.SITE, default: bool = False) -> Condition:
    INPUTS.append(condition := Condition("fact", name=name, value=default, scope=scope))
    return condition


def _setting(
    name: str, of: type[T], unit: int, read: Callable[[T], float | None], default: int = 0
) -> Number:
    """`read` finds its value in a part of the configuration, or None to leave it at its `default`."""
    number = _input(
        "fixed" if of is Demand else "fact" if of is Work else "setting", name, _SCOPES[of], default
    )
    _READERS[of].append((name, unit, read))
    return number


class CurveInputs(NamedTuple):
    base: Number
    step: Number
    free: Number

    def rise(self, queue: Number) -> Number:
        """`queue` is in thousandths of a request."""
        return (queue - self.free) * self.step // 1000

    def at(self, queue: Number) -> Number:
        return self.rise(queue) + self.base


def _curve(prefix: str, of: type[T], read: Callable[[T], Curve | None]) -> CurveInputs:
    def part(name: str, unit: int) -> Number:
        return _setting(prefix + name, of, unit, lambda subject: getattr(read(subject), name, None))

    return CurveInputs(part("base", SECONDS), part("step", SECONDS), part("free", THOUSANDTHS))


class MarginInputs(NamedTuple):
    own: Number
    wait: Number
    sure_own: Number
    sure_wait: Number
    reading: Number


def _margin(prefix: str, of: type[T], read: Callable[[T], Margin]) -> MarginInputs:
    def part(name: str) -> Number:
        return _setting(prefix + name, of, THOUSANDTHS, lambda it: _factor(getattr(read(it), name)), 1000)

    return MarginInputs(*map(part, MarginInputs._fields))


def _margins_of_kind(prefix: str, read: Callable[[Work], tuple[float, float]]) -> tuple[Number, Number]:
    likely = _setting(f"{prefix}margin", Work, THOUSANDTHS, lambda it: _factor(read(it)[0]))
    return likely, _setting(f"sure_{prefix}margin", Work, THOUSANDTHS, lambda it: _factor(read(it)[1]))


def _factor(value: float) -> float | None:
    return None if value == 1 else max(value, 1 / THOUSANDTHS)


def code_of(destination: Destination) -> int:
    return int(digest(repr(destination)), 16) + 1


def _fast_path_threshold(config: RuntimeConfig) -> int:
    """With fewer requests than this, the site's own server is cheaper than anywhere else could be."""
    links, classes = config.links.values(), config.classes.values()
    nearest = min([config.cloud, *(own.cost for own in links), *(own.fallback for own in classes)])
    if config.observing:
        return MANY
    if config.cost is None or config.cap or config.half_open or Tier.LOCAL in config.ejected:
        return 0
    if config.reads_prompts or any(to is Tier.LOCAL for to, _ in config.shunned):
        return 0
    # It must hold for the most work that a request is likely to be, and for the least.
    works = [own.of(4 * own.usual_bytes) for own in config.mix.kinds.values()] or [1.0]
    nearest = min(nearest, config.cloud - config.cloud_work * (1 - min(*works, 1)))
    most = max(*works, config.mix.queued)
    room = (nearest - most * config.cost.base) / max(most * config.cost.step, 1e-12)
    # A kind that has not been seen may be any amount of work, so a longer queue than ever must be looked at.
    seen = MANY if config.fullest is None else max(config.fullest, config.cost.free + 1)
    held_from = config.room.opens_at if config.room else MANY
    return math.ceil(min(config.cost.free + room, seen, held_from)) if room > 0 else 0


def _longest(config: RuntimeConfig) -> float:
    """No request's time with its margin is likely to be more than so many times a usual one's."""
    margin, kinds = config.margin, config.mix.kinds.values()
    works = [own.of(4 * own.usual_bytes) * max(own.margins[1], own.stream_margins[1]) for own in kinds]
    return max(max([1.0, *works]) * margin.sure_own, config.mix.queued * margin.sure_wait)


def _are_alike(config: RuntimeConfig) -> bool:
    """Whether a request of usual work costs the same whatever its kind, its body and its prompt."""
    links = config.links.values()
    mixes = [config.mix, *(own.mix for own in links)]
    bodies = [config.uplink_byte_seconds, config.cloud_byte_seconds, *(own.byte_seconds for own in links)]
    ratios = {*(own.queued for own in mixes), *(own.exchange for own in links)}
    reading = [config.cloud_rereading, *(own.rereading for own in mixes)]
    return not (config.shunned or any(bodies) or any(reading)) and ratios == {1}


def _for_megabyte(seconds: float | None) -> float | None:
    """At most 1 ms a byte, which leaves room to multiply by a body's length."""
    return min(seconds, 1e-3) * MEGABYTE if seconds else None


def _half_open_to(config: RuntimeConfig) -> int | None:
    due = config.half_open
    return (
        None
        if due is None or (due.destination is Tier.LOCAL and not config.cost)
        else code_of(due.destination)
    )


# This site's server
IS_OPEN = _setting("open", RuntimeConfig, WHOLE, lambda it: it.cost and not it.observing) > 0
IS_OBSERVING = _setting("observing", RuntimeConfig, WHOLE, lambda it: it.observing) > 0
IS_DRAINED = _setting("drained", RuntimeConfig, WHOLE, lambda it: it.drained) > 0
KEEPS_SESSIONS = _setting("keeps_sessions", RuntimeConfig, WHOLE, lambda it: it.keeps_sessions) > 0
FAST_PATH_THRESHOLD = _setting("easy", RuntimeConfig, WHOLE, _fast_path_threshold)
SERVER_TIME = _curve("time.", RuntimeConfig, lambda it: it.capacity and it.capacity.time)
SERVER_MARGIN = _margin("margin.", RuntimeConfig, lambda it: it.margin)
LONGEST = _setting("longest", RuntimeConfig, THOUSANDTHS, _longest)
SERVER_COST = _curve("", RuntimeConfig, lambda it: it.cost)
SEALED_QUOTE = _curve("quote.", RuntimeConfig, lambda it: it.quote if it.is_sealed else None)
# What the first release takes each request there to add to the cost.
HELD = _setting(
    "held", RuntimeConfig, SECONDS, lambda it: it.quote and it.quote.base * (1 - 1 / (it.quote.free + 1))
)
QUEUED_WORK = _setting("queued", RuntimeConfig, THOUSANDTHS, lambda it: it.mix.queued, default=1000)
REREADING = _setting("rereading", RuntimeConfig, SECONDS, lambda it: _for_megabyte(it.mix.rereading))

# Its cap
INTERVAL = _setting("interval", RuntimeConfig, SECONDS, lambda it: it.cap and max(1 / it.cap.rate, 1e-9))
BURST = _setting("burst", RuntimeConfig, SECONDS, lambda it: it.cap and max(it.cap.burst, 1e-9), default=1)
HIGHEST_LEVEL = _setting(
    "most_pressure", RuntimeConfig, THOUSANDTHS, lambda it: it.cap and it.cap.highest_level
)
EMPTY_AT = _input("variable", "paid")  # when the bucket will have drained

# Its waiting room
ROOM_SIZE = _setting("room.size", RuntimeConfig, WHOLE, lambda it: it.room and it.room.size, default=MANY)
ROOM_OPENS_AT = _setting("room.opens_at", RuntimeConfig, WHOLE, lambda it: it.room and it.room.opens_at, MANY)
WAITING = _input("fact", "waiting")

# Refusals, and the client with the least in flight that has had one
DOUBTS = _input("variable", "doubts")  # refusals that no queue explains, since the last trial
DOUBTED_AT = _input("variable", "doubted_at")
LAST_TRIAL_AT = _input("variable", "last_trial_at")
REFUSED_AT = _input("variable", "refused_at")
OWED_CLIENT, OWED_IN_FLIGHT, OWED_SEEN_AT = (
    _input("variable", f"owed.{name}") for name in ("client", "in_flight", "seen_at")
)

# The cloud
CLOUD_TIME = _setting("cloud.time", RuntimeConfig, SECONDS, lambda it: it.cloud_time)
CLOUD_COST = _setting("cloud", RuntimeConfig, SECONDS, lambda it: it.cloud)
CLOUD_MARGIN = _margin("cloud.margin.", RuntimeConfig, lambda it: it.cloud_margin)
CLOUD_WORK = _setting("cloud.work", RuntimeConfig, SECONDS, lambda it: it.cloud_work)
CLOUD_REREADING = _setting(
    "cloud.rereading", RuntimeConfig, SECONDS, lambda it: _for_megabyte(it.cloud_rereading)
)
CLOUD_SENDING = _setting(
    "cloud.sending", RuntimeConfig, SECONDS, lambda it: _for_megabyte(it.cloud_byte_seconds)
)

# The uplink, which every link and the cloud share
UPLINK_SENDING = _setting("sending", RuntimeConfig, SECONDS, lambda it: _for_megabyte(it.uplink_byte_seconds))
DEPARTURES = _setting("departures", RuntimeConfig, THOUSANDTHS, lambda it: it.departures)
UPLINK_FREE_AT = _input("variable", "uplink_free_at")
BYTES_SENT = _input("variable", "bytes_sent")

# A link, and what the neighbour at its end last reported
RTT = _setting("rtt", Link, SECONDS, lambda it: it.rtt)
LINK_COST = _setting("toll", Link, SECONDS, lambda it: it.cost, default=NEVER)
ON_WIRE = _setting("wire", Link, THOUSANDTHS, lambda it: it.on_wire)
NEIGHBOUR_TIME = _curve("time.", Link, lambda it: it.capacity.time)
NEIGHBOUR_MARGIN = _margin("margin.", Link, lambda it: it.capacity.margin)
LINK_SENDING = _setting("sending", Link, SECONDS, lambda it: _for_megabyte(it.byte_seconds))
EXCHANGE = _setting("exchange", Link, THOUSANDTHS, lambda it: it.exchange, default=1000)
NEIGHBOUR_QUEUED_WORK = _setting("queued", Link, THOUSANDTHS, lambda it: it.mix.queued, default=1000)
NEIGHBOUR_REREADING = _setting("rereading", Link, SECONDS, lambda it: _for_megabyte(it.mix.rereading))
NEIGHBOUR_COST = CurveInputs(*(_input("variable", name, Scope.DESTINATION) for name in CurveInputs._fields))
NEIGHBOUR_LEVEL = _input("variable", "pressure", Scope.DESTINATION)
NEIGHBOUR_OPEN = _input("variable", "open", Scope.DESTINATION)
OTHERS = _input("variable", "others", Scope.DESTINATION)  # the running mean of other sites' requests there

# Any destination
CODE = _input("fixed", "code", Scope.DESTINATION)
EJECTED = _input("setting", "ejected", Scope.DESTINATION)  # what is added to its cost
IN_FLIGHT = _input("fact", "in_flight", Scope.DESTINATION)  # requests there or on their way, that are work
IS_UP = _flag("up", Scope.DESTINATION, default=True)

# Ejections and half-open requests
LEASE_ENDS = _input("setting", "expires", default=NEVER)
HALF_OPEN = _setting("trial", RuntimeConfig, WHOLE, lambda it: it.half_open and it.half_open.number)
HALF_OPEN_TO = _setting("trial.to", RuntimeConfig, WHOLE, _half_open_to)
HALF_OPEN_FOR_USERS = _setting(
    "trial.users", RuntimeConfig, WHOLE, lambda it: it.half_open and it.half_open.users
)
HALF_OPEN_FOR_ANY_TURN = _setting(
    "trial.any_turn", RuntimeConfig, WHOLE, lambda it: it.half_open and it.half_open.any_turn
)
LAST_HALF_OPEN = _input("variable", "tried")

# The request's class
MAY_USE_CLOUD = _setting("may_use_cloud", Demand, WHOLE, lambda it: it.cloud) > 0
MAY_USE_LINKS = _setting("may_use_links", Demand, WHOLE, lambda it: it.neighbours) > 0
TAKES_ANY_RTT = _setting("takes_any_rtt", Demand, WHOLE, lambda it: it.max_rtt_ms is None) > 0
LONGEST_RTT = _setting("longest_rtt", Demand, SECONDS, lambda it: (it.max_rtt_ms or 0) / 1000)
DEADLINE = _setting("deadline", Demand, SECONDS, lambda it: (it.deadline_ms or 0) / 1000)  # 0 if it has none
CLASS_FALLBACK = _setting("refusal", ClassLimits, SECONDS, lambda it: it.fallback, default=NEVER)
CLASS_CLOUD_TIME = _setting("cloud.time", ClassLimits, SECONDS, lambda it: it.cloud_time, default=NEVER)
SHED_THRESHOLD = _setting("endurance", ClassLimits, THOUSANDTHS, lambda it: it.shed_threshold, default=MANY)
PATIENCE = _setting("patience", ClassLimits, WHOLE, lambda it: it.patience, default=Patience.USUAL.value)

# The request's kind. One that is not known has a work of 0
FIXED_WORK = _setting("work", Work, THOUSANDTHS, lambda it: max(it.fixed, 1 / THOUSANDTHS), default=1000)
WORK_GROWTH = _setting(
    "growth", Work, WHOLE, lambda it: min(it.per_byte * MEGABYTE * THOUSANDTHS, 1e9) or None
)
_SKIPS = _setting("skips", Work, WHOLE, lambda it: it.skips_queue or None)
KIND_MARGINS = _margins_of_kind("", lambda it: it.margins)
STREAM_MARGINS = _margins_of_kind("stream_", lambda it: it.stream_margins)
SKIPS_QUEUE = _SKIPS > 0
WORK_OF_KIND, MARGINS_OF_KIND = (FIXED_WORK, WORK_GROWTH, _SKIPS), (*KIND_MARGINS, *STREAM_MARGINS)
OF_KIND = (*WORK_OF_KIND, *MARGINS_OF_KIND)
ARE_ALIKE = _setting("alike", RuntimeConfig, WHOLE, _are_alike) > 0
MEAN_WORK = _setting(
    "mean_work", RuntimeConfig, THOUSANDTHS, lambda it: max(it.mean_work, 1 / THOUSANDTHS), default=1000
)
CAUTION = _setting("caution", RuntimeConfig, SECONDS, lambda it: it.caution)
SHUNNED = _input("fact", "shunned", Scope.DESTINATION)  # 1 if it is avoided for this kind, and 2 if barred

# The request itself, and once it has been placed, where
BODY_BYTES = _input("fact", "body_bytes")
ASKS_FOR_STREAM = _flag("asks_for_stream")
IS_CONTINUED = _flag("is_continued")  # it is a turn of a conversation that some destination has served
UNREAD_BYTES = _input("fact", "unread_bytes", Scope.DESTINATION)  # of a prompt
NOW = _input("fact", "now")
TIME_LEFT = _input("fact", "time_left", default=NEVER)  # until its deadline
CLIENT = _input("fact", "client")  # a hash of its credentials or its address
CLIENT_IN_FLIGHT = _input("fact", "client_in_flight")  # that client's other requests, off the fast path
MAY_WAIT = _flag("may_wait", default=True)  # it is work, and has not been through the waiting room
IS_RETRY = _flag("is_retry")
IS_PINNED = _flag("is_pinned")  # its session is at one destination
IS_HOME = _flag("is_home", Scope.DESTINATION)
WAS_TRIED = _flag("was_tried", Scope.DESTINATION)
CHOSEN_COST = _input("fact", "chosen_cost")
GREATEST_CAUSE = _input("fact", "greatest_cause")  # among the offers, for a request that is refused
REPLICAS = _input("fact", "replicas")  # of this site's server, that are up
AT_READER = _input("fact", "at_reader")  # other requests at the one that has read its conversation
IS_SERVED_HERE = _flag("is_served_here")

# A load report that has just come. Its fields are those of `policy.LOAD_REPORT`.
REPORTED = {
    name: _input("fact", f"reported.{name}") for name in ("base", "step", "free", "pressure", "present")
}
HAS_REPORT = _flag("has_report", default=True)


def variables_of(scope: Scope) -> list[str]:
    return [each.name for each in INPUTS if each.operator == "variable" and each.scope is scope]


def whole(value: float, unit: int) -> int:
    most = {SECONDS: LONGEST_SECONDS, THOUSANDTHS: MANY}.get(unit, math.inf)
    return round(unit * min(value, most))


def values_of(subject: RuntimeConfig | Link | ClassLimits | Demand | Work) -> dict[str, int]:
    """The inputs that it gives a value. Any other has its default."""
    readers = _READERS[type(subject)]
    return {name: whole(value, unit) for name, unit, read in readers if (value := read(subject)) is not None}


def values_by_destination(config: RuntimeConfig) -> dict[Destination, dict[str, int]]:
    found: dict[Destination, dict[str, int]] = {name: values_of(link) for name, link in config.links.items()}
    for destination in config.ejected:
        found.setdefault(destination, {})[EJECTED.name] = LONGEST_SECONDS * SECONDS
    return found
