"""What HAProxy does under each policy. The tests hold these against the real one, request by request."""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from random import Random
from typing import NamedTuple

from fognode.proxy.rules import FADE_TIME, REFUSAL_BURSTS, Line, Rules
from fogward.simulation.engine import Path, Paths, Proxy, Quote


class Member(NamedTuple):
    """A server line of a HAProxy backend."""

    path: Path
    weight: int
    maxconn: int


class Priced(Proxy):
    """`fognode.proxy.rules`, as `fognode.proxy.program` carries them out."""

    def __init__(self, paths: Paths, rules: Rules, names: Sequence[str]) -> None:
        super().__init__(paths)
        self._rules = rules
        self._quoted = Line(rules.line.base + rules.crowd, rules.line.step, rules.line.held)
        self._paid = 0.0  # when the debt will be paid off
        hops = rules.hops
        self._flows = {
            link: hops[names[link.target]].flow for link in paths.links if names[link.target] in hops
        }
        self._quotes = dict.fromkeys(self._flows, (Line(0.0, 0.0, 0.0), 0.0, -inf))

    def choose(self, now: float) -> Path | None:
        rules, chosen = self._rules, None
        best = cloud = rules.cloud
        if rules.cap:
            waiting = max(self.local.open + 1 - rules.workers, 0)
            cost = rules.line.base + rules.line.step * waiting + cloud * self._pressure(now)
            if cost < best:
                best, chosen = cost, self.local
        for link, flow in self._flows.items():
            if link.rtt >= best:
                break
            line, pressure, heard = self._quotes[link]
            if now - heard < rules.memory:
                queue = max(link.open - flow * (link.rtt + line.held), 0)
                extra = max(cloud * pressure - (now - heard) / FADE_TIME, 0)
                cost = link.rtt + line.base + line.step * queue + extra
            else:
                cost = inf if link.open else link.rtt
            if cost < best:
                best, chosen = cost, link
        return chosen

    def admit(self, now: float) -> bool:
        rules = self._rules
        if not rules.cap or self._paid - now >= REFUSAL_BURSTS * rules.burst:
            return False
        self._paid = max(self._paid, now) + 1 / rules.cap
        return True

    def quote(self, now: float) -> Quote:
        return self._quoted, self._pressure(now)

    def hear(self, link: Path, quote: Quote, now: float) -> None:
        self._quotes[link] = (*quote, now)

    def _pressure(self, now: float) -> float:
        """In whole thousandths, as HAProxy has it."""
        if self._paid <= now:
            return 0.0
        share = int(1000 * (self._paid - now) / self._rules.burst)
        return share * share // 1000 / 1000


class Split(Proxy):
    """Fixed random shares. What the `shares` leave of 1 goes to the cloud."""

    def __init__(self, paths: Paths, shares: dict[Path, float], random: Random) -> None:
        super().__init__(paths)
        self._choices, self._edges, self._random = [*shares, None], list(accumulate(shares.values())), random

    def choose(self, now: float) -> Path | None:
        return self._choices[bisect(self._edges, self._random.random())]


class First(Proxy):
    """`balance first`: the first server that is under its maxconn, and the cloud when none is."""

    def __init__(self, paths: Paths, members: Sequence[Member]) -> None:
        super().__init__(paths)
        self._members = list(members)

    def choose(self, now: float) -> Path | None:
        for path, _, maxconn in self._members:
            if path.open < maxconn:
                return path
        return None


class LeastConnections(First):
    """`balance leastconn`: an idle server, or else the fewest requests for its weight. Equals take turns."""

    def choose(self, now: float) -> Path | None:
        members, least, chosen = self._members, inf, -1
        for position, (path, weight, maxconn) in enumerate(members):
            if not path.open:
                chosen = position
                break
            if path.open < maxconn and (key := (path.open + 1) * 256 // weight) < least:
                least, chosen = key, position
        if chosen < 0:
            return None
        members.append(members.pop(chosen))
        return members[-1].path
