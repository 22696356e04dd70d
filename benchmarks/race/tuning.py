"""The rivals' best settings for a course, searched in the simulator on other requests than the race's."""

import math
from typing import NamedTuple

from benchmarks.race.courses import PERIOD_SECONDS, Course
from fognode.model.demand import Demand
from fogward.experiments.simulation.engine import Simulation
from fogward.experiments.simulation.paths import Path, Paths, Proxy, paths_of
from fogward.experiments.simulation.policies import BALANCERS, Policies
from fogward.experiments.simulation.proxies import Member
from fogward.experiments.simulation.workload import Detail


class Script(NamedTuple):
    """The settings of Envoy's script, which estimates each destination's time from its own open requests."""

    queue_weight: float  # on the wait behind a full server
    others: float  # how many requests at a neighbour each of this site's stands for
    free_share: float  # of a server's workers, that can be filled before it counts as full
    sending_weight: float  # on the time that a body takes on the uplink
    threshold: float | None = None  # with no cloud, the estimate in seconds past which it refuses


class Tuned(NamedTuple):
    mode: str  # HAProxy's
    backends: list[list[Member]]  # HAProxy's, at each site
    script: Script


def script_terms(course: Course, path: Path, script: Script) -> tuple[float, float, float, float]:
    """A destination's estimate is a + b · max(c · open − d, 0), for these four."""
    site = course.scenario.sites[path.target]
    alone, others = site.workers / site.service_rate, 1 if path.source == path.target else script.others
    return (
        path.rtt + alone,
        script.queue_weight / site.service_rate,
        others,
        script.free_share * site.workers - 1,
    )


def longest_estimate(course: Course, site: int, script: Script) -> float:
    """The seconds past which the script sends a request to the cloud, or refuses it."""
    return script.threshold or course.scenario.sites[site].cloud_rtt_ms / 1000


class Scripted(Proxy):
    def __init__(self, course: Course, paths: Paths, script: Script, uplink: float) -> None:
        super().__init__(paths)
        self._per_byte, self._sending = script.sending_weight / uplink, 0.0
        self._longest = longest_estimate(course, paths.local.source, script)
        self._terms = {path: script_terms(course, path, script) for path in (paths.local, *paths.links)}

    def describe(self, detail: Detail) -> None:
        self._sending = self._per_byte * detail.body_bytes

    def choose(self, now: float, kind: Demand | None = None) -> Path | None:
        times = {path: a + b * max(c * path.open - d, 0) for path, (a, b, c, d) in self._terms.items()}
        times[self.local] -= self._sending
        best = min(times, key=times.__getitem__)
        return best if times[best] < self._longest else None


def tune(course: Course) -> Tuned:
    """They are tuned for the network as it starts, since no operator knows of a slowdown beforehand."""
    policies, trial = Policies(course.scenario), course.workload(5, PERIOD_SECONDS, trial=True)

    def mean(proxies: list[Proxy]) -> float:
        return float(Simulation(course.scenario, proxies, course.servers).play(trial).response_ms.mean())

    modes = {mode: policies.tune(mode, trial, "full", course.servers) for mode in BALANCERS}
    mode = min(modes, key=lambda mode: mean(policies.proxies(mode, modes[mode])))
    scripts = [
        Script(weight, others, free, sending)
        for weight in (0.5, 1, 2, 3, 5)
        for others in (1, 2, 3)
        for free in (0, 0.7, 1)
        for sending in ((1, 2, 4, 8) if trial.uplink < math.inf else (0,))
    ]
    script = min(
        scripts,
        key=lambda script: mean(
            [Scripted(course, paths, script, trial.uplink) for paths in paths_of(course.scenario)]
        ),
    )
    return Tuned(mode, [policies.members(paths, modes[mode]) for paths in paths_of(course.scenario)], script)
