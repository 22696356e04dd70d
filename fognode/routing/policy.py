"""The routing rule. HAProxy, the simulator and the forecast all run what is written here.

A plan's shares are right on average and wrong at most instants, so a proxy is given costs instead. Each
destination makes an `Offer`, and a request takes the cheapest: of the cloud, this site's server and each
neighbour, in that order on a tie. It is refused if none is under `REFUSAL`.
"""

from typing import NamedTuple

from fognode.routing import inputs as given
from fognode.routing.expression import Condition, Number, Update, when
from fognode.routing.inputs import NEVER

# Figures beside constants are from benchmarks/constants.py, and are of the mean response unless they say.
REPORT_MEMORY = 16  # load reports in a running mean. By the latest alone sites herd, and lose 7 to 14%
CROWD = 1300  # others choose a server when it looks free, as this site does. At 1000, pools lose 1 to 3%

# A backstop against a sender that does not heed the level: it is turned away, if it can try elsewhere.
TURN_AWAY_BURSTS = 2
MOST_BURSTS = 4  # more is forgiven, so that a jump of the clock cannot shut a server for long
LAST_RESORT = 10**17  # the cost of a shut server, which is still better than an error when the cloud is down


class Offer(NamedTuple):
    is_eligible: Condition
    time: Number  # that the request is predicted to take there
    cost: Number  # that time, the delay to other requests, energy and money


# A cap is a leaky bucket, whose level is (backlog / burst)². A request pays that share of the cloud's cost,
# so at a level of 1 the server is dearer than the cloud for everyone.
_BACKLOG = (given.EMPTY_AT - given.NOW).at_most(given.BURST * MOST_BURSTS)
_FILL = _BACKLOG * 1000 // given.BURST
LEVEL = (_FILL * _FILL // 1000).at_most(given.HIGHEST_LEVEL)

# A class that may not use the cloud is refused in its place, at a cost of its own. So as queues grow, the
# class that is cheapest to refuse is refused first.
_FALLBACK = when(given.CLASS_FALLBACK < NEVER, given.CLASS_FALLBACK, given.CLOUD_COST)
_FULL_BUCKET = when(given.MAY_USE_CLOUD, _FALLBACK, given.CLOUD_COST)
REFUSAL = when(given.MAY_USE_CLOUD, NEVER, _FALLBACK)

# An ejected destination is dear, and so is still used if nothing else is up. With no node to lift an
# ejection, it ends with the node's lease.
PENALTY = given.EJECTED * when(given.LEASE_ENDS > given.NOW, 1, 0)
_HALF_OPEN_IS_DUE = ~given.HALF_OPEN.equals(given.LAST_HALF_OPEN)
_HALF_OPEN_TO = when(
    _HALF_OPEN_IS_DUE & (given.HALF_OPEN_FOR_USERS > 0) & ~given.IS_RETRY, given.HALF_OPEN_TO, 0
)


def _offer(is_eligible: Condition, time: Number, cost: Number) -> Offer:
    """A half-open request goes to its destination whatever that costs, if its class may."""
    cost = when(_HALF_OPEN_TO.equals(given.CODE), 0, cost + PENALTY)
    return Offer(is_eligible & given.IS_UP & ~given.WAS_TRIED, time, cost)


def _is_not_shed(level: Number) -> Condition:
    """A class that is dear to refuse would pay for any level, so a threshold keeps it within the cap."""
    return given.MAY_USE_CLOUD | (level < given.SHED_THRESHOLD)


CLOUD = _offer(
    given.MAY_USE_CLOUD,
    time=when(given.CLASS_CLOUD_TIME < NEVER, given.CLASS_CLOUD_TIME, given.CLOUD_TIME),
    cost=_FALLBACK,
)

_HERE = given.IN_FLIGHT * 1000
SERVER = _offer(
    ~given.IS_DRAINED & _is_not_shed(LEVEL),
    time=given.SERVER_TIME.at(_HERE),
    cost=when(given.IS_OPEN, given.SERVER_COST.at(_HERE) + LEVEL * _FULL_BUCKET // 1000, LAST_RESORT),
)

# This site knows its own requests at a neighbour as they are now, and others' only from load reports.
_OURS_THERE = given.IN_FLIGHT * 1000 - given.ON_WIRE
_THERE = given.OTHERS * CROWD // 1000 + _OURS_THERE
_IS_NEAR = given.TAKES_ANY_RTT | ~(given.RTT > given.LONGEST_RTT)
NEIGHBOUR = _offer(
    (given.NEIGHBOUR_OPEN > 0) & given.MAY_USE_LINKS & _IS_NEAR & _is_not_shed(given.NEIGHBOUR_LEVEL),
    time=given.NEIGHBOUR_TIME.at(_THERE) + given.RTT,
    cost=given.NEIGHBOUR_COST.at(_THERE) + given.NEIGHBOUR_LEVEL * _FULL_BUCKET // 1000 + given.LINK_COST,
)

# Most requests find their own server so idle that no offer could beat it, and then none is worked out.
TAKES_FAST_PATH = (given.IN_FLIGHT < given.FAST_PATH_THRESHOLD) & given.IS_UP

# Once a user's request has been placed
IS_HALF_OPEN = (_HALF_OPEN_TO > 0) & given.CHOSEN_COST.equals(0)
PLACED = (
    Update(given.LAST_HALF_OPEN, given.HALF_OPEN, IS_HALF_OPEN),
    Update(given.EMPTY_AT, _BACKLOG + given.NOW + when(given.IS_SERVED_HERE, given.INTERVAL, 0)),
)

# A neighbour's request is served here or turned away, so nothing is forwarded twice.
IS_HALF_OPEN_HERE = _HALF_OPEN_IS_DUE & given.HALF_OPEN_TO.equals(given.CODE)
IS_CLOSED = ~given.IS_UP | ~given.IS_OPEN | ((PENALTY > 0) & ~IS_HALF_OPEN_HERE)
TURNS_AWAY = IS_CLOSED | ~(LEVEL < 1000 * TURN_AWAY_BURSTS**2)
ASKED = (Update(given.EMPTY_AT, _BACKLOG + given.NOW),)
ADMITTED = (
    Update(given.LAST_HALF_OPEN, given.HALF_OPEN, IS_HALF_OPEN_HERE),
    Update(given.EMPTY_AT, _BACKLOG + given.NOW + given.INTERVAL),
)

# What goes back with each response and health check. The first release reads the first four fields.
_COST = given.SERVER_COST
LOAD_REPORT = {
    "base": _COST.base,
    "step": _COST.step,
    "held": given.HELD,
    "pressure": LEVEL,
    "free": _COST.free,
    "present": given.IN_FLIGHT,
}
_THEIRS = given.REPORTED["present"] * 1000 - _OURS_THERE
HEARD = (
    *(Update(kept, given.REPORTED[kept.name]) for kept in (*given.NEIGHBOUR_COST, given.NEIGHBOUR_LEVEL)),
    Update(given.OTHERS, (given.OTHERS * (REPORT_MEMORY - 1) + _THEIRS) // REPORT_MEMORY, given.HAS_REPORT),
)
