"""The ways between simulated sites, and what the engine asks of the proxy at each."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from random import Random
from typing import Any

from fognode.model.demand import Demand
from fognode.model.kinds import Request
from fognode.model.measurements import Departure, Sample
from fognode.routing.expression import Values
from fogward.experiments.simulation.workload import Detail
from fogward.scenario.model import Scenario


@dataclass(slots=True, eq=False)
class Path:
    """A way from a site to a server, its own or a neighbour's. A proxy sees only `open`, and only its own."""

    source: int
    target: int
    rtt: float
    open: int = 0  # requests in flight; on a site's path to itself, everyone's requests at its server
    sent: int = 0  # in all, likewise


@dataclass(eq=False)
class Paths:
    local: Path
    links: list[Path] = field(default_factory=list)  # nearest first


def paths_of(scenario: Scenario) -> list[Paths]:
    paths = [Paths(Path(site, site, 0.0)) for site in range(len(scenario.sites))]
    links = scenario.links
    for rtt_ms, source, target in sorted(
        zip(links.rtt_ms.tolist(), links.source.tolist(), links.target.tolist(), strict=True)
    ):
        paths[source].links.append(Path(source, target, rtt_ms / 1000))
    return paths


def may_take(kind: Demand | None, path: Path) -> bool:
    return kind is None or path.source == path.target or 1000 * path.rtt <= kind.longest_link_ms + 1e-9


def deadline_of(kind: Demand | None) -> float:
    """In seconds."""
    return kind.deadline_ms / 1000 if kind and kind.deadline_ms else inf


def draw_class(demands: Sequence[Demand], random: Random) -> Demand | None:
    """The class of a site's next request, or None if it names none."""
    return random.choices(demands, [own.arrival_rate for own in demands])[0] if demands else None


class Proxy:
    """One site's proxy. A policy overrides `choose`, and whichever of the rest it needs."""

    def __init__(self, paths: Paths) -> None:
        self.local, self.links = paths.local, paths.links
        self.arrivals = self.to_cloud = 0
        self.has_refused = False  # the request that it has just placed nowhere, though it has a cloud
        self.waiting, self.let_in, self.room = deque[Any](), 0, 0
        self.report: Callable[[Sample, float], None] | None = None  # is told of each request that ends

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        """Where a user's request of that class goes. None is the cloud, or a refusal if that is barred."""
        raise NotImplementedError

    def describe(self, detail: Detail) -> None:
        """Of the request that is placed next."""

    def hurry(self, time_left: float) -> None:
        """Likewise: the seconds until its deadline."""

    def note(self, detail: Detail, path: Path | None) -> Request | None:
        """A request has been sent that way. Returns what the proxy can tell of it."""
        return None

    def departure(self, now: float) -> Departure | None:
        """Of the request that has just been placed."""
        return None

    def name_of(self, link: Path) -> str:
        raise NotImplementedError

    def admit(self, now: float, may_turn_away: bool, kind: Demand | None = None) -> bool:
        """Whether a neighbour's request joins this site's queue. If not, it goes back to its sender."""
        return True

    def is_still_in_time(self, now: float) -> bool:
        """Whether a request that has waited in the proxy can make its deadline."""
        return True

    def holds(self, kind: Demand | None) -> bool:
        """Whether a request for this site's server waits in the proxy, until it has fewer than `room`."""
        return False

    def retry(self, now: float, kind: Demand | None, tried: Path) -> Path | None:
        """Where a request goes that was turned away."""
        raise NotImplementedError

    def load_report(self, now: float) -> Values | None:
        """What goes back with a response to a neighbour."""
        return None

    def hear(self, link: Path, report: Values) -> None:
        """A neighbour's response has come back, and `link.open` no longer counts it."""
