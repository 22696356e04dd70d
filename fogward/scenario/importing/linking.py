"""Which sites may forward to which, by the paper's rules."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fogward.scenario.geography import chord_m, distance_m, distinct_pairs, nearest_pairs
from fogward.scenario.links import MAX_LINKS
from fogward.scenario.model import Links
from protocol.errors import InputError
from protocol.solver.arrays import Floats


@dataclass(frozen=True)
class LinkRule:
    """`kind` is none, nearest or radius. A round trip takes `rtt_ms` plus `ms_per_km` for each km."""

    kind: str = "radius"
    radius_m: float = 500.0
    rtt_ms: float = 20.0
    ms_per_km: float = 0.0

    def __str__(self) -> str:
        if self.kind == "none":
            return "no links"
        reach = f"links between sites within {self.radius_m:g} m"
        if self.kind == "nearest":
            reach = "a one-way link from each site to its nearest"
        return f"{reach}, at {self.rtt_ms:g} ms" + (
            f" plus {self.ms_per_km:g} ms a km" if self.ms_per_km else ""
        )

    def links(self, points: Floats) -> Links:
        """The links among `points`. A site forwards to its nearest, which need not forward to it."""
        if self.kind == "none":
            return Links()
        if self.kind == "nearest":
            source, target = nearest_pairs(points, 1).T
            return Links(source, target, self._rtt_ms(points[source], points[target]))
        tree, reach = KDTree(points), chord_m(self.radius_m)
        self._check_count(tree, points, reach)
        pairs = distinct_pairs(tree.query_pairs(reach, output_type="ndarray"))
        return Links.both_ways(pairs, self._rtt_ms(points[pairs[:, 0]], points[pairs[:, 1]]))

    def _rtt_ms(self, one: Floats, other: Floats) -> Floats:
        return (self.rtt_ms + self.ms_per_km * distance_m(one, other) / 1000).round(6)

    def _check_count(self, tree: KDTree, points: Floats, reach: float) -> None:
        """Count a few points at a time, so that a hopeless radius is refused at once."""
        ends = 0
        for some in np.array_split(points, len(points) // 256 + 1):
            ends += int(tree.query_ball_point(some, reach, return_length=True).sum()) - len(some)
            if ends > 2 * MAX_LINKS:
                raise InputError(
                    f"a radius of {self.radius_m:g} m makes more than {MAX_LINKS:,} links, the limit; "
                    "give a smaller --radius-m, or --links nearest"
                )
