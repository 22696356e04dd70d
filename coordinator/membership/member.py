"""Which nodes are here, and which links join them."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from protocol.messages import EnergyHints, Hello
from protocol.solver.arrays import Indices
from protocol.traffic import Report

Process = tuple[str, int]  # a node's name and session


@dataclass(eq=False)
class Member:
    """A node process. It is `confirmed` once it has echoed a lease, which a late hello cannot do."""

    hello: Hello
    key: bytes
    route: bytes
    stamp: float  # the node's latest clock reading
    joined_at: float
    heard_at: float  # the stamp of the last lease that it echoed; before that, the time of its hello
    confirmed: bool = False
    price_hint: float = 1.0
    report: Report | None = None
    hints: EnergyHints | None = None
    rival: tuple[int, float] | None = None  # another session with this key, and when it first spoke

    @property
    def name(self) -> str:
        return self.hello.name

    @property
    def session(self) -> int:
        return self.hello.session

    @property
    def process(self) -> Process:
        return self.name, self.session


class Topology:
    """The links that both of their ends declare, by position in `members`."""

    def __init__(self, members: Sequence[Member], cut: Collection[frozenset[str]] = ()) -> None:
        self.members = members
        self.names = [member.name for member in members]
        self.position = {name: place for place, name in enumerate(self.names)}
        willing = {member.name: frozenset(member.hello.targets) for member in members}
        links = [
            (self.position[source], place)
            for place, member in enumerate(members)
            for source in dict.fromkeys(member.hello.sources)
            if source != member.name
            and member.name in willing.get(source, ())
            # A box with several classes in it would mean nothing to a release that knows of none.
            and not (member.hello.class_count is None and members[self.position[source]].hello.class_count)
            and not (cut and frozenset((source, member.name)) in cut)
        ]
        ends = np.array(links, np.intp).reshape(-1, 2)
        self.source: Indices = ends[:, 0].copy()
        self.target: Indices = ends[:, 1].copy()  # in rising order
        self.revisions = [member.hello.revision for member in members]
        discreet = {member.hello.discreet for member in members}
        self.is_even = True in discreet and None not in discreet  # see `SleepSearch`


class TokenBucket:
    """The limit on how fast one node may send.

    Each message sent to a node earns it one answer; a few more a second are free.
    """

    FREE_PER_SECOND = 20.0
    BURST = 100.0

    def __init__(self, now: float) -> None:
        self._tokens, self._filled_at = self.BURST, now

    def earn(self) -> None:
        self._tokens += 1

    def spend(self, now: float, size: int) -> bool:
        """Whether a message of `size` bytes may be read. Large ones run up a debt."""
        tokens = self._tokens + (now - self._filled_at) * self.FREE_PER_SECOND
        if tokens < 1:
            return False
        self._tokens = (tokens if tokens < self.BURST else self.BURST) - 1 - size // 2**18
        self._filled_at = now
        return True
