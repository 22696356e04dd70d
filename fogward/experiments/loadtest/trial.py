"""One load test, from a scenario to its summary."""

import heapq
import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from random import Random
from typing import NamedTuple

import numpy as np
from msgspec import structs

from fognode.haproxy.runtime.process import find_haproxy
from fognode.model.demand import LONGEST_DEADLINE_MS, Demand
from fognode.model.site import Site
from fogward.experiments.demo.users import Call, Reply, send_all
from fogward.experiments.loadtest.baselines import balancing_configuration, split_configuration
from fogward.experiments.loadtest.testbed import PATIENCE_SECONDS, Station, Testbed
from fogward.experiments.simulation.balancing import Balancing
from fogward.experiments.simulation.experiment import Experiment, Factor, total_rate, tuned
from fogward.experiments.simulation.observed import Observed, Tally
from fogward.experiments.simulation.paths import deadline_of, draw_class
from fogward.experiments.simulation.policies import Policies
from fogward.experiments.simulation.replay import Replay
from fogward.experiments.simulation.summary import Summary, summarise
from fogward.experiments.simulation.workload import Workload, draw_workload
from fogward.provisioning.services import CLASS_HEADER
from fogward.scenario.model import Scenario, Service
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

    def __init__(self, scenario: Scenario, trial: Trial, replay: Replay | None = None) -> None:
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
        if scenario.services and trial.policy != "plan":
            raise InputError(
                "with services, only --policy plan is run; use `fogward simulate` for the others"
            )
        find_haproxy()
        self._policies = Policies(slowed(scenario, self.slow))
        self._replay = replay and replay.slowed(self.slow)
        if self._replay is not None:
            self.seconds = min(self.seconds, self._replay.seconds / trial.surge)
        self._settings: Balancing | None = tuned(self._policies, trial, self._replay)

    async def run(self) -> Finding:
        trial, policies, replies = self._trial, self._policies, list[Reply]()
        parts = policies.apart()
        workloads = [self._workload(own, trial.seed + 2 * number) for number, own in enumerate(parts)]
        async with AsyncExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="fogward-")))
            testbed = await Testbed.open(policies.scenario, folder, stack)
            await (testbed.run_fogward() if trial.policy == "plan" else testbed.run_baseline(self._configure))
            calls = (
                calls_of(workload, testbed, own.scenario)
                for workload, own in zip(workloads, parts, strict=True)
            )
            await send_all(heapq.merge(*calls, key=lambda call: call.due), replies.append, PATIENCE_SECONDS)
            testbed.check_alive()
        measured = [reply for reply in replies if reply.call.due >= WARM_UP_SECONDS]
        summary = summarise(
            Observed.together(
                [self._observe(measured, *each) for each in zip(parts, self._named.apart(), strict=True)]
            ),
            dict(zip(self._named.caps_by_server, policies.caps_by_server.values(), strict=True)),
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

    def _workload(self, policies: Policies, seed: int) -> Workload:
        """A trace follows a warm-up of drawn requests, so that all of its own are measured."""
        trial, replay = self._trial, self._replay
        drawn = draw_workload(
            trial.surge * policies.demand,
            0 if replay else self.seconds,
            WARM_UP_SECONDS,
            seed,
            trial.burstiness,
            trial.service_cv,
        )
        if replay is None:
            return drawn
        return replay.workload(self.seconds, trial.surge, trial.service_cv, trial.seed).after(drawn)

    def _configure(self, station: Station) -> str:
        policy, paths = self._trial.policy, station.paths
        if self._settings is None:
            return split_configuration(
                station.static, self._policies.shares(policy, paths), station.addresses
            )
        members = self._policies.members(paths, self._settings)
        return balancing_configuration(station.static, policy, members, station.addresses)

    def _observe(self, replies: list[Reply], policies: Policies, named: Policies) -> Observed:
        """Of one service, which is as it was run in `policies`, and has its true names in `named`."""
        sites, classes = policies.scenario.sites, defaultdict[tuple[str, str], Tally](Tally)
        for run, true in zip(policies.scenario.services, named.scenario.services, strict=True):
            replies = [reply for reply in replies if f"/{run.name}/" in reply.call.url]
            for reply in replies:
                site, kind = reply.call.site, (reply.call.headers or {})[CLASS_HEADER]
                place = [own.name for own in run.demands[site]].index(kind)
                deadline = deadline_of(run.demands[site][place])
                _count(classes[true.name, true.demands[site][place].name], reply, sites[site], deadline)
        answered = [reply for reply in replies if reply.served_by is not None]
        servers = [reply.served_by for reply in answered]
        at_home = sum(reply.served_by == sites[reply.call.site].id for reply in answered)
        return Observed(
            response_ms=np.array([1000 * r.seconds + sites[r.call.site].user_rtt_ms for r in answered]),
            load=np.array([servers.count(site.id) for site in sites]) / self.seconds,
            forwarded=len(answered) - at_home - servers.count("cloud"),
            to_cloud=servers.count("cloud"),
            errors=len(replies) - len(answered) - sum(tally.refused for tally in classes.values()),
            classes=dict(classes),
        )


def _count(tally: Tally, reply: Reply, site: Site, deadline: float) -> None:
    if deadline < math.inf:
        tally.with_deadline += 1
        tally.in_time += reply.served_by is not None and reply.seconds <= deadline
    if reply.served_by is None:
        tally.refused += reply.refused
        tally.errors += not reply.refused
        return
    tally.local += reply.served_by == site.id
    tally.cloud += reply.served_by == "cloud"
    tally.forwarded += reply.served_by not in (site.id, "cloud")
    tally.total_ms += 1000 * reply.seconds + site.user_rtt_ms


def slowed(scenario: Scenario, factor: float) -> Scenario:
    """The same network with every time `factor` times as long, under names that need no escaping.

    Each limit is first turned into the cap that it implies, which slows like any other rate.
    """
    links = replace(scenario.links, rtt_ms=scenario.links.rtt_ms * factor)
    services = tuple(
        Service(
            f"service{number}",
            _slowed_sites(own, factor),
            tuple(
                tuple(_slowed_class(*each, factor) for each in enumerate(demands))
                for demands in service.demands
            ),
        )
        for number, (service, own) in enumerate(zip(scenario.services, scenario.apart(), strict=False))
    )
    return Scenario(scenario.name, _slowed_sites(scenario, factor), links, services=services)


def _slowed_class(number: int, demand: Demand, factor: float) -> Demand:
    """Every class of a site reaches the cloud by the site's one way there."""
    return structs.replace(
        demand,
        name=f"class{number}",
        arrival_rate=demand.arrival_rate / factor,
        cloud_rtt_ms=None,
        max_rtt_ms=None if demand.max_rtt_ms is None else demand.max_rtt_ms * factor,
        refusal_ms=demand.refusal_ms * factor,
        deadline_ms=demand.deadline_ms and min(max(demand.deadline_ms * factor, 1.0), LONGEST_DEADLINE_MS),
    )


def _slowed_sites(scenario: Scenario, factor: float) -> tuple[Site, ...]:
    return tuple(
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


def calls_of(workload: Workload, testbed: Testbed, scenario: Scenario | None = None) -> Iterator[Call]:
    """`scenario` is that of one service, where the testbed has named ones."""
    service, random = (
        scenario.services[0] if scenario and scenario.services else None,
        Random(len(workload.time)),
    )
    for due, site, work in workload.requests():
        kind = draw_class(service.demands[site], random) if service else None
        path, headers = f"/{service.name}/" if service else "/", {CLASS_HEADER: kind.name} if kind else None
        yield Call(due, site, f"http://{testbed.stations[site].static.listen}{path}?work={work:.6f}", headers)
