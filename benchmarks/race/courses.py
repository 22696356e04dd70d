"""The networks of the race and their requests. A kind, a load and a seed fix each."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fognode.model.demand import Demand
from fognode.model.kinds import Kind
from fognode.model.site import Site
from fogward.experiments.simulation.servers import SERVER_KINDS, ServerKind
from fogward.experiments.simulation.variety import VARIETIES, varied
from fogward.experiments.simulation.workload import Detail, Workload
from fogward.scenario.model import Links, Scenario, Service
from protocol.names import DEFAULT
from protocol.solver.arrays import Floats

KINDS = {
    "pool": "2 to 8 workers a site, and work that varies by 30%",
    "one worker": "the paper's model: one worker, and exponential work",
    "shared": "requests share 2 to 8 cores",
    "batch": "an accelerator takes batches of up to 4 to 8",
    "two sizes": "pools, where one request in eight is ten times as long",
    "slowdown": "pools, and the largest becomes five times as slow",
    "failure": "pools, and the largest answers 500 at once while its health path says 200",
    "cache": "pools behind a cache, which answers half of the requests ahead of the queue",
    "paths": "pools, with a long path, a short one, and a monitor's polls",
    "uploads": "pools, with some large bodies, and a thin uplink at each site",
    "chat": "conversations, at model servers that cache prompts",
    "rush": "pools with no cloud, rushes past the capacity of all sites, and one deadline",
    "two deadlines": "rushes, and two classes whose deadlines differ fivefold",
    "unequal": "rushes, with a long path and a short one",
    "all at once": "rushes, with both the two classes and the two paths",
}
SITES = 5
SWING, PERIOD_SECONDS = 0.85, 60.0  # each site's demand is a wave, and their peaks are spread over its period

# The ms that each class has, with demand split evenly. The tight deadline is four typical requests.
_ONE, _TWO = {"tight": 1000}, {"tight": 1000, "loose": 5000}
DEADLINES = {"rush": _ONE, "two deadlines": _TWO, "unequal": _ONE, "all at once": _TWO}
CLASS_HEADER = "X-Class"
# Demand doubles at every site for a third of the time, so any load over 0.5 passes the capacity of all.
# The default warm-up holds one whole rush, and the measured time two.
RUSH, RUSH_FROM, RUSH_SECONDS, RUSH_PERIOD_SECONDS = 2.0, 8.0, 10.0, 30.0
LONG_SHARE, LONG_RATIO = 0.25, 5  # a long request is 2.5 typical ones, so it mostly fits at an idle server
_LONG, _SHORT = Detail(Kind("POST", "/render")), Detail(Kind("GET", "/items/*"))


@dataclass(frozen=True)
class Course:
    """A site's `cloud_rtt_ms` is the whole time of a request there, of which `cloud_work` seconds is work."""

    kind: str
    seed: int
    scenario: Scenario
    cloud_work: float

    @property
    def servers(self) -> ServerKind:
        usual: ServerKind = "model" if self.kind == "chat" else "queue"
        return next((servers for servers in SERVER_KINDS if servers == self.kind), usual)

    @property
    def deadlines(self) -> dict[str, int]:
        """A course that has any has no cloud."""
        return DEADLINES.get(self.kind, {})

    @property
    def largest(self) -> int:
        return int(np.argmax([site.service_rate for site in self.scenario.sites]))

    def workload(self, warm_up: float, seconds: float, trial: bool = False) -> Workload:
        """A `trial` has other requests of the same pattern, for tuning."""
        random, end = np.random.default_rng([self.seed, trial]), warm_up + seconds
        peak = (1 + SWING) * sum(site.arrival_rate for site in self.scenario.sites)
        peak *= RUSH if self.deadlines else 1
        time = np.sort(random.uniform(0, end, random.poisson(peak * end)))
        site = random.integers(SITES, size=len(time))
        wave = 1 + SWING * np.cos(math.tau * (time / PERIOD_SECONDS - site / SITES))
        if self.deadlines:
            wave *= _rushes(time) / RUSH
        kept = random.random(len(time)) * (1 + SWING) < wave
        work = random.gamma(*((1, 1) if self.kind == "one worker" else (11, 1 / 11)), len(time))
        if self.kind == "two sizes":
            work *= np.where(random.random(len(time)) < 1 / 8, 10, 1) * 8 / 17
        workload = Workload(time[kept], site[kept], work[kept], warm_up, end, cloud_work=self.cloud_work)
        if self.kind in ("unequal", "all at once"):
            return _unequal(workload, random)
        variety = next((each for each in VARIETIES if each == self.kind), "alike")
        return varied(workload, variety, 2 * self.seed + trial)


def _rushes(time: Floats) -> Floats:
    """Demand at each time, over its mean."""
    share = RUSH_SECONDS / RUSH_PERIOD_SECONDS
    calm = (1 - RUSH * share) / (1 - share)
    return np.where((time - RUSH_FROM) % RUSH_PERIOD_SECONDS < RUSH_SECONDS, RUSH, calm)


def _unequal(workload: Workload, random: np.random.Generator) -> Workload:
    is_long = random.random(len(workload.time)) < LONG_SHARE
    work = workload.work * np.where(is_long, LONG_RATIO, 1) / (1 + LONG_SHARE * (LONG_RATIO - 1))
    return replace(workload, work=work, details=[_LONG if each else _SHORT for each in is_long])


def course_of(kind: str, load: float, seed: int) -> Course:
    """A ring with two chords. `load` is all demand over all capacity."""
    random = np.random.default_rng(seed)
    least, most, typical = {"one worker": (1, 1, 0.06), "batch": (4, 8, 0.4), "chat": (4, 8, 1.5)}.get(
        kind, (2, 8, 0.25)
    )
    workers = random.integers(least, most + 1, SITES)
    rates = workers / (typical * random.uniform(0.6, 1.4, SITES))
    cloud_work = 0.7 * typical
    sites = tuple(
        Site(
            id=f"site{number}",
            arrival_rate=load * float(rates.mean()),
            service_rate=float(rates[number]),
            workers=int(workers[number]),
            cloud_rtt_ms=random.uniform(200, 320) + 1000 * cloud_work,
        )
        for number in range(SITES)
    )
    pairs = np.array([(number, (number + 1) % SITES) for number in range(SITES)] + [(0, 2), (1, 3)])
    links = Links.both_ways(pairs, random.uniform(15, 90, len(pairs)))
    scenario = Scenario(kind, sites, links)
    if deadlines := DEADLINES.get(kind):
        rate = sites[0].arrival_rate / len(deadlines)
        classes = tuple(
            Demand(name=name, arrival_rate=rate, cloud=False, deadline_ms=ms)
            for name, ms in deadlines.items()
        )
        scenario = replace(scenario, services=(Service(DEFAULT, sites, (classes,) * SITES),))
    return Course(kind, seed, scenario, cloud_work)
