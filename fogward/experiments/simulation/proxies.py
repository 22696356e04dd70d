"""What HAProxy does under each policy. The tests hold these against the real one, request by request."""

from bisect import bisect
from collections.abc import Sequence
from itertools import accumulate
from math import inf
from random import Random
from typing import NamedTuple

from fognode.model.demand import Demand
from fognode.model.kinds import Request
from fognode.model.measurements import Departure, Destination, Tier
from fognode.routing import inputs, proxy
from fognode.routing.expression import Values
from fognode.routing.prompts import PREFIXES
from fognode.routing.runtime_config import RuntimeConfig
from fogward.experiments.simulation.paths import Path, Paths, Proxy, may_take
from fogward.experiments.simulation.workload import Detail
from protocol.names import DEFAULT

_ANY = Demand(arrival_rate=0.0)


class Member(NamedTuple):
    """A server line of a HAProxy backend."""

    path: Path
    weight: int
    maxconn: int


class Priced(Proxy):
    """Fogward's own rule, on the simulator's paths. No simulated server fails."""

    def __init__(self, paths: Paths, names: Sequence[str], classes: Sequence[Demand]) -> None:
        super().__init__(paths)
        self._names = {link: names[link.target] for link in paths.links}
        self.rule = proxy.Proxy(RuntimeConfig(cost=None, cloud=0.0), self._names.values(), classes or [_ANY])
        self._paths: dict[Destination | None, Path] = {name: link for link, name in self._names.items()}
        self._paths[Tier.LOCAL] = paths.local
        self._facts = {path: self.rule.at[to] for to, path in self._paths.items() if to is not None}
        self._served: set[tuple[Destination, object]] = set()  # the parts of prompts, and where each went

    def describe(self, detail: Detail) -> None:
        unread = {to: self._unread(detail, to) for to in self.rule.at} if detail.prompt else {}
        is_continued = any((to, detail.prompt) in self._served for to in unread)
        self.rule.describe(
            Request(detail.kind, detail.body_bytes, None, bool(detail.prompt)), unread, is_continued
        )

    def hurry(self, time_left: float) -> None:
        self.rule.hurry(time_left)

    def note(self, detail: Detail, path: Path | None) -> Request:
        if detail.prompt is None:
            return Request(detail.kind, detail.body_bytes)
        to = Tier.CLOUD if path is None else self._names.get(path, Tier.LOCAL)
        unread = self._unread(detail, to)
        starts = (detail.prompt.start(length) for length in PREFIXES if length <= detail.body_bytes)
        self._served.update((to, part) for part in (*starts, detail.prompt))
        return Request(detail.kind, detail.body_bytes, unread, asks_for_stream=True)

    def departure(self, now: float) -> Departure:
        backlog = max(self.rule.site[inputs.UPLINK_FREE_AT.name] / inputs.SECONDS - now, 0.0)
        return Departure(now, self.rule.site[inputs.BYTES_SENT.name], backlog)

    def name_of(self, link: Path) -> str:
        return self._names[link]

    def _unread(self, detail: Detail, to: Destination) -> int:
        assert detail.prompt is not None
        prefixes = [(to, detail.prompt.start(length)) in self._served for length in PREFIXES]
        return proxy.unread(detail.body_bytes, prefixes, (to, detail.prompt) in self._served)

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        self._count(*self._facts)
        return self._path_to(self.rule.place(now, (kind or _ANY).name))

    def retry(self, now: float, kind: Demand | None, tried: Path) -> Path | None:
        self._count(*self._facts)
        return self._path_to(self.rule.retry(now, (kind or _ANY).name, self._names[tried]))

    def _path_to(self, destination: Destination | None) -> Path | None:
        self.has_refused = destination is None
        return self._paths.get(destination)

    def is_still_in_time(self, now: float) -> bool:
        self._count(self.local)
        return self.rule.is_still_in_time(now)

    def holds(self, kind: Demand | None) -> bool:
        self.room = room.size if (room := self.rule.config.room) else inputs.MANY
        return self.rule.holds((kind or _ANY).name)

    def admit(self, now: float, may_turn_away: bool, kind: Demand | None = None) -> bool:
        self._count(self.local)
        return self.rule.admit(now, may_turn_away, (kind or _ANY).name)

    def load_report(self, now: float) -> Values:
        self._count(self.local)
        return self.rule.load_report(now)

    def hear(self, link: Path, report: Values) -> None:
        self._count(link)
        self.rule.hear(self._names[link], report)

    def check(self, link: Path, other: "Priced", now: float) -> None:
        self._count(link)
        other._count(other.local)
        self.rule.check(self._names[link], other.rule, now)

    def _count(self, *paths: Path) -> None:
        self.rule.site[inputs.WAITING.name] = len(self.waiting)
        for path in paths:
            self._facts[path]["in_flight"] = path.open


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
