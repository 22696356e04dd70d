"""Each rival's one setting with the most requests in time, searched in the simulator on other requests."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.race.courses import PERIOD_SECONDS, Course
from benchmarks.race.tuning import Script, Scripted, Tuned
from fogward.experiments.simulation.balancing import Balancing
from fogward.experiments.simulation.engine import Simulation
from fogward.experiments.simulation.paths import Paths, Proxy, paths_of
from fogward.experiments.simulation.policies import BALANCERS, Policies
from fogward.experiments.simulation.proxies import Member
from fogward.experiments.simulation.workload import Workload

Ladders = dict[str, Sequence[float]]
Setting = dict[str, float]

_DEPTHS = (0.5, 0.75, 1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 11, 16, 23, 32, 64)
_LIMITS: Ladders = {"local": _DEPTHS, "link": (0, 0.125, 0.25, 0.375, *_DEPTHS), "by_speed": (1, 0.5, 0)}
_WEIGHTS: Ladders = {"weight_power": (1, 0.5, 0), "link_weight": (1 / 4, 1 / 64, 1 / 16, 1 / 8, 1 / 2, 1)}
_SCRIPTS: Ladders = {
    "threshold": (0.3, 0.35, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2, 3, 4, 5, 8, 16),
    "others": (0.5, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 32, 64),
    "queue_weight": (1, 0.25, 0.5, 0.75, 1.5, 2, 3, 5),
    "free_share": (1, 0.7, 0.35, 0),
}


class Limits(NamedTuple):
    """HAProxy's settings. Unlike a `Balancing`, they can give a link fewer requests than its server has
    workers, which matters when several sites fill one server."""

    local: float  # the maxconn of the site's own server, over its size
    link: float  # likewise of a neighbour, with 0 for none
    by_speed: float = 1  # a size is a server's workers at 0, and in proportion to its service rate at 1
    weight_power: float = 0
    link_weight: float = 1

    def members(self, course: Course, paths: Paths) -> list[Member]:
        sites = course.scenario.sites
        typical = sum(site.workers for site in sites) / sum(site.service_rate for site in sites)
        sizes = [
            site.workers * (typical * site.service_rate / site.workers) ** self.by_speed for site in sites
        ]
        weights = Balancing(self.local, self.link, 0, self.weight_power, self.link_weight)

        def maxconn(site: int) -> int:
            if site != paths.local.target:
                return math.ceil(self.link * sizes[site])
            # It also holds back neighbours' requests, so one under the workers would leave some idle.
            return max(math.ceil(self.local * sizes[site]), sites[site].workers)

        members = Policies(course.scenario).members(paths, weights)
        return [member._replace(maxconn=maxconn(member.path.target)) for member in members]


def balancers(course: Course, mode: str, limits: Limits) -> list[Proxy]:
    return [BALANCERS[mode](paths, limits.members(course, paths)) for paths in paths_of(course.scenario)]


def scripted(course: Course, script: Script) -> list[Proxy]:
    return [Scripted(course, paths, script, math.inf) for paths in paths_of(course.scenario)]


def share_in_time(course: Course, proxies: list[Proxy], workload: Workload) -> float:
    tallies = Simulation(course.scenario, proxies, course.servers).play(workload).classes.values()
    return sum(tally.in_time for tally in tallies) / sum(tally.with_deadline for tally in tallies)


def best_limits(course: Course, trial: Workload) -> tuple[str, Limits]:
    def best(mode: str) -> tuple[float, str, Limits]:
        share, setting = _search(
            _LIMITS | (_WEIGHTS if mode == "leastconn" else {}),
            lambda setting: share_in_time(course, balancers(course, mode, Limits(**setting)), trial),
        )
        return share, mode, Limits(**setting)

    return max(map(best, BALANCERS))[1:]


def best_script(course: Course, trial: Workload) -> Script:
    script = functools.partial(Script, sending_weight=0)
    _, best = _search(_SCRIPTS, lambda each: share_in_time(course, scripted(course, script(**each)), trial))
    return script(**best)


def tune_for_deadlines(course: Course) -> Tuned:
    trial = course.workload(5, 2 * PERIOD_SECONDS, trial=True)
    mode, limits = best_limits(course, trial)
    backends = [limits.members(course, paths) for paths in paths_of(course.scenario)]
    return Tuned(mode, backends, best_script(course, trial))


def _search(ladders: Ladders, score: Callable[[Setting], float]) -> tuple[float, Setting]:
    """The highest score, and its setting.

    With two deadlines, short queues and long ones can each be a peak. So it starts from the best of a grid
    over the first two ladders, with the rest at their first values, and then tries whole ladders in turn.
    Those two begin at no queue at all, so only their far ends can be too near.
    """

    @functools.cache
    def at(values: tuple[float, ...]) -> float:
        return score(dict(zip(ladders, values, strict=True)))

    first, second, *rest = ladders.values()
    best, before = max(itertools.product(first[::2], second[::2], *(each[:1] for each in rest)), key=at), None
    while best != before:
        before = best
        for place, ladder in enumerate(ladders.values()):
            best = max([best, *((*best[:place], value, *best[place + 1 :]) for value in ladder)], key=at)
    setting = dict(zip(ladders, best, strict=True))
    if best[0] == first[-1] or best[1] == second[-1]:
        warnings.warn(
            f"a rival's best setting, {setting}, is at the edge of the search; widen it", stacklevel=2
        )
    return at(best), setting
