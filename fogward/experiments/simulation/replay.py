"""A trace's requests at a scenario's sites, in place of drawn ones."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from msgspec import structs

from fognode.model.site import MAX_RATE
from fogward.experiments.simulation.workload import Workload, unit_draws
from fogward.scenario.fields import positions
from fogward.scenario.model import Scenario
from fogward.scenario.tables.matrix import likeness
from fogward.scenario.tables.text import quoted
from fogward.scenario.traces.reader import Labels, Trace
from protocol.errors import InputError
from protocol.solver.arrays import Floats, Indices

Spread = Literal["demand", "even", "shifted"]


@dataclass(frozen=True, eq=False)
class Replay:
    """Requests over `seconds`, and the `scenario` whose demand is their mean rate at each site."""

    scenario: Scenario
    time: Floats
    site: Indices
    work: Floats | None  # with a mean of 1
    seconds: float
    warnings: list[str]

    def workload(self, seconds: float, surge: float, service_cv: float, seed: int) -> Workload:
        """The first `seconds` of it, played `surge` times as fast. Every request is measured."""
        count = int(np.searchsorted(self.time, seconds * surge))
        random = np.random.default_rng(seed)
        work = unit_draws(random, count, service_cv) if self.work is None else self.work[:count]
        return Workload(self.time[:count] / surge, self.site[:count], work, 0.0, seconds)

    def slowed(self, factor: float) -> "Replay":
        return replace(self, time=self.time * factor, seconds=self.seconds * factor)


def replay_of(
    trace: Trace,
    scenario: Scenario,
    *,
    scale: float | None = 1.0,
    spread: Spread | None = None,
    service: str | None = None,
    seed: int = 1,
) -> Replay:
    """Fit a trace to a scenario. It is played `scale` times as fast or, with None, at the scenario's rate.

    Requests keep their own sites unless they have none, or a `spread` is given.
    """
    random, warnings = np.random.default_rng([seed, 1]), list(trace.warnings)
    scenario, kept = _one_service(trace, scenario, service, warnings)
    demand = np.array([site.arrival_rate for site in scenario.sites], float)
    # A trace lasts one mean gap past its last request, or to the end of its clock's last tick.
    seconds = float(trace.time[-1]) + (trace.tick or float(trace.time[-1]) / (len(trace.time) - 1))
    time = trace.time[kept] + trace.tick * random.random(len(kept))
    if "site" in trace.labels and spread is None:
        site = _own_sites(trace.labels["site"], kept, scenario)
    else:
        weights = demand if demand.any() and spread != "even" else np.ones(len(demand))
        site = random.choice(len(demand), len(kept), p=weights / weights.sum())
    if spread == "shifted":
        time = (time + random.uniform(0, seconds, len(demand))[site]) % seconds
    if scale is None:
        if not demand.any():
            raise InputError("the scenario has no demand to fit the trace to; give --trace-scale a number")
        scale = float(demand.sum()) * seconds / len(kept)
    rates = np.bincount(site, minlength=len(demand)) * scale / seconds
    if rates.max() > MAX_RATE:
        raise InputError(f"the trace comes to over {MAX_RATE:g} requests/s; check the unit of its times")
    sites = (
        structs.replace(one, arrival_rate=rate)
        for one, rate in zip(scenario.sites, rates.tolist(), strict=True)
    )
    order, work = np.argsort(time, kind="stable"), None
    if trace.size is not None and trace.size[kept].any():
        work = trace.size[kept][order] / trace.size[kept].mean()
    fitted = replace(scenario, sites=tuple(sites))
    return Replay(fitted, time[order] / scale, site[order], work, seconds / scale, warnings)


def _one_service(
    trace: Trace, scenario: Scenario, name: str | None, warnings: list[str]
) -> tuple[Scenario, Indices]:
    """The scenario of the service that is replayed, and which of the requests are for it."""
    labels, kept = trace.labels.get("service"), np.arange(len(trace.time))
    traced = [labels.names[code] for code in np.unique(labels.codes)] if labels else []
    planned = {service.name: service for service in scenario.services}
    if name is not None and labels:
        if name not in traced:
            raise InputError(f"the trace has no service {quoted(name)}; it has {_listed(traced)}")
        kept, traced = np.flatnonzero(labels.codes == labels.names.index(name)), [name]
    if not planned:
        if name is not None and not labels:
            raise InputError("neither the trace nor the scenario names services; leave out --trace-service")
        if len(traced) > 1:
            warnings.append(f"the services {_listed(traced)} share one server; --trace-service chooses one")
        return scenario, kept
    names = [name] if name is not None else traced or list(planned)
    if len(names) > 1 or names[0] not in planned:
        raise InputError(
            f"a trace is replayed for one of the scenario's services, {_listed(list(planned))}; "
            "name one that the trace has too with --trace-service"
        )
    service = planned[names[0]]
    if any(not one.cloud or one.longest_link_ms < np.inf for demands in service.demands for one in demands):
        warnings.append("a trace is replayed as one class, without the limits of demand.csv")
    return replace(scenario, sites=service.sites, services=()), kept


def _own_sites(labels: Labels, kept: Indices, scenario: Scenario) -> Indices:
    place = positions([site.id for site in scenario.sites])
    alike: dict[str, int] = {}  # in any letter case, unless that could mean two sites
    for name, position in place.items():
        alike[likeness(name)] = -1 if likeness(name) in alike else position
    found = [place.get(name, alike.get(likeness(name), -1)) for name in labels.names]
    site: Indices = np.array(found)[labels.codes[kept]]
    if site.min() < 0:
        code = labels.codes[kept[site.argmin()]]
        raise InputError(
            f"{labels.first[code]}: the site {quoted(labels.names[code])} is not an id in nodes.csv; "
            "correct it, or give --trace-spread demand to deal all requests out afresh"
        )
    return site


def _listed(names: list[str]) -> str:
    return ", ".join(map(quoted, names[:10]))
