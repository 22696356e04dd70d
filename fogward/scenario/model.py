"""A whole network as its operator or a researcher knows it."""

from dataclasses import dataclass, field

import numpy as np

from fognode.site import Site
from protocol.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Links:
    """One-way links between different sites: `source[l]` may forward work to `target[l]`.

    Ends are positions in `Scenario.sites`. A two-way link appears once in each direction.
    """

    source: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    target: Indices = field(default_factory=lambda: np.zeros(0, np.intp))
    rtt_ms: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def both_ways(cls, pairs: Indices, rtt_ms: Floats) -> "Links":
        """Two-way links from rows of distinct pairs, ordered by source and then target."""
        source, target = np.concatenate([pairs, pairs[:, ::-1]]).T.astype(np.intp)
        order = np.lexsort((target, source))
        return cls(source[order], target[order], np.tile(rtt_ms, 2)[order])

    def __len__(self) -> int:
        return len(self.source)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Sites and the links between them. `warnings` is what the reader wants a person to know."""

    name: str
    sites: tuple[Site, ...]
    links: Links = field(default_factory=Links)
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.sites)} sites, {len(self.links)} one-way links>"
