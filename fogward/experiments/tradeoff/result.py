"""A tradeoff as the Python API returns it and `--json` writes it."""

from typing import Any, Literal

import msgspec
from msgspec import Struct

TRADEOFF_FORMAT = 1

# What is traded: everyone's energy for each request, the fog's for each request that it serves (η), or money.
Count = Literal["total", "fog", "price"]


class Point(Struct, frozen=True, kw_only=True):
    """One feasible plan."""

    energy_weight: float | None  # that gave it, in ms per joule; None for a blend of two plans
    cost_weight: float | None  # likewise, in ms per unit of price
    mean_response_ms: float
    price_per_million: float
    joules_per_request: float  # servers and cloud, over all requests
    fog_joules_per_request: float | None  # servers, over the requests that they serve; None if none
    total_w: float
    cloud_share: float
    asleep: int
    gap: float | None  # of the solve behind it

    def spent(self, count: Count) -> float:
        """The energy or money that `count` trades. A fog that serves nothing is infinitely inefficient."""
        if count == "price":
            return self.price_per_million
        if count == "total":
            return self.joules_per_request
        return float("inf") if self.fog_joules_per_request is None else self.fog_joules_per_request


class Frontier(Struct, frozen=True):
    """A Pareto frontier: `points` from the fastest plan on, each slower and more efficient than the last."""

    points: list[Point]
    fastest: Point
    most_efficient: Point | None  # within the tolerable response time; None if even the fastest is over it


class Tradeoff(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The frontiers of a scenario with and without forwarding."""

    format: int
    count: Count
    tolerable_ms: float
    with_forwarding: Frontier
    without_forwarding: Frontier
    target_mean_ms: float | None = None
    at_target: Point | None = (
        None  # the plan that `run` gives for it, with forwarding; None if it cannot be met
    )

    def frontiers(self) -> dict[str, Frontier]:
        """The curves by title. Where forwarding changes nothing, as for one node, there is one."""
        if self.with_forwarding == self.without_forwarding:
            return {"Each site alone": self.without_forwarding}
        return {"With forwarding": self.with_forwarding, "Without forwarding": self.without_forwarding}

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON types."""
        document: dict[str, Any] = msgspec.to_builtins(self)
        return document
