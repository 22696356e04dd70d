"""Measured round trips between hosts, and the links that they give."""

from dataclasses import dataclass, replace

import numpy as np

from fognode.model.site import MAX_TIME_MS
from fogward.scenario.model import Links
from fogward.scenario.tables.matrix import Matrix
from protocol.errors import InputError
from protocol.solver.arrays import Indices

RTT_DECIMALS = 6


@dataclass(frozen=True)
class RoundTrips:
    """`links` between `hosts`, which have `names` or else only an order.

    `mirrored` counts the links that were measured only the other way, and `zeros` the gaps written as 0.
    """

    label: str
    names: list[str] | None
    hosts: int
    links: Links
    mirrored: int = 0
    zeros: int = 0

    def __post_init__(self) -> None:
        if (longest := self.links.rtt_ms.max(initial=0)) > MAX_TIME_MS:
            raise InputError(
                f"{self.label} has a round trip of {longest:g} ms, and the limit is {MAX_TIME_MS:g}; "
                "check the unit, and leave a gap empty"
            )

    @classmethod
    def of_matrix(cls, label: str, matrix: Matrix, factor: float) -> "RoundTrips":
        """A gap is no link in that direction, unless no pair is given both ways, as in a triangle."""
        rtt_ms = np.where(matrix.in_ms, matrix.values, matrix.values * factor).round(RTT_DECIMALS)
        measured = rtt_ms > 0
        mirrored = 0 if (measured & measured.T).any() else int(measured.sum())
        zeros = (matrix.values == 0) & ~(measured.T & bool(mirrored))
        if mirrored:
            rtt_ms = np.where(measured, rtt_ms, rtt_ms.T)
        source, target = np.nonzero(rtt_ms > 0)
        links = Links(source, target, rtt_ms[source, target])
        return cls(label, matrix.names, len(rtt_ms), links, mirrored, int(zeros.sum()))

    def among(self, site_of_host: Indices) -> Links:
        """The links between sites, in order. A host whose site is -1 is left out."""
        source, target = site_of_host[self.links.source], site_of_host[self.links.target]
        kept = np.flatnonzero((source >= 0) & (target >= 0))
        kept = kept[np.lexsort((target[kept], source[kept]))]
        return replace(self.links, source=source[kept], target=target[kept], rtt_ms=self.links.rtt_ms[kept])
