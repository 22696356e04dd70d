"""A result as one HTML file. It is the dashboard's page, with what only the scenario can add."""

import time
from pathlib import Path
from typing import Any

from msgspec import structs

from coordinator.dashboard.page import report_page
from coordinator.dashboard.picture import Convergence, LinkEnds, Picture, SitePicture
from coordinator.options import Options
from coordinator.plan import NodePlan, by_name
from fognode.limits import Limits
from fogward.network import Network
from fogward.result import Result, Round
from fogward.scenario.model import Scenario
from protocol.files import write_atomically


class ReportedSite(SitePicture, kw_only=True):
    service_rate: float
    cap: float  # the most that all of its limits let it serve
    alone: NodePlan  # its part of the plan with no forwarding


def write_report(path: Path, scenario: Scenario, result: Result, **given: Any) -> None:
    """`given` are the options that `result` was solved with. The file shows every site's private values."""
    options = Options(**{key: given[key] for key in Options.__struct_fields__ if given.get(key) is not None})
    network = Network(scenario)
    unforwarded = network.without_forwarding(options.objective)
    alone = by_name(network.layout, network.names, unforwarded)
    caps = Limits(scenario.sites, options.objective).cap.tolist()
    picture = Picture(
        sites=[
            ReportedSite(
                id=site.id,
                lat=site.lat,
                lon=site.lon,
                area=site.area,
                service_rate=site.service_rate,
                cap=cap,
                alone=alone[site.id],
            )
            for site, cap in zip(scenario.sites, caps, strict=True)
        ],
        links=LinkEnds(scenario.links.source.tolist(), scenario.links.target.tolist()),
        flows=result.nodes,
        convergence=Convergence.of([_gap(entry, network) for entry in result.history], options.target_gap),
    )
    totals = {key: value for key, value in structs.asdict(result).items() if key not in ("nodes", "history")}
    totals["without_forwarding_w"] = float(sum(watts.sum() for watts in network.watts(unforwarded)))
    totals["energy_weight"] = options.energy_weight
    document = {"name": scenario.name, "written_at": time.time(), "totals": totals, "picture": picture}
    write_atomically(path, report_page(f"{scenario.name}: a Fogward plan", document).html)


def _gap(entry: Round, network: Network) -> float:
    """As the certificate has it, with the user round trip left out."""
    cost_ms = entry.mean_response_ms if entry.objective_ms is None else entry.objective_ms
    planned_ms = cost_ms - network.user_rtt_ms
    return (cost_ms - entry.lower_bound_ms) / planned_ms if planned_ms > 0 else 0.0
