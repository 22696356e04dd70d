"""HAProxy's own modes at their best: a family of settings, and a search through it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

from msgspec import Struct, structs

from fognode.model.site import Site
from fogward.experiments.simulation.paths import Paths
from fogward.experiments.simulation.proxies import Member

Tuning = Literal["full", "plain"]

MAX_WEIGHT = 64  # HAProxy divides by weights in whole numbers, so greater ones would blur its choice

_LIMITS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 48, 64, 128, 256, 1024, 4096)
_LADDERS: dict[str, tuple[float, ...]] = {
    "limit_power": (0, 0.5, 1),
    "link_limit": (0, 0.5, *_LIMITS),
    "local_limit": _LIMITS,
    "weight_power": (0, 0.5, 1),
    "link_weight": (1 / 16, 1 / 8, 1 / 4, 1 / 2, 1),
}


class Balancing(Struct, frozen=True):
    """A server's maxconn and weight scale with a power of its size: its service rate over the mean."""

    local_limit: float
    link_limit: float
    limit_power: float = 0
    weight_power: float = 0
    link_weight: float = 1  # against the site's own server


def members_of(
    paths: Paths, sites: Sequence[Site], sizes: Sequence[float], settings: Balancing
) -> list[Member]:
    """A site's backend: its own server, then its neighbours, nearest first. One of size 0 is left out."""
    drafts = []
    for path in (paths.local, *paths.links):
        size, own = sizes[path.target], path is paths.local
        limit = settings.local_limit if own else settings.link_limit
        if size and limit:
            maxconn = math.ceil(limit * size**settings.limit_power) + sites[path.target].workers - 1
            drafts.append((path, size**settings.weight_power * (1 if own else settings.link_weight), maxconn))
    scale = MAX_WEIGHT / max((weight for _, weight, _ in drafts), default=1)
    return [Member(path, max(round(scale * weight), 1), maxconn) for path, weight, maxconn in drafts]


def best_balancing(trial: Callable[[Balancing], float], tuning: Tuning, *, weighted: bool) -> Balancing:
    """The settings with the least `trial`.

    `plain` finds one maxconn for every server. `full` moves one setting at a time, until no step along
    any ladder helps.
    """
    cost = functools.cache(trial)
    if tuning == "plain":
        limit = _descend(_LIMITS, 4, lambda limit: cost(Balancing(limit, limit)))
        return Balancing(limit, limit)
    best, before = Balancing(4, 4, 1, 1, 1 / 4) if weighted else Balancing(4, 4, 1), None
    while best != before:
        before = best
        for name, ladder in _LADDERS.items():
            if weighted or "weight" not in name:
                best = _improve(best, name, ladder, cost)
    return best


def _improve(
    settings: Balancing, name: str, ladder: Sequence[float], cost: Callable[[Balancing], float]
) -> Balancing:
    def at(value: float) -> Balancing:
        return structs.replace(settings, **{name: value})

    return at(_descend(ladder, getattr(settings, name), lambda value: cost(at(value))))


def _descend(ladder: Sequence[float], start: float, cost: Callable[[float], float]) -> float:
    rung = ladder.index(start)
    for direction in (-1, 1):
        while 0 <= rung + direction < len(ladder) and cost(ladder[rung + direction]) < cost(ladder[rung]):
            rung += direction
    return ladder[rung]
