"""What each tuning constant of the node is worth, in simulation. The figures do not depend on the machine.

python -m benchmarks.constants [NAME ...] [--seeds 1 2 3] [--together]

A NAME is a file (levels), a constant (levels.ALARM) or a value to try (levels.ALARM=12). Each cell is the
change from the code as it stands, in percent, on the same requests. A star marks one that is over 1% and over
twice the noise, which is what a change of no consequence does to the same runs. One seed only screens: give
three or more before believing a few percent. In the cases named "t.", nodes are told their servers' sizes.
In the others they learn them.

The simulator has no failures, stalls, slow uploads or sampling, so the constants for those are not here.
One seed of everything takes about half an hour.
"""

import argparse
import ast
import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from importlib.machinery import SourceFileLoader
from itertools import pairwise
from math import inf
from multiprocessing import get_context
from pathlib import Path

import numpy as np

NODE = Path(__file__).parents[1] / "fognode"

# The value that switches each constant's mechanism off or, where none does, its half and its double.
VALUES = {
    "curves": {"CHARGED_SHARE": [1], "LOAD_SHARE": [1]},
    "policy": {"CROWD": [1000], "REPORT_MEMORY": [1], "TURN_AWAY_BURSTS": [1000]},
    "runtime_config": {"REPORT_SECONDS": [0.25, 1]},
    "configure": {"BURST_REQUESTS": [12, 48], "BURST_ROUND_TRIPS": [0], "FIRST_QUEUE": [inf]},
    "state": {"URGENT_CHANGE": [inf], "LOCAL_SILENCE_SECONDS": [inf]},
    "half_open": {"FOR_TIMING": [0]},
    "estimates": {"LOAD_SECONDS": [1e-9]},
    "site": {"WORTH_A_PLAN": [0], "PAUSE_SECONDS": [0], "DOUBTFUL_PAUSE_SECONDS": [3], "SURE": [0]},
    "distance": {"PROBES": [1], "PROBE_DOUBT": [inf], "LINK_OUTLIER": [30], "MEMORY_SECONDS": [inf]},
    "rates": {
        "WORTH_A_PLAN": [0],
        "SURE": [0],
        "STEP": [inf],
        "STEP_SAMPLES": [2],
        "WINDOW": [60, 240],
    },
    "hypotheses": {
        "TYPICAL_WORK": [1],
        "TOGETHER": [0],
        "ENDINGS": [1],
        "MEMORY_SECONDS": [inf],
        "SCORE_MEMORY": [150, 600],
        "UNFILLED_SHARE": [1],
        "WORST_SCORE": [15, 60],
        "TAILS": [1e6],
        "DEPENDENCE": [1],
        "BATCH_HANDICAP": [0],
        "BENEFIT_OF_DOUBT": [0],
        "REFUTED": [0],
        "OPTIMISM": [0.5],
        "HEADROOM": [inf],
        "NOT_QUICK": [0],
        "TEST_EVERY": [inf],
    },
    "levels": {
        "MEMORY": [150, 600],
        "SKEW_MEMORY": [300],
        "LEAST_SKEW_MEMORY": [0],
        "OUTLIER": [1e9],
        "OVER_PLAIN": [1e9],
        "SLACK": [0.4, 1.6],
        "MOST": [1.5, 6],
        "ALARM": [inf],
        "HEAVY_TAIL": [0],
        "FIRST_SPREAD": [0.35, 1.4],
        "LEAST_SPREAD": [1e-6],
    },
    "fast_path": {
        "STEP": [0.087, 0.34],
        "WIDTH": [0.35, 1.4],
        "LEAST_DEPTH": [1, 4],
        "MOST_TIME": [1],
        "LEAST_SWITCHES": [0],
        "FEWEST": [8, 32],
        "SURE": [1.5, 6],
    },
    "server": {"KEPT": [500, 2000], "REPLAYED": [1000], "LONG_WAIT": [1]},
}
# Changes of no consequence. Each upsets a few choices, and so all that follows them.
NUDGES = [{"curves.CHARGED_SHARE": share} for share in (0.68, 0.69, 0.71, 0.72)]


@dataclass(frozen=True)
class Network:
    """Unequal sites that are all linked. A peak of demand goes round them."""

    learn: bool = True
    sites: int = 3
    servers: str = "queue"
    workers: tuple[int, ...] = (2, 4, 8)
    work_seconds: float = 0.15
    work_cv: float = 0.3
    long_share: float = 0.0  # of requests, that are twelve times as long as the rest
    cloud_ms: float = 135.0  # its round trip. Work takes as long there as at a typical site
    load: float = 0.65  # all demand over all capacity
    cap: float | None = None  # as a share of each server's rate
    swing: float = 0.8  # of each site's demand, about its mean
    surge: float = 1.0  # on demand, through the middle third of the run
    slowdown: float = 1.0  # of the largest server, likewise
    seconds: float = 75.0
    warm_up: float = 10.0
    runs: int = 1  # for each seed

    def __call__(self, random):
        runs = [self.run(random) for _ in range(self.runs)]
        return {outcome: np.mean([run[outcome] for run in runs]) for outcome in runs[0]}

    def run(self, random):
        from fogward.experiments.simulation.nodes import Nodes

        scenario = self.scenario(random)
        rates = np.array([site.service_rate for site in scenario.sites])
        workload, nodes = self.workload(random, self.load * rates.mean()), Nodes(scenario, self.learn)
        simulation = nodes.simulation(self.servers, workload)
        largest = simulation.servers[rates.argmax()]

        def slow_down(factor, _):
            largest.service_time *= factor

        simulation.events.at(self.seconds / 3, slow_down, self.slowdown)
        simulation.events.at(2 * self.seconds / 3, slow_down, 1 / self.slowdown)
        seen = simulation.play(workload)
        found = {"mean": seen.response_ms.mean(), "p99": np.percentile(seen.response_ms, 99)}
        if self.cap:
            found["load/cap"] = (seen.load / rates).max() / self.cap
        return found | ({"plans": nodes.plans} if self.learn else {})

    def scenario(self, random):
        from fognode.model.site import Site
        from fogward.scenario.model import Links, Scenario

        workers = np.resize(self.workers, self.sites)
        rates = workers / (self.work_seconds * random.uniform(0.75, 1.25, self.sites))
        sites = tuple(
            Site(
                id=f"site{number}",
                arrival_rate=self.load * float(rates.mean()),
                service_rate=rate,
                workers=int(workers[number]),
                max_load=self.cap and self.cap * rate,
                cloud_rtt_ms=self.cloud_ms + random.uniform(-25, 25) + 1000 * self.work_seconds,
            )
            for number, rate in enumerate(rates.tolist())
        )
        pairs = np.column_stack(np.triu_indices(self.sites, 1))
        return Scenario("network", sites, Links.both_ways(pairs, random.uniform(10, 50, len(pairs))))

    def workload(self, random, rate):
        from fogward.experiments.simulation.workload import Workload

        count = random.poisson((1 + self.swing) * self.surge * rate * self.sites * self.seconds)
        time, site = np.sort(random.random(count)), random.integers(self.sites, size=count)
        wave = (1 + self.swing * np.cos(2 * np.pi * (time - site / self.sites))) / (1 + self.swing)
        kept = random.random(count) < wave / np.where(abs(time - 1 / 2) < 1 / 6, 1, self.surge)
        work = random.gamma(self.work_cv**-2, self.work_cv**2, count)
        work *= np.where(random.random(count) < self.long_share, 12, 1) / (1 + 11 * self.long_share)
        return Workload(self.seconds * time[kept], site[kept], work[kept], self.warm_up, self.seconds)


def steady(random, load=0.7, cap=None):
    """Thirty sites of unequal and steady demand, which is where a plan knows most."""
    from msgspec import structs

    from fogward.experiments.simulation.experiment import Experiment, simulate
    from fogward.experiments.simulation.policies import Policies
    from fogward.scenario.generate import random_network

    seed = int(random.integers(10**6))
    scenario = random_network(30, seed, load)
    if cap:
        sites = tuple(structs.replace(site, max_load=cap * site.service_rate) for site in scenario.sites)
        scenario = replace(scenario, sites=sites)
    seen = simulate(Policies(scenario), Experiment(seconds=8, seed=seed))
    return {"mean": seen.mean_response_ms, "p99": seen.p99_ms, "load/cap": seen.worst_load_share}


def demand(random):
    """Requests counted each second, from a start and through two steps, at a quiet site and a busy one."""
    from fognode.estimation.rates import RateEstimator

    errors, changes = [], 0
    for usual in (10, 300):
        estimator, rates, values = RateEstimator(), usual * np.repeat([1, 2, 0.7], 200), []
        for count in random.poisson(rates * random.gamma(50, 1 / 50, len(rates))).tolist():
            estimator.add(count, 1.0)
            values.append(estimator.value or 0.0)
        errors.append(np.abs(values / rates - 1).mean())
        changes += sum(before != after for before, after in pairwise(values))
    return {"error": np.mean(errors), "plans": changes}


def link(random):
    """A link with jitter and rare stalls, used in spells. Its delay changes while it is idle."""
    from fognode.estimation.distance import LINK_OUTLIER, DistanceEstimator

    estimator, errors = DistanceEstimator(LINK_OUTLIER), []
    for second, delay in enumerate(np.repeat(random.uniform(0.02, 0.04, 10), 120)):
        probe, *requests = delay * random.gamma(25, 1 / 25, 4) + 0.5 * (random.random(4) < 0.01)
        estimator.add_probe(probe)
        for seconds in requests if 60 <= second % 120 < 90 else ():
            estimator.add(seconds)
        estimator.age(1.0)
        errors.append(abs(estimator.seconds() / delay - 1))
    return {"error": np.mean(errors)}


_TOLD = Network(learn=False, sites=8)
_QUICK = replace(_TOLD, workers=(1,), work_seconds=0.005, work_cv=1, seconds=20, warm_up=3)
TOLD = {
    "t.pools": _TOLD,
    "t.shared": replace(_TOLD, servers="shared"),
    "t.batch": replace(_TOLD, servers="batch", workers=(4, 8)),
    "t.light": replace(_QUICK, load=0.3),
    "t.heavy": replace(_QUICK, load=0.9),
    "t.surge": replace(_QUICK, surge=2),
    "t.caps": replace(_QUICK, cap=0.5, load=0.45),
    "t.flood": replace(_QUICK, sites=16, cap=0.1, load=0.7, seconds=8, warm_up=0),
    "t.busy": replace(_QUICK, sites=3, workers=(2, 8), load=0.8, seconds=15),
    "t.lender": replace(_QUICK, sites=2, workers=(1, 16), load=0.5, seconds=10),
    "t.steady": steady,
    "t.tight": partial(steady, load=0.45, cap=0.5),
    "t.slow": replace(_TOLD, work_seconds=3, seconds=1500, warm_up=200),
}
LEARNING = {
    "pools": Network(),
    "steady": Network(swing=0, work_seconds=0.25, work_cv=0.6, seconds=200),
    "light": Network(load=0.25),
    "single": Network(workers=(1,), work_seconds=0.04, work_cv=1, load=0.85),
    "shared": Network(servers="shared"),
    "batch": Network(servers="batch", workers=(4, 8), work_seconds=0.2),
    "cache": Network(servers="cache"),
    "uneven": Network(servers="cache", work_cv=1),
    "tailed": Network(long_share=0.1),
    "rare": Network(long_share=0.02),
    "halves": Network(long_share=0.5),
    "large": Network(workers=(12, 24, 48), work_seconds=1, load=0.8),
    "near": Network(cloud_ms=40, load=0.8),
    "surge": Network(load=0.4, surge=3),
    "slowdown": Network(slowdown=4),
    "quick": Network(slowdown=4, work_seconds=0.02, seconds=9, warm_up=0),
    "crawl": Network(slowdown=10, work_seconds=2, seconds=600, warm_up=80),
    "cold": Network(seconds=8, warm_up=0, runs=5),
}
CASES = TOLD | LEARNING | {"demand": demand, "link": link}


def cases_for(name):
    """Those in which the constant could matter."""
    stem, constant = name.split(".")
    if stem in ("policy", "runtime_config", "curves") or constant.startswith(("BURST", "LOAD")):
        return [*TOLD, "pools", "slowdown"]
    two_groups = ["cache", "uneven", "tailed", "rare", "halves", "slowdown", "crawl"]
    some = {
        "site": ["steady", "slowdown", "cold"],
        "rates": ["demand", "steady", "surge"],
        "distance": ["link"],
        "fast_path": two_groups,
        "server": two_groups,
    }
    return some.get(stem, [*LEARNING])


def rewritten(path, changes):
    """A file's syntax tree with other values for its constants, and the names of those that it has."""
    tree, found = ast.parse(path.read_text()), set()
    for statement in tree.body[:]:
        for target in ast.walk(statement.targets[0]) if isinstance(statement, ast.Assign) else ():
            if isinstance(target, ast.Name) and (name := f"{path.stem}.{target.id}") in changes:
                again = ast.Assign([target], ast.Constant(changes[name]))
                tree.body.insert(tree.body.index(statement) + 1, ast.copy_location(again, statement))
                found.add(name)
    return ast.fix_missing_locations(tree), found


def override(changes):
    """Rewrite the node's modules as they load, so that all that is derived from a constant follows it."""
    assert "fognode" not in sys.modules
    get_code, stems = SourceFileLoader.get_code, {name.partition(".")[0] for name in changes}

    def get_rewritten_code(loader, module):
        if module.startswith("fognode.") and (path := Path(loader.path)).stem in stems:
            return compile(rewritten(path, changes)[0], path, "exec")
        return get_code(loader, module)

    SourceFileLoader.get_code = get_rewritten_code


def exists(name):
    return any(rewritten(path, {name: 0})[1] for path in NODE.rglob(f"{name.partition('.')[0]}.py"))


def play(cases, seeds):
    found = {}
    for case in cases:
        runs = [CASES[case](np.random.default_rng([seed, *case.encode()])) for seed in seeds]
        found |= {(outcome, case): np.log([run[outcome] for run in runs]).mean() for outcome in runs[0]}
    return found


def measure(changes, cases, seeds):
    """The mean log of each outcome of each case, in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn"), override, (changes,)) as process:
        return process.submit(play, cases, seeds).result()


def show(title, change, noise=None):
    cases = list(dict.fromkeys(case for _, case in change))
    print(f"\n{title}\n{'':9}" + "".join(f"{case:>9} " for case in cases))
    for outcome in dict.fromkeys(outcome for outcome, _ in change):
        cells = dict.fromkeys(cases, "")
        for key in change.keys() & {(outcome, case) for case in cases}:
            clear = noise is not None and abs(change[key]) > max(0.01, 2 * noise[key])
            cells[key[1]] = f"{100 * np.expm1(change[key]):+.1f}{'*' if clear else ' '}"
        print(f"{outcome:9}" + "".join(f"{cell:>10}" for cell in cells.values()), flush=True)


def changes_of(names):
    listed = [(f"{stem}.{name}", values) for stem, own in VALUES.items() for name, values in own.items()]
    for given in names or VALUES:
        wanted, _, value = given.partition("=")
        found = [(name, values) for name, values in listed if wanted in (name, *name.split("."))]
        for name, values in [(wanted, [ast.literal_eval(value)])] if value else found or [(wanted, [])]:
            if values and exists(name):
                yield from ({name: value} for value in values)
            else:
                print(f"Skipping {name}: give a constant that the node has, as levels.ALARM", file=sys.stderr)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help="by default, all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--together", action="store_true", help="make all the changes at once")
    given = parser.parse_args()
    trials = list(changes_of(given.names))
    if not trials:
        parser.error("there is nothing to measure")
    if given.together:
        trials = [{name: value for changes in trials for name, value in changes.items()}]

    def cases_of(*trials):
        return [case for case in CASES if any(case in cases_for(name) for each in trials for name in each)]

    usual, *nudged = (measure(changes, cases_of(*trials), given.seeds) for changes in [{}, *NUDGES])
    noise = {key: np.sqrt(np.mean([(each[key] - usual[key]) ** 2 for each in nudged])) for key in usual}
    show("Noise", noise)
    for changes in trials:
        found = measure(changes, cases_of(changes), given.seeds)
        title = ", ".join(f"{name} = {value:g}" for name, value in changes.items())
        show(title, {key: found[key] - usual[key] for key in found}, noise)


if __name__ == "__main__":
    main()
