"""The part of the routing rule that has the client with the most in flight wait first, and be refused first.

Waiting     A server takes requests in the order that they come. So once its queue is long, the proxy keeps
            the rest in a waiting room, where each gives way by how many its client has in flight.
Refusal     When a request is refused, its client is *owed*, unless one with fewer in flight already is. While
            refusals go on, clients with more find every queue a little longer, which leaves a place free.
"""

from fognode.routing import inputs as given
from fognode.routing.expression import Condition, Number, Update, when
from fognode.routing.inputs import SECONDS

# The places that a request gives way in the waiting room, for each that its client has in flight. With 2, two
# clients that both keep it busy get half of the server each.
PLACES_PER_REQUEST = 2
OWED_FOR = 30 * SECONDS  # after that client's last request, or anyone's last refusal
RESERVED_PART = 5  # one place in so many of a queue is left free, and one more

_HOLDS_ALL = given.ROOM_OPENS_AT.equals(0)
IS_HELD = (
    given.MAY_WAIT
    & ~given.SKIPS_QUEUE
    & ~(given.IN_FLIGHT < given.ROOM_OPENS_AT)
    & (_HOLDS_ALL | ~(given.CLIENT_IN_FLIGHT < given.PATIENCE))
)
_PLACES = given.CLIENT_IN_FLIGHT * PLACES_PER_REQUEST
GIVES_WAY_MS = _PLACES * given.SERVER_TIME.step // 10**6

# What a request waits for, in thousandths of a request. Those that pass the room by slow it in proportion.
_AHEAD = when(_HOLDS_ALL | given.PATIENCE.equals(0), given.WAITING, given.WAITING.at_most(_PLACES))
_SLOWED = (given.IN_FLIGHT - given.ROOM_SIZE) * 1000 // given.ROOM_SIZE + 1000
QUEUE_HERE = given.IN_FLIGHT * 1000 + when(IS_HELD, _AHEAD * _SLOWED, 0)

_OWED_SINCE = given.REFUSED_AT.at_most(given.OWED_SEEN_AT)
_ANYONE_IS_OWED = (given.NOW - _OWED_SINCE < OWED_FOR) & ~(_OWED_SINCE > given.NOW + OWED_FOR)
_IS_OWED = given.CLIENT.equals(given.OWED_CLIENT)
ALL_IS_CALM = ~(given.NOW - given.REFUSED_AT < OWED_FOR)
EXCESS = when(_ANYONE_IS_OWED & ~_IS_OWED, given.CLIENT_IN_FLIGHT - given.OWED_IN_FLIGHT, 0)


def with_reserve(queue: Number) -> Number:
    """The queue by which a request is refused. An empty one stays empty."""
    return queue + (EXCESS * 1000).at_most(queue).at_most(queue // RESERVED_PART + 1000)


def note_client(is_refused: Condition) -> tuple[Update, ...]:
    has_least = ~_ANYONE_IS_OWED | ~(given.CLIENT_IN_FLIGHT > given.OWED_IN_FLIGHT)
    is_owed = when((_IS_OWED & ~ALL_IS_CALM) | (is_refused & has_least), 1, 0) > 0
    return (
        Update(given.OWED_CLIENT, given.CLIENT, is_owed),
        Update(given.OWED_IN_FLIGHT, given.CLIENT_IN_FLIGHT, is_owed),
        Update(given.OWED_SEEN_AT, given.NOW, is_owed),
        Update(given.REFUSED_AT, given.NOW, is_refused),
    )
