"""The routing rule. HAProxy, the simulator and the forecast all run what is written here.

A plan's shares are right on average and wrong at most instants, so a proxy is given costs instead. Each
destination makes an `Offer`, and a request takes the cheapest: of the cloud, this site's server and each
neighbour, in that order on a tie. It is refused if none is eligible. `deadlines` and `fairness` hold their
own terms of the rule.
"""

from typing import NamedTuple

from fognode.model.kinds import MOST_WORK
from fognode.model.measurements import Cause
from fognode.routing import deadlines, fairness
from fognode.routing import inputs as given
from fognode.routing.deadlines import HAS_DEADLINE, Prospect
from fognode.routing.expression import (
    FALSE,
    TRUE,
    Condition,
    Expression,
    Number,
    Update,
    constant,
    substitute,
    when,
)
from fognode.routing.inputs import MEGABYTE, NEVER, SECONDS, CurveInputs, MarginInputs

# Figures beside constants are from benchmarks/constants.py, and are of the mean response unless they say.
REPORT_MEMORY = 16  # load reports in a running mean. By the latest alone sites herd, and lose 7 to 14%
CROWD = 1300  # others choose a server when it looks free, as this site does. At 1000, pools lose 1 to 3%

# Reading a prompt again puts off its first token, and pushes others out of the cache, so it counts double.
READING_CHARGE = 2  # at 1, the first token of simulated chat comes 6% later
LONGEST_BACKLOG = 10 * SECONDS  # more is forgiven, so that a body which never comes cannot shut the uplink
RISKY = 10**13  # the cost of a destination that may miss the deadline, so that any sure one is preferred
AVOIDED = 10**14  # the cost of a destination that seems to turn down the request's kind
MOST_EMPHASIS = 256
_MOST_WORK = round(1000 * MOST_WORK)

# A backstop against a sender that does not heed the level: it is turned away, if it can try elsewhere.
TURN_AWAY_BURSTS = 2
_LEVEL_WITH_NO_CLOUD = 2250  # a burst and a half: past where others leave, and short of that backstop
MOST_BURSTS = 4  # more is forgiven, so that a jump of the clock cannot shut a server for long
LAST_RESORT = 10**17  # the cost of a shut server, which is still better than an error when the cloud is down
TRIAL = 2 * LAST_RESORT  # that of one which is thought too slow, and is tried so as to learn whether it is


class Offer(NamedTuple):
    is_eligible: Condition
    time: Number  # that the request is predicted to take there
    cost: Number  # that time, the delay to other requests, energy and money
    cause: Number  # of a refusal, as far as this destination goes


# A cap is a leaky bucket, whose level is (backlog / burst)². A request pays that share of the cloud's cost,
# so at a level of 1 the server is dearer than the cloud for everyone.
_BACKLOG = (given.EMPTY_AT - given.NOW).at_most(given.BURST * MOST_BURSTS)
_FILL = _BACKLOG * 1000 // given.BURST
LEVEL = (_FILL * _FILL // 1000).at_most(given.HIGHEST_LEVEL)

# A class that may not use the cloud is refused in its place, at a cost of its own. So as queues grow, the
# class that is cheapest to refuse is refused first.
_FALLBACK = when(given.CLASS_FALLBACK < NEVER, given.CLASS_FALLBACK, given.CLOUD_COST)

# An ejected destination is dear, and so is still used if nothing else is up. With no node to lift an
# ejection, it ends with the node's lease.
PENALTY = given.EJECTED * when(given.LEASE_ENDS > given.NOW, 1, 0)
_HALF_OPEN_IS_DUE = ~given.HALF_OPEN.equals(given.LAST_HALF_OPEN)
_HALF_OPEN_TO = when(
    _HALF_OPEN_IS_DUE & (given.HALF_OPEN_FOR_USERS > 0) & ~given.IS_RETRY, given.HALF_OPEN_TO, 0
)


# A request's work, in thousandths of a usual request. One of an unknown kind is taken to be usual.
_BYTES = given.BODY_BYTES.at_most(10**9)
_IS_KNOWN = given.FIXED_WORK > 0
_WORK = when(_IS_KNOWN, given.FIXED_WORK + given.WORK_GROWTH * _BYTES // MEGABYTE, 1000).at_most(_MOST_WORK)
_CAUTION = when(_IS_KNOWN, 0, given.CAUTION)


def _for_bytes(for_megabyte: Number, count: Number) -> Number:
    return for_megabyte // 1000 * count // 1000


def _for_work(usual: Number, work: Number) -> Number:
    return usual * work // 1000


def _at_server(usual: Number, wait: Number, work: Number, queued: Number) -> Number:
    """From a usual request's time or cost, this one's. Its `wait` is for others' work.

    They are taken for no less work than itself, since long requests come in bursts.
    """
    return _for_work(usual, work) + _for_work(wait, when(given.SKIPS_QUEUE, 0, queued - work))


# Bodies leave by one uplink, in turn.
_UPLINK_BACKLOG = when(
    given.UPLINK_SENDING > 0, (given.UPLINK_FREE_AT - given.NOW).at_most(LONGEST_BACKLOG), 0
)
_ON_UPLINK = _for_bytes(given.UPLINK_SENDING, _BYTES)
_SENDING_TIME = _UPLINK_BACKLOG + _ON_UPLINK
# A body also delays all that follow it until the uplink is clear, so in a crush the large ones stay at home.
_FOLLOWING = (_SENDING_TIME.at_most(LONGEST_BACKLOG) // 10**6 * given.DEPARTURES // 1000).at_most(_MOST_WORK)
_SENDING_COST = _SENDING_TIME + _for_work(_ON_UPLINK, _FOLLOWING)


class _Queue(NamedTuple):
    """Why a server may refuse a class that has no cloud."""

    usual: Number  # the cost of a usual request, so that none is refused for its size alone
    level: Number  # of its bucket
    has_room: Condition


def _offer(
    is_usable: Condition, time: Number, cost: Number, prospect: Prospect, queue: _Queue | None = None
) -> Offer:
    """A half-open request or a session's goes to its destination whatever that costs, if its class may."""
    is_worth_it = (~given.IS_CONTINUED | (given.HALF_OPEN_FOR_ANY_TURN > 0)) & prospect.is_within_reach
    is_half_open = when(_HALF_OPEN_TO.equals(given.CODE) & given.SHUNNED.equals(0) & is_worth_it, 1, 0) > 0
    is_usable &= given.IS_UP & (given.SHUNNED < 2)
    is_affordable, cause = TRUE, when(HAS_DEADLINE, Cause.DEADLINE, Cause.FULL)
    if queue is not None:
        # A class that is dear to refuse would pay for any level, so a threshold keeps it within the cap.
        is_cheap = when(is_half_open, 0, queue.usual + PENALTY) < _FALLBACK
        is_affordable = given.MAY_USE_CLOUD | (is_cheap & (queue.level < given.SHED_THRESHOLD))
        # Nor does a cap give way where the cloud is passed over for its slowness.
        is_over = ~(queue.level < _LEVEL_WITH_NO_CLOUD) | ~(queue.usual < LAST_RESORT)
        is_affordable &= when(_CLOUD_MAY_BE_LATE & is_over, 1, 0).equals(0)
        is_idle = queue.has_room & queue.level.equals(0)
        cause = when(is_affordable, cause, when(is_idle, Cause.REFUSAL_MS, Cause.FULL))
        cause = when(queue.usual + PENALTY < AVOIDED, cause, Cause.DOWN)
    too_slow = when(prospect.is_worth_a_trial, TRIAL, NEVER)
    risk = when(prospect.is_sure, 0, when(prospect.is_worth_the_risk, RISKY, too_slow))
    risk = when(HAS_DEADLINE, risk, 0)
    cost = when(is_half_open, 0, cost + PENALTY + given.SHUNNED * AVOIDED + risk)
    return Offer(
        given.IS_PINNED | (is_usable & is_affordable & ~given.WAS_TRIED),
        time,
        when(given.IS_PINNED, when(given.IS_HOME, risk + 1, NEVER), cost),
        when(is_usable, cause, Cause.DOWN),
    )


def _in_cloud(usual: Number) -> Number:
    return (
        usual
        + _for_work(given.CLOUD_WORK, _WORK)
        - given.CLOUD_WORK
        + _for_bytes(given.CLOUD_SENDING, _BYTES)
    )


_CLOUD_TIME = when(given.CLASS_CLOUD_TIME < NEVER, given.CLASS_CLOUD_TIME, given.CLOUD_TIME)
_CLOUD_READING = _for_bytes(given.CLOUD_REREADING, given.UNREAD_BYTES)
_CLOUD_PROSPECT = Prospect(
    way=_SENDING_TIME,
    reading=constant(0),
    own=_in_cloud(_CLOUD_TIME),
    wait=constant(0),
    margin=given.CLOUD_MARGIN,
    round_trip=_CLOUD_TIME - given.CLOUD_WORK,
    has_room=TRUE,
    occupies=constant(0),
    is_cloud=True,
)
_CLOUD_MAY_BE_LATE = when(given.MAY_USE_CLOUD & HAS_DEADLINE & ~_CLOUD_PROSPECT.is_sure, 1, 0) > 0
CLOUD = _offer(
    given.MAY_USE_CLOUD,
    time=_in_cloud(_CLOUD_TIME) + _SENDING_TIME + _CLOUD_READING,
    cost=_in_cloud(_FALLBACK) + _SENDING_COST + _CLOUD_READING * READING_CHARGE,
    prospect=_CLOUD_PROSPECT._replace(reading=_CLOUD_READING),
)
_FULL_BUCKET = when(given.MAY_USE_CLOUD, _in_cloud(_FALLBACK) + _SENDING_COST, given.CLOUD_COST)


class _Server(NamedTuple):
    """This site's, or a neighbour's."""

    time: CurveInputs
    cost: CurveInputs
    margin: MarginInputs
    queue: Number
    level: Number
    work: Number  # of the request, in that server's usual ones
    queued: Number  # and of each in its queue
    rereading: Number

    @property
    def _reading(self) -> Number:
        return _for_bytes(self.rereading, given.UNREAD_BYTES)

    def _with_work(self, curve: CurveInputs) -> Number:
        return _at_server(curve.at(self.queue), self.time.rise(self.queue), self.work, self.queued)

    @property
    def predicted_time(self) -> Number:
        return self._with_work(self.time) + self._reading

    @property
    def predicted_cost(self) -> Number:
        """Reading a prompt holds up the others that are there too."""
        return (
            self._with_work(self.cost)
            + _for_work(self._reading, self.queue + 1000 * READING_CHARGE)
            + (self.queue - self.cost.free) * _CAUTION // 1000
            + self._cap_cost
        )

    @property
    def _cap_cost(self) -> Number:
        return self.level * _FULL_BUCKET // 1000

    def seen(self, tolls: Number) -> _Queue:
        usual = self.cost.at(fairness.with_reserve(self.queue)) + self._cap_cost + tolls
        return _Queue(usual, self.level, deadlines.has_room(self.time, self.queue))

    def prospect(self, round_trip: Number, sending: Number) -> Prospect:
        wait = self.time.rise(fairness.with_reserve(self.queue))
        return Prospect(
            way=round_trip + sending,
            reading=self._reading,
            own=_for_work(self.time.base, self.work),
            wait=_for_work(wait, when(given.SKIPS_QUEUE, 0, self.queued)),
            margin=self.margin,
            round_trip=round_trip,
            has_room=deadlines.has_room(self.time, fairness.with_reserve(self.queue)),
            occupies=_for_work(self.time.step, self.work),
        )


_HERE = given.IN_FLIGHT * 1000
_OWN = _Server(
    *(given.SERVER_TIME, given.SERVER_COST, given.SERVER_MARGIN),
    *(fairness.QUEUE_HERE, LEVEL, _WORK, given.QUEUED_WORK, given.REREADING),
)
_PROSPECT_HERE = _OWN.prospect(constant(0), constant(0))
SERVER = _offer(
    ~given.IS_DRAINED,
    time=_OWN.predicted_time,
    cost=when(given.IS_OPEN, _OWN.predicted_cost, LAST_RESORT),
    prospect=_PROSPECT_HERE,
    queue=_OWN.seen(when(given.IS_OPEN, 0, LAST_RESORT)),
)

# This site knows its own requests at a neighbour as they are now, and others' only from load reports.
_OURS_THERE = given.IN_FLIGHT * 1000 - given.ON_WIRE
_THERE = given.OTHERS * CROWD // 1000 + _OURS_THERE
_IS_NEAR = given.TAKES_ANY_RTT | ~(given.RTT > given.LONGEST_RTT)
_OTHER = _Server(
    *(given.NEIGHBOUR_TIME, given.NEIGHBOUR_COST, given.NEIGHBOUR_MARGIN, _THERE, given.NEIGHBOUR_LEVEL),
    *(_WORK * given.EXCHANGE // 1000, given.NEIGHBOUR_QUEUED_WORK, given.NEIGHBOUR_REREADING),
)
_ON_LINK = _for_bytes(given.LINK_SENDING, _BYTES)
NEIGHBOUR = _offer(
    (given.NEIGHBOUR_OPEN > 0) & given.MAY_USE_LINKS & _IS_NEAR,
    time=_OTHER.predicted_time + given.RTT + _SENDING_TIME + _ON_LINK,
    cost=_OTHER.predicted_cost + given.LINK_COST + _SENDING_COST + _ON_LINK,
    prospect=_OTHER.prospect(given.RTT, _SENDING_TIME + _ON_LINK),
    queue=_OTHER.seen(given.LINK_COST + _UPLINK_BACKLOG),
)

# Among this site's replicas, a conversation returns to its reader until the queue there costs more than
# reading it again. Each queue is priced as if all the replicas had one like it.
_OTHER_REPLICAS = (given.REPLICAS - 2) + 1  # at least 1, as subtraction stops at 0
_AT_OTHERS = (_HERE - given.AT_READER * 1000 - 1000) // _OTHER_REPLICAS  # the request is counted by now
_SAVED = _for_bytes(given.REREADING, given.BODY_BYTES - given.UNREAD_BYTES)
_TO_STAY = given.SERVER_COST.at(given.AT_READER * 1000 * given.REPLICAS)
_TO_MOVE = given.SERVER_COST.at(_AT_OTHERS * given.REPLICAS) + _for_work(
    _SAVED, _AT_OTHERS + 1000 * READING_CHARGE
)
# With no cache known it only breaks ties, which costs nothing and gives the hits to learn from.
STAYS_WITH_READER = ~(_TO_STAY > _TO_MOVE) & ((given.REREADING > 0) | ~(given.AT_READER * 1000 > _AT_OTHERS))

# Most requests find their own server so idle that no offer could beat it, and then none is worked out.
TAKES_FAST_PATH = (given.IN_FLIGHT < given.FAST_PATH_THRESHOLD) & given.IS_UP
TAKES_FAST_PATH_IN_TIME = TAKES_FAST_PATH & deadlines.HAS_TIME_TO_SPARE & fairness.ALL_IS_CALM

_ALONE: dict[Expression, Expression] = {given.MAY_WAIT: FALSE, given.CLIENT_IN_FLIGHT: constant(0)}

# With no deadline and no crush, half of the terms above come to nothing, and where requests are all alike
# most of the rest do. A proxy then works out only what is left.
IS_UNHURRIED = ~HAS_DEADLINE & (given.IN_FLIGHT < given.ROOM_OPENS_AT) & fairness.ALL_IS_CALM
UNHURRIED: dict[Expression, Expression] = _ALONE | {given.IS_PINNED: FALSE, given.TIME_LEFT: constant(NEVER)}
IS_ORDINARY = given.ARE_ALIKE & _WORK.equals(1000) & _CAUTION.equals(0)
_USUAL = given.FIXED_WORK, given.EXCHANGE, given.QUEUED_WORK, given.NEIGHBOUR_QUEUED_WORK
_OF_BODIES = given.WORK_GROWTH, given.UPLINK_SENDING, given.LINK_SENDING, given.CLOUD_SENDING
ORDINARY: dict[Expression, Expression] = {
    **UNHURRIED,
    given.IS_CONTINUED: FALSE,
    **dict.fromkeys(_USUAL, constant(1000)),
    **dict.fromkeys((*_OF_BODIES, given.SHUNNED, given.UNREAD_BYTES, given.CLOUD_WORK), constant(0)),
}

# Where only some requests are sampled, long ones and new kinds are more often, or polls would hide them.
EMPHASIS = (when(_CAUTION > 0, _MOST_WORK, _WORK) // given.MEAN_WORK - 1).at_most(MOST_EMPHASIS - 1) + 1

# Once a user's request has been placed
IS_HALF_OPEN = (_HALF_OPEN_TO > 0) & given.CHOSEN_COST.equals(0)
_LEAVES = ~given.IS_SERVED_HERE & (given.CHOSEN_COST < NEVER)
PLACED = (
    Update(given.LAST_HALF_OPEN, given.HALF_OPEN, IS_HALF_OPEN),
    Update(given.EMPTY_AT, _BACKLOG + given.NOW + when(given.IS_SERVED_HERE, given.INTERVAL, 0)),
    Update(given.UPLINK_FREE_AT, _SENDING_TIME + given.NOW, _LEAVES),
    Update(given.BYTES_SENT, given.BYTES_SENT + _BYTES, _LEAVES),
)
IS_TRIAL = ~(given.CHOSEN_COST < TRIAL) & (given.CHOSEN_COST < NEVER)
_IS_REFUSED = ~(given.CHOSEN_COST < NEVER)
# So nobody can make others give way by asking for the impossible.
_IS_CROWDED_OUT = when(_IS_REFUSED & (~given.IS_OPEN | _PROSPECT_HERE.is_kept_out_by_others), 1, 0) > 0
_IS_DOUBTFUL = when(_IS_REFUSED & (~given.IS_OPEN | ~_IS_CROWDED_OUT), 1, 0) > 0
# Unhurried requests leave these out, until one is refused.
JUDGED = (*deadlines.note_outcome(_IS_DOUBTFUL, IS_TRIAL), *fairness.note_client(_IS_CROWDED_OUT))

# A request that has crossed a link is checked again, and this stands for its cost. So is one that has waited.
_IS_IN_TIME_HERE = _PROSPECT_HERE.is_sure | _PROSPECT_HERE.is_worth_the_risk
_IF_TOO_SLOW = when(_PROSPECT_HERE.is_worth_a_trial, TRIAL, NEVER)
CHECKED_HERE = when(~HAS_DEADLINE | _IS_IN_TIME_HERE, 1, _IF_TOO_SLOW)
IS_TOO_LATE_NOW = substitute(HAS_DEADLINE & ~_IS_IN_TIME_HERE, lambda it: _ALONE.get(it, it))
_HAS_GIVEN_WAY = (fairness.EXCESS > 0) & (given.GREATEST_CAUSE > Cause.REFUSAL_MS)
CAUSE_OF_REFUSAL = when(_HAS_GIVEN_WAY, Cause.FAIRNESS, given.GREATEST_CAUSE)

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
LOAD_REPORT = {
    "base": given.SERVER_COST.base,
    "step": given.SERVER_COST.step,
    "held": given.HELD,
    "pressure": LEVEL,
    "free": given.SERVER_COST.free,
    "present": given.IN_FLIGHT + given.WAITING,
}
SEALED_LOAD_REPORT = LOAD_REPORT | given.SEALED_QUOTE._asdict()
_THEIRS = given.REPORTED["present"] * 1000 - _OURS_THERE
HEARD = (
    *(Update(kept, given.REPORTED[kept.name]) for kept in (*given.NEIGHBOUR_COST, given.NEIGHBOUR_LEVEL)),
    Update(given.OTHERS, (given.OTHERS * (REPORT_MEMORY - 1) + _THEIRS) // REPORT_MEMORY, given.HAS_REPORT),
)
