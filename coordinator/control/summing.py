"""The sums from which a sealed coordinator has the network's traffic and energy, and no one site's."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence

from coordinator.control.effects import Effect, Event
from coordinator.control.members import Members
from coordinator.exchange.mask_peers import mask_peers
from coordinator.membership.member import Member
from protocol import sums
from protocol.codec import Refused
from protocol.masking import WORD_BYTES, sum_of_words
from protocol.messages import EnergyHints, Part, Peer, Poll
from protocol.names import DEFAULT
from protocol.sums import Summed

STALE_SECONDS = 3.5 * sums.SUM_SECONDS  # a sum or two may be spoiled by a loss
MOST_MISSED, BENCHED_SUMS = 2, 12  # a node that misses so many in a row is left out of so many


class Summing:
    """A sum that lacks any part is dropped. Nobody is asked for a mask, so nothing of it can be read."""

    def __init__(self, members: Members, emit: Callable[[Effect], None], now: float) -> None:
        self.services: tuple[str, ...] = (DEFAULT,)
        self.summed_at = now
        self._members, self._emit = members, emit
        self._latest: Summed | None = None
        self._number, self._asked_at = 0, now
        self._asked_of: tuple[str, ...] = ()
        self._waiting: set[str] = set()
        self._parts: list[bytes] = []
        self._missed: Counter[str] = Counter()
        self._benched: dict[str, int] = {}  # until which sum
        self._was_unsound = False

    def latest(self, now: float) -> Summed | None:
        return self._latest if now < self.summed_at + STALE_SECONDS else None

    def beat(self, ready: Sequence[Member], cut: Collection[frozenset[str]], now: float) -> None:
        if now < self._asked_at + 0.95 * sums.SUM_SECONDS:  # a beat's timer may ring a little early
            return
        self._note_missed()
        able = {
            member.name: member
            for member in ready
            if member.hello.discreet is not None and member.name not in self._benched
        }
        peers = mask_peers(list(able.values()), cut, sums.FEWEST_PEERS)
        self._number, self._waiting, self._parts = self._number + 1, set(peers), []
        self._asked_of, self._asked_at = self.services, now

        def poll(name: str) -> tuple[Member, Poll]:
            others = tuple(Peer(*able[other].process, able[other].key) for other in sorted(peers[name]))
            member, epoch = able[name], self._members.epoch
            return member, Poll(
                session=member.session, epoch=epoch, number=self._number, peers=others, services=self.services
            )

        self._members.send_each(map(poll, peers))

    def take(self, name: str, part: Part, now: float) -> None:
        if (part.epoch, part.number) != (self._members.epoch, self._number) or name not in self._waiting:
            return
        size = sums.size_of_part(self._asked_of)
        if len(part.masked) != WORD_BYTES * size:
            raise Refused("malformed", "its part of a sum has the wrong length")
        self._waiting.remove(name)
        self._parts.append(part.masked)
        if not self._waiting:
            self._publish(Summed.of(sum_of_words(self._parts, size, sums.ONE), self._asked_of), now)

    def _publish(self, summed: Summed | None, now: float) -> None:
        if summed is None and not self._was_unsound:
            self._emit(Event("distrust", None, "gave up a sum: the parts add up to what no network can have"))
        self._was_unsound = summed is None
        if summed is not None:
            self._latest, self.summed_at = summed, now
            self._members.summed_hints = EnergyHints(summed.usual_weight, *summed.usual_seconds)
            self._emit(summed)

    def _note_missed(self) -> None:
        self._benched = {name: until for name, until in self._benched.items() if until > self._number}
        self._missed = Counter({name: self._missed[name] + 1 for name in self._waiting})
        for name in sorted(self._waiting):
            if self._missed[name] >= MOST_MISSED and name in self._members.present:
                self._benched[name] = self._number + BENCHED_SUMS
                self._emit(Event("distrust", name, "left out of the sums for a while: it gives no part"))
