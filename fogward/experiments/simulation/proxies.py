"""What HAProxy does under each policy. The tests hold these against the real one, request by request."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from math import inf
from random import Random
from typing import NamedTuple

from fognode.model.demand import Demand
from fognode.model.measurements import Tier
from fognode.routing.runtime_config import (
    CROWD,
    MOST_BURSTS,
    REFUSAL_BURSTS,
    REPORT_MEMORY,
    ClassLimits,
    Link,
    RuntimeConfig,
)
from fogward.experiments.simulation.engine import Path, Paths, Proxy, Quote, may_take
from protocol.names import DEFAULT

_UNLIMITED = ClassLimits(None)


class Member(NamedTuple):
    """A server line of a HAProxy backend."""

    path: Path
    weight: int
    maxconn: int


@dataclass(slots=True)
class _Neighbour:
    path: Path
    hop: Link | None = None
    quote: Quote | None = None
    others: float = 0.0


class Priced(Proxy):
    """`fognode.routing.runtime_config`, as HAProxy carries them out. No simulated server fails."""

    def __init__(self, paths: Paths, rules: RuntimeConfig, names: Sequence[str]) -> None:
        super().__init__(paths)
        self._neighbours = {link: _Neighbour(link) for link in paths.links}
        self._by_name = {names[link.target]: neighbour for link, neighbour in self._neighbours.items()}
        self._paid = 0.0  # when the debt will be paid off
        self._tried = 0
        self.follow(rules)

    def follow(self, rules: RuntimeConfig) -> None:
        self._rules = rules
        for name, neighbour in self._by_name.items():
            neighbour.hop = rules.hops.get(name)

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        rules, chosen = self._rules, None
        limits = _UNLIMITED if kind is None else rules.classes.get(kind.name, _UNLIMITED)
        if (trial := rules.trial) is not None and trial.number != self._tried:
            to = trial.destination
            path = self._by_name[to].path if isinstance(to, str) else self.local if to is Tier.LOCAL else None
            if limits.refusal is None if path is None else may_take(kind, path):
                self._tried = trial.number
                return path
        cloud = rules.cloud
        best = cloud if limits.refusal is None else limits.refusal
        if rules.line is not None and self._pressure(now) < limits.endurance:
            cost = rules.line.cost(self.local.open) + cloud * self._pressure(now)
            if cost < best:
                best, chosen = cost, self.local
        for link, neighbour in self._neighbours.items():
            hop, quote = neighbour.hop, neighbour.quote
            if hop is None or hop.rtt >= best or quote is None or quote.line is None:
                continue
            if not may_take(kind, link) or quote.pressure >= limits.endurance:
                continue
            present = max(link.open - hop.on_wire, 0.0) + CROWD * neighbour.others
            cost = hop.rtt + hop.markup + quote.line.cost(present) + cloud * quote.pressure
            if cost < best:
                best, chosen = cost, link
        return chosen

    def admit(self, now: float) -> bool:
        cap = self._rules.cap
        if self._rules.line is None or self._pressure(now) >= REFUSAL_BURSTS**2:
            return False
        if cap is not None:
            self._paid = min(max(self._paid, now), now + MOST_BURSTS * cap.burst) + 1 / cap.rate
        return True

    def quote(self, now: float) -> Quote:
        return Quote(self._rules.line, self._pressure(now), self.local.open)

    def hear(self, link: Path, quote: Quote, now: float) -> None:
        neighbour = self._neighbours[link]
        ours = max(link.open - (neighbour.hop.on_wire if neighbour.hop else 0.0), 0.0)
        neighbour.quote = quote
        neighbour.others += (max(quote.present - ours, 0.0) - neighbour.others) / REPORT_MEMORY

    def _pressure(self, now: float) -> float:
        """In whole thousandths, as HAProxy has it."""
        cap = self._rules.cap
        if cap is None or self._paid <= now:
            return 0.0
        share = int(1000 * (self._paid - now) / cap.burst)
        return min(share * share // 1000 / 1000, cap.most_pressure)


class Split(Proxy):
    """Fixed random shares for each class. What the `shares` leave of 1 goes to the cloud."""

    def __init__(self, paths: Paths, shares: dict[str, dict[Path, float]], random: Random) -> None:
        super().__init__(paths)
        self._shares = {name: ([*own, None], list(accumulate(own.values()))) for name, own in shares.items()}
        self._random = random

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        choices, edges = self._shares[DEFAULT if kind is None else kind.name]
        return choices[bisect(edges, self._random.random())]


class First(Proxy):
    """`balance first`: the first server that is under its maxconn, and the cloud when none is."""

    def __init__(self, paths: Paths, members: Sequence[Member]) -> None:
        super().__init__(paths)
        self._members = list(members)

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        for path, _, maxconn in self._members:
            if path.open < maxconn and may_take(kind, path):
                return path
        return None


class LeastConnections(First):
    """`balance leastconn`: an idle server, or else the fewest requests for its weight. Equals take turns."""

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        members, least, chosen = self._members, inf, -1
        for position, (path, weight, maxconn) in enumerate(members):
            if kind is not None and not may_take(kind, path):
                continue
            if not path.open:
                chosen = position
                break
            if path.open < maxconn and (key := (path.open + 1) * 256 // weight) < least:
                least, chosen = key, position
        if chosen < 0:
            return None
        members.append(members.pop(chosen))
        return members[-1].path
