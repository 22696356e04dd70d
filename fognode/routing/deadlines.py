"""The part of the routing rule that holds a request's predicted time against what is left of its deadline.

A destination is *sure* if nearly all answers like this one come in time there. Where times vary widely none
is, and a server with no queue at all would often run dry. So failing a sure one, a request may still go where
it is likely to be in time, and its wait takes only a small part of the time that it has to spare.
"""

from typing import NamedTuple

from fognode.estimation.margins import TELLING_WAIT
from fognode.routing import inputs as given
from fognode.routing.expression import Condition, Number, Update, when
from fognode.routing.fairness import ALL_IS_CALM
from fognode.routing.inputs import NEVER, SECONDS, CurveInputs, MarginInputs

# In thousandths. From 330 to 500, the share in time of a simulated rush moves by about a point.
WAIT_SHARE = 400

# A refusal teaches nothing. So after a few, one request goes where there is no queue, whatever is thought.
DOUBTS_PER_TRIAL, DOUBT_LASTS = 4, 60 * SECONDS
TRIAL_PAUSE, CLOUD_TRIAL_PAUSE = SECONDS, 10 * SECONDS  # a cloud always has room, and may be paid for
TRIAL_PART = 5  # trials take no more than one part in so many of a server's time

HAS_DEADLINE = given.TIME_LEFT < NEVER

# On the fast path a request's kind is not looked up, so there must be time for the longest.
HAS_TIME_TO_SPARE = given.SERVER_TIME.at(given.IN_FLIGHT * 1000) * given.LONGEST // 1000 < given.TIME_LEFT

_DOUBTS = when(given.NOW - given.DOUBTED_AT < DOUBT_LASTS, given.DOUBTS, 0)
_OF_KIND = [
    when(chosen > 0, chosen, 1000)
    for whole, stream in zip(given.KIND_MARGINS, given.STREAM_MARGINS, strict=True)
    for chosen in [when(given.ASKS_FOR_STREAM, stream, whole)]
]


def has_room(time: CurveInputs, queue: Number) -> Condition:
    """Whether a server has fewer requests than it works on at once. `queue` is in thousandths."""
    return ~((queue + 500) * time.step // 1000 > time.base)


class Prospect(NamedTuple):
    """A request's predicted time at one destination, in the parts that vary differently."""

    way: Number  # the round trip, and the sending of its body
    reading: Number  # of its prompt
    own: Number
    wait: Number
    margin: MarginInputs
    round_trip: Number  # which no estimate of the rest can be blamed for
    has_room: Condition
    occupies: Number  # the time for which it takes up the whole of its server
    is_cloud: bool = False

    @property
    def is_within_reach(self) -> Condition:
        return ~HAS_DEADLINE | (self.round_trip < given.TIME_LEFT)

    @property
    def is_sure(self) -> Condition:
        return self._fits(self.margin.sure_own, _OF_KIND[1], self.margin.sure_wait)

    @property
    def is_worth_the_risk(self) -> Condition:
        return self._fits(self.margin.own, _OF_KIND[0], self.margin.wait * 1000 // WAIT_SHARE)

    @property
    def is_kept_out_by_others(self) -> Condition:
        """Whether there is a queue, and it would be in time but for that."""
        return ~self.has_room & (~HAS_DEADLINE | self._replace(wait=self.wait * 0).is_worth_the_risk)

    @property
    def is_worth_a_trial(self) -> Condition:
        waited = given.NOW - given.LAST_TRIAL_AT + (given.LAST_TRIAL_AT - given.NOW)  # a clock may jump back
        is_doubted = ~(_DOUBTS < DOUBTS_PER_TRIAL)
        if self.is_cloud:  # it is the one to try when servers are full, too
            is_due = (is_doubted | ~ALL_IS_CALM) & (waited > CLOUD_TRIAL_PAUSE)
        else:
            is_due = is_doubted & (waited > TRIAL_PAUSE) & (waited > self.occupies * TRIAL_PART)
        is_telling = ~(self.wait * round(1 / TELLING_WAIT) > self.own)
        return is_due & is_telling & (self.round_trip < given.TIME_LEFT)

    def _fits(self, own: Number, of_kind: Number, wait: Number) -> Condition:
        there = self.own * (own * of_kind // 1000) + self.wait * wait + self.reading * self.margin.reading
        return self.way + there // 1000 < given.TIME_LEFT


def note_outcome(is_doubtful: Condition, is_trial: Condition) -> tuple[Update, ...]:
    """A refusal `is_doubtful` if it rests on an estimate alone, and not on a queue."""
    return (
        Update(given.LAST_TRIAL_AT, given.NOW, is_trial),
        Update(given.DOUBTS, when(is_trial, 0, _DOUBTS + 1), is_trial | is_doubtful),
        Update(given.DOUBTED_AT, given.NOW, is_doubtful),
    )
