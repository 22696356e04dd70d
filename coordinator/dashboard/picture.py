"""What the page draws, as /v1/network serves it and a report holds it. Rates are requests/s."""

from collections.abc import Mapping, Sequence

import numpy as np
from msgspec import Struct

from coordinator.solver.plan import ClassTotal, NodePlan

PICTURE_FORMAT = 1
MOST_POINTS = 300  # of a convergence chart


class SitePicture(Struct, kw_only=True, omit_defaults=True):
    """A site's name and place on the map."""

    id: str
    lat: float | None = None
    lon: float | None = None
    area: str | None = None


class LinkEnds(Struct):
    """One-way links, by position in `Picture.sites`."""

    source: list[int]
    target: list[int]


class Convergence(Struct):
    """The certified gap after some of the rounds of a solve, always with its first and its last."""

    tolerance: float
    rounds: list[int]
    gaps: list[float]

    @classmethod
    def of(cls, gaps: Sequence[float], tolerance: float) -> "Convergence":
        kept = np.linspace(0, len(gaps) - 1, min(len(gaps), MOST_POINTS)).round().astype(int).tolist()
        return cls(tolerance, [place + 1 for place in kept], [gaps[place] for place in kept])


class ServicePicture(Struct, kw_only=True):
    """What takes the place of the same fields of a `Picture` when one service is chosen."""

    name: str
    flows: Mapping[str, NodePlan]
    convergence: Convergence


class Picture(Struct, kw_only=True):
    """A network with its plan, and how the solve that made the plan converged."""

    format: int = PICTURE_FORMAT
    sites: Sequence[SitePicture]
    links: LinkEnds
    flows: Mapping[str, NodePlan]  # of the sites in the plan; empty where a sealed coordinator is the source
    convergence: Convergence
    services: Sequence[ServicePicture] = ()  # none where there is only the default one
    classes: Sequence[ClassTotal] = ()
