"""Fogward as a policy: its own forecasts, charges, solver, target and sleep machines, with no messages."""

from dataclasses import replace

import numpy as np
from msgspec import structs

from coordinator.control.target import Measured, Scale, Target
from coordinator.solver.options import Options
from coordinator.solver.planner import Planner
from coordinator.solver.termination import Termination
from fognode.energy.advice import LATENCY_SECONDS
from fognode.energy.demand import DemandForecast
from fognode.energy.machine import SleepMachine
from fognode.energy.switching import hints_of, likely_wake, switch_of
from fognode.model.standalone import price_hint
from fogward.planning.network import Network


class Planned:
    """Servers' sizes and power are known, as they are once learned. A plan is made every `plan_seconds`."""

    def __init__(self, fleet, target_ms, pacing, plan_seconds):
        self.target, self._plan_seconds = Target(target_ms), plan_seconds
        self._forecasts = [DemandForecast() for _ in fleet.sites]
        self._machines = [SleepMachine(pacing) for _ in fleet.sites]
        for machine in self._machines:
            machine.finish(True, 0.0)
        wake_seconds, links = fleet.world.wake_seconds, fleet.world.scenario.links
        self._wakes = [likely_wake(site, pacing.dwell_seconds, wake_seconds, None) for site in fleet.sites]
        self._lead = wake_seconds + max(plan_seconds, LATENCY_SECONDS)
        hint = np.median([hints_of(site).weight for site in fleet.sites])
        self._scale = Scale(float(hint), pacing.dwell_seconds + wake_seconds)
        self._loads, self._planner, self._asked, self._solves = np.ones(len(fleet.sites)), None, None, 0
        reaches = np.eye(len(fleet.sites), dtype=int)
        reaches[links.source, links.target] = 1
        self._shares_users = reaches.T @ reaches > 0

    def __call__(self, fleet):
        seconds, now = fleet.world.step_seconds, fleet.now
        for forecast, count in zip(self._forecasts, fleet.arrivals.tolist(), strict=True):
            forecast.add(count, seconds, now, self._lead)
        measured = Measured(seconds, int(fleet.arrivals.sum()), 1000 * float(fleet.waited.sum()))
        self.target.add(measured, self._scale, int((self._loads == 0).sum()))
        if now % self._plan_seconds < seconds:
            self._plan(fleet)
        is_planned, is_open = self._loads > 0, np.array([machine.available for machine in self._machines])
        is_covering = is_open & self._shares_users[:, is_planned & ~is_open].any(axis=1)
        is_wanted = is_planned | is_covering | (self.target.weight == 0)
        facts = zip(self._machines, is_wanted.tolist(), fleet.is_quiet, fleet.is_up, strict=True)
        for i, (machine, wanted, quiet, is_up) in enumerate(facts):
            machine.update(wanted, quiet, now)
            if machine.state == "stopping" or (machine.state == "waking" and is_up):
                machine.finish(True, now)
            fleet.is_on[i], fleet.is_open[i] = machine.state != "asleep", machine.available

    def _plan(self, fleet):
        sites, switches, weight = [], [], self.target.weight
        for site, forecast, machine, wake in zip(
            fleet.sites, self._forecasts, self._machines, self._wakes, strict=True
        ):
            most = 0.0 if machine.withheld else None
            sites.append(structs.replace(site, arrival_rate=forecast.rate, max_load=most))
            switches.append(switch_of(site, machine, wake, fleet.now))
        if (sites, switches, weight) == self._asked:
            return
        self._asked, self._solves = (sites, switches, weight), self._solves + 1
        network, options = (
            Network(replace(fleet.world.scenario, sites=tuple(sites))),
            Options(energy_weight=weight),
        )
        problem = network.local_problem(options.objective, switches)
        planner = Planner(network.layout, price_hint(sites, options.objective), options)
        if self._planner is not None:
            planner.resume(self._planner, np.arange(len(sites)))
        termination = Termination(len(sites), network.total_demand, options, self._solves if weight else None)
        while termination.status is None:
            planner.follow(termination.review(planner.absorb(problem.answer(planner.query())), 0.0))
        self._planner, self._loads = planner, network.layout.load(planner.best)
        fleet.price(weight, self._loads)
