"""A result as one HTML file. It is the dashboard's page, with what only the scenario can add."""

import time
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import structs

from coordinator.dashboard.page import report_page
from coordinator.dashboard.picture import Convergence, LinkEnds, Picture, ServicePicture, SitePicture
from coordinator.solver.options import Options
from coordinator.solver.plan import NodePlan, class_totals
from fognode.model.limits import Limits
from fogward.planning.problem import Problem
from fogward.planning.result import Result, Round, site_plans
from fogward.scenario.model import Scenario
from protocol.runtime.files import write_atomically

_NOT_TOTALS = ("nodes", "flows", "history")


class ReportedSite(SitePicture, kw_only=True):
    """A site as a report shows it, with the private figures that a coordinator never has."""

    service_rate: float
    cap: float  # the most that all of its limits let it serve
    alone: NodePlan  # its part of the plan with no forwarding


class ReportedService(ServicePicture, kw_only=True):
    """One service's own sites and figures. The certificate is that of all services together."""

    sites: list[ReportedSite]
    totals: dict[str, float]


def write_report(path: Path, scenario: Scenario, result: Result, **given: Any) -> None:
    """`given` are the options that `result` was solved with. The file shows every site's private values."""
    options = Options(**{key: given[key] for key in Options.__struct_fields__ if given.get(key) is not None})
    if result.target is not None:
        options = structs.replace(options, target_mean_ms=None, energy_weight=result.target.energy_weight)
    problem = Problem(scenario)
    convergence = Convergence.of([_gap(entry, problem) for entry in result.history], options.target_gap)
    whole, *services = (
        _reported(part, result, options, convergence)
        for part in (problem, *(Problem(one) for one in scenario.apart() if one.services))
    )
    picture = Picture(
        sites=whole.sites,
        links=LinkEnds(scenario.links.source.tolist(), scenario.links.target.tolist()),
        flows=result.nodes,
        convergence=convergence,
        services=services,
        classes=class_totals(result.flows) if services else (),
    )
    totals = {key: value for key, value in structs.asdict(result).items() if key not in _NOT_TOTALS}
    weights = {"energy_weight": options.objective.energy_weight, "cost_weight": options.cost_weight}
    totals |= whole.totals | weights
    document = {"name": scenario.name, "written_at": time.time(), "totals": totals, "picture": picture}
    write_atomically(path, report_page(f"{scenario.name}: a Fogward plan", document).html)


def _reported(
    problem: Problem, result: Result, options: Options, convergence: Convergence
) -> ReportedService:
    """The part of `result` that concerns the services of `problem`."""
    networks = problem.networks
    plans, unforwarded = problem.per_link(result.flows), problem.without_forwarding(options.objective)
    alone = problem.by_site(problem.flows(unforwarded))
    caps = np.sum([Limits(network.sites, options.objective).cap for network in networks], axis=0).tolist()
    rates = np.sum([[site.service_rate for site in network.sites] for network in networks], axis=0).tolist()
    totals = {
        "mean_response_ms": problem.mean_response_ms(plans),
        "without_forwarding_ms": problem.mean_response_ms(unforwarded),
        "price_per_million": problem.price_per_million(plans),
        "without_forwarding_price": problem.price_per_million(unforwarded),
    }
    if result.total_w is not None:
        totals["total_w"] = float(np.sum(problem.watts(plans)))
        totals["without_forwarding_w"] = float(np.sum(problem.watts(unforwarded)))
        totals["joules_per_request"] = problem.per_request(totals["total_w"])
    sites = [
        ReportedSite(
            id=site.id,
            lat=site.lat,
            lon=site.lon,
            area=site.area,
            service_rate=rate,
            cap=cap,
            alone=alone[site.id],
        )
        for site, rate, cap in zip(networks[0].sites, rates, caps, strict=True)
    ]
    flows = site_plans(problem, plans, problem.flows(plans), powered=result.total_w is not None)
    return ReportedService(
        name=networks[0].service.name, sites=sites, flows=flows, convergence=convergence, totals=totals
    )


def _gap(entry: Round, problem: Problem) -> float:
    """As the certificate has it, with the user round trip left out."""
    cost_ms = entry.mean_response_ms if entry.objective_ms is None else entry.objective_ms
    planned_ms = cost_ms - problem.user_rtt_ms
    return (cost_ms - entry.lower_bound_ms) / planned_ms if planned_ms > 0 else 0.0
