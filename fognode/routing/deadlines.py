"""The part of the routing rule that holds a request's predicted time against what is left of its deadline.

A destination is *sure* if nearly all answers like this one come in time there. Where times vary widely none
is, and a server with no queue at all would often run dry. So failing a sure one, a request may still go where
it is likely to be in time, and its wait takes only a small part of the time that it has to spare.
"""

from typing import NamedTuple

from fognode.routing import inputs as given
from fognode.routing.expression import Condition, Number, Update, when
from fognode.routing.inputs import NEVER, SECONDS, CurveInputs, MarginInputs

# In thousandths. From 330 to 500, the share in time of a simulated rush moves by about a point.
WAIT_SHARE = 400

# A refusal teaches nothing. So after a few, one request goes to a destination with room, whatever is thought.
DOUBTS_PER_TRIAL = 4
TRIAL_PAUSE, CLOUD_TRIAL_PAUSE = SECONDS, 10 * SECONDS  # a cloud always has room, and may be paid for

HAS_DEADLINE = given.TIME_LEFT < NEVER

# On the fast path a request's kind is not looked up, so there must be time for the longest.
HAS_TIME_TO_SPARE = given.SERVER_TIME.at(given.IN_FLIGHT * 1000) * given.LONGEST // 1000 < given.TIME_LEFT


def has_room(time: CurveInputs, queue: Number) -> Condition:
    """Whether a server has fewer requests than it works on at once. `queue` is in thousandths."""
    return ~((queue + 500) * time.step // 1000 > time.base)


class Prospect(NamedTuple):
    """A request's predicted time at one destination, in the parts that vary differently."""

    way: Number  # the round trip, the sending of its body and the reading of its prompt
    own: Number
    wait: Number
    margin: MarginInputs
    round_trip: Number  # which no estimate of the rest can be blamed for
    has_room: Condition
    trial_pause: int = TRIAL_PAUSE

    @property
    def is_within_reach(self) -> Condition:
        return ~HAS_DEADLINE | (self.round_trip < given.TIME_LEFT)

    @property
    def is_sure(self) -> Condition:
        return self._fits(self.margin.sure_own, given.KIND_SURE_MARGIN, self.margin.sure_wait)

    @property
    def is_worth_the_risk(self) -> Condition:
        return self._fits(self.margin.own, given.KIND_MARGIN, self.margin.wait * 1000 // WAIT_SHARE)

    @property
    def is_worth_a_trial(self) -> Condition:
        waited = given.NOW - given.LAST_TRIAL_AT + (given.LAST_TRIAL_AT - given.NOW)  # a clock may jump back
        is_due = ~(given.DOUBTS < DOUBTS_PER_TRIAL) & (waited > self.trial_pause)
        return is_due & self.has_room & (self.round_trip < given.TIME_LEFT)

    def _fits(self, own: Number, of_kind: Number, wait: Number) -> Condition:
        there = self.own * (own * when(of_kind > 0, of_kind, 1000) // 1000) + self.wait * wait
        return self.way + there // 1000 < given.TIME_LEFT


def note_outcome(is_refused: Condition, is_trial: Condition) -> tuple[Update, ...]:
    return (
        Update(given.LAST_TRIAL_AT, given.NOW, is_trial),
        Update(given.DOUBTS, when(is_trial, 0, given.DOUBTS + 1), is_trial | is_refused),
    )
