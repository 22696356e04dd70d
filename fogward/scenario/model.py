"""A whole network as its operator or a researcher knows it."""

from dataclasses import dataclass, field, replace

import numpy as np

from fognode.model.demand import Demand
from fognode.model.site import Site
from protocol.names import DEFAULT
from protocol.solver.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Links:
    """One-way links between different sites: `source[l]` may forward work to `target[l]`.

    Ends are positions in `Scenario.sites`. A two-way link appears once in each direction.
    """

    source: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    target: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    rtt_ms: Floats = field(default_factory=lambda: np.zeros(0))
    price: Floats | None = None  # for a million requests; None if every link is free

    @classmethod
    def both_ways(cls, pairs: Indices, rtt_ms: Floats) -> "Links":
        """Two-way links from rows of distinct pairs, ordered by source and then target."""
        source, target = np.concatenate([pairs, pairs[:, ::-1]]).T.astype(np.intp)
        order = np.lexsort((target, source))
        return cls(source[order], target[order], np.tile(rtt_ms, 2)[order])

    def __len__(self) -> int:
        return len(self.source)


@dataclass(frozen=True, eq=False)
class Service:
    """One service at every site, in the order of `Scenario.sites`.

    Each of `sites` has this service's server, or a `service_rate` of 0, and the sum of its `demands`.
    """

    name: str
    sites: tuple[Site, ...]
    demands: tuple[tuple[Demand, ...], ...]


@dataclass(frozen=True, eq=False)
class Scenario:
    """Sites and the links between them. `warnings` is what the reader wants a person to know.

    With `services`, those are what is planned, and the two rates of each of `sites` are only their sums.
    """

    name: str
    sites: tuple[Site, ...]
    links: Links = field(default_factory=Links)
    warnings: tuple[str, ...] = ()
    services: tuple[Service, ...] = ()

    def each_service(self) -> tuple[Service, ...]:
        """The services to plan. A scenario that names none has the default one, with no classes."""
        return self.services or (Service(DEFAULT, self.sites, ((),) * len(self.sites)),)

    def apart(self) -> list["Scenario"]:
        """A scenario for each service."""
        return [replace(self, sites=own.sites, services=(own,)) for own in self.services] or [self]

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.sites)} sites, {len(self.links)} one-way links>"
