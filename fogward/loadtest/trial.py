"""One load test, from a scenario to its summary."""

import math
import tempfile
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fognode.proxy.haproxy import find_haproxy
from fognode.site import Site
from fogward.demo.users import Call, Reply, send_all
from fogward.loadtest.baselines import balancing_configuration, split_configuration
from fogward.loadtest.testbed import PATIENCE_SECONDS, Station, Testbed
from fogward.scenario.model import Scenario
from fogward.simulation.balancing import Balancing
from fogward.simulation.engine import Observed
from fogward.simulation.experiment import Experiment, Factor, total_rate, tuned
from fogward.simulation.policies import Policies
from fogward.simulation.summary import Summary, summarise
from fogward.simulation.workload import Workload, draw_workload
from protocol.errors import InputError

MAX_SITES = 50
MAX_RATE = 2000  # requests/s; one Python process plays all the users, services and links
EASY_RATE = 200
MAX_SECONDS = 3600
WARM_UP_SECONDS = 3.0
TOLERABLE_LATENESS = 0.05  # of the mean response


class Trial(Experiment, frozen=True, kw_only=True):
    """The options of `fogward loadtest`."""

    slow: Factor | None = None


class Finding(NamedTuple):
    summary: Summary
    slow: float
    warnings: list[str]


class LoadTest:
    """Making one checks it and does its sums, so that `run` has only real time to spend."""

    def __init__(self, scenario: Scenario, trial: Trial) -> None:
        self._trial, self._named, self.seconds = trial, Policies(scenario), trial.seconds or 30.0
        rate = total_rate(self._named, trial)
        self.slow = trial.slow or float(math.ceil(rate / EASY_RATE))
        if len(scenario.sites) > MAX_SITES:
            raise InputError(
                f"{len(scenario.sites):,} sites are too many to run on one machine, where the limit is "
                f"{MAX_SITES}; use `fogward simulate`"
            )
        if rate / self.slow > MAX_RATE:
            raise InputError(
                f"{rate / self.slow:,.0f} requests/s is over the limit of {MAX_RATE:,}; "
                f"give --slow {math.ceil(rate / EASY_RATE)}"
            )
        if self.seconds > MAX_SECONDS:
            raise InputError(f"--seconds is {self.seconds:g}; give at most {MAX_SECONDS:,}")
        find_haproxy()
        self._policies = Policies(slowed(scenario, self.slow))
        self._settings: Balancing | None = tuned(self._policies, trial)

    async def run(self) -> Finding:
        trial, policies, replies = self._trial, self._policies, list[Reply]()
        workload = draw_workload(
            trial.surge * policies.demand,
            self.seconds,
            WARM_UP_SECONDS,
            trial.seed,
            trial.burstiness,
            trial.service_cv,
        )
        async with AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogward-")))
            testbed = await Testbed.open(policies.scenario, folder, stack)
            await (testbed.run_fogward() if trial.policy == "plan" else testbed.run_baseline(self._configure))
            await send_all(calls_of(workload, testbed), replies.append, PATIENCE_SECONDS)
            testbed.check_alive()
        measured = [reply for reply in replies if reply.call.due >= workload.warm_up]
        summary = summarise(
            self._observe(measured),
            dict(zip(self._named.names, policies.caps.tolist(), strict=True)),
            trial.policy,
            self._settings,
            trial.surge,
            self.seconds,
        )
        late_ms = 1000 * float(np.mean([reply.late for reply in measured]))
        warning = f"requests left a mean of {late_ms:.1f} ms late; use a quieter machine or a greater --slow"
        return Finding(
            summary, self.slow, [warning] * (late_ms > TOLERABLE_LATENESS * summary.mean_response_ms)
        )

    def _configure(self, station: Station) -> str:
        policy, paths = self._trial.policy, station.paths
        if self._settings is None:
            return split_configuration(
                station.wiring, self._policies.shares(policy, paths), station.addresses
            )
        members = self._policies.members(paths, self._settings)
        return balancing_configuration(station.wiring, policy, members, station.addresses)

    def _observe(self, replies: list[Reply]) -> Observed:
        sites = self._policies.scenario.sites
        answered = [reply for reply in replies if reply.served_by is not None]
        servers = [reply.served_by for reply in answered]
        at_home = sum(reply.served_by == sites[reply.call.site].id for reply in answered)
        return Observed(
            response_ms=np.array([1000 * r.seconds + sites[r.call.site].user_rtt_ms for r in answered]),
            load=np.array([servers.count(site.id) for site in sites]) / self.seconds,
            forwarded=len(answered) - at_home - servers.count("cloud"),
            to_cloud=servers.count("cloud"),
            errors=len(replies) - len(answered),
        )


def slowed(scenario: Scenario, factor: float) -> Scenario:
    """The same network with every time `factor` times as long, under names that need no escaping.

    Each limit is first turned into the cap that it implies, which slows like any other rate.
    """
    sites = tuple(
        Site(
            id=f"site{number}",
            arrival_rate=site.arrival_rate / factor,
            service_rate=site.service_rate / factor,
            max_load=cap / factor,
            workers=site.workers,
            cloud_rtt_ms=site.cloud_rtt_ms * factor,
            user_rtt_ms=site.user_rtt_ms * factor,
        )
        for number, (site, cap) in enumerate(
            zip(scenario.sites, Policies(scenario).caps.tolist(), strict=True)
        )
    )
    return Scenario(scenario.name, sites, replace(scenario.links, rtt_ms=scenario.links.rtt_ms * factor))


def calls_of(workload: Workload, testbed: Testbed) -> Iterator[Call]:
    for due, site, work in workload.requests():
        yield Call(due, site, f"http://{testbed.stations[site].wiring.listen}/?work={work:.6f}")
