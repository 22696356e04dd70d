"""The data behind each figure, as tables."""

from collections.abc import Iterator, Sequence

import numpy as np

from fogward.experiments.study.areas import AreaFacts
from fogward.experiments.study.claims import Claim
from fogward.experiments.study.energy import Reading
from fogward.experiments.study.findings import Findings
from fogward.experiments.study.maps import rate_axis, thinned
from fogward.experiments.tradeoff.result import Tradeoff
from fogward.scenario.geography import to_degrees
from fogward.scenario.importing.areas import AREAS
from fogward.scenario.tables.writing import Cell, csv_text

Row = Sequence[Cell]


def sheets(findings: Findings, claims: list[Claim]) -> dict[str, str]:
    """CSV text by file name. A name starts with the number of its figure."""
    tables: dict[str, Iterator[Row]] = {
        "1-one-node": _one_node(findings),
        "2-two-nodes": _two_nodes(findings),
        "2-tradeoff": _frontiers(findings.pair.tradeoff),
        "3-convergence": _convergence(findings),
        "4-areas": iter([AreaFacts._fields, *findings.areas]),
        "4-sites": _sites(findings),
        "4-routes": _routes(findings),
        "4-frame-rates": _frame_rates(findings),
        "5-frames-by-area": _by_area(findings),
        "6-frames-by-load": _by_load(findings),
        "7-efficiency": _frontiers(findings.tradeoff),
        "claims": _claims(findings, claims),
    }
    return {
        f"{name}.csv": csv_text(list(map(str, next(rows))), (map(_rounded, row) for row in rows))
        for name, rows in tables.items()
    }


def _rounded(cell: Cell) -> Cell:
    return float(f"{cell:.9g}") if isinstance(cell, float) else cell


def _one_node(findings: Findings) -> Iterator[Row]:
    yield "arriving_per_s", *Reading._fields, "on_tradeoff"
    for node in findings.lone_nodes:
        yield from ((node.arrival_rate, *reading, False) for reading in node.readings)
        yield from ((node.arrival_rate, *reading, True) for reading in node.best)


def _two_nodes(findings: Findings) -> Iterator[Row]:
    yield "busy_processed_per_s", "quiet_processed_per_s", "response_ms"
    loads = findings.pair.loads.tolist()
    yield from ((loads[a], loads[b], ms) for (b, a), ms in np.ndenumerate(findings.pair.response_ms))


def _frontiers(tradeoff: Tradeoff) -> Iterator[Row]:
    yield "forwarding", "joules_per_frame", "response_ms", "cloud_share"
    for forwarding, frontier in ((False, tradeoff.without_forwarding), (True, tradeoff.with_forwarding)):
        for point in frontier.points:
            yield forwarding, point.fog_joules_per_request, point.mean_response_ms, point.cloud_share


def _convergence(findings: Findings) -> Iterator[Row]:
    yield "load", "method", "rho", "iteration", "excess_over_optimum"
    for load in findings.loads:
        for descent in findings.descents[load]:
            yield from ((load, descent.method, descent.rho, *step) for step in enumerate(descent.excess, 1))


def _sites(findings: Findings) -> Iterator[Row]:
    yield "id", "lat", "lon", "area", "frames_per_s"
    city, places = findings.city, findings.city.places
    yield from zip(
        places.ids, places.lat, places.lon, [AREAS[k] for k in city.ring], city.demand, strict=True
    )


def _routes(findings: Findings) -> Iterator[Row]:
    yield "course", "lat", "lon"
    traffic = findings.city.traffic
    for number, course in enumerate(traffic.courses if traffic else (), 1):
        yield from ((number, *place) for place in zip(*to_degrees(thinned(course)), strict=True))


def _frame_rates(findings: Findings) -> Iterator[Row]:
    yield "area", "frames_per_s", "density"
    rates = rate_axis(findings.city)
    for area in AREAS:
        yield from (
            (area, *pair) for pair in zip(rates, findings.city.rates.density(area).at(rates), strict=True)
        )


def _by_area(findings: Findings) -> Iterator[Row]:
    yield "model", "links", "load", "area", "arriving_per_node", "processed_per_node", "response_ms"
    for key, plan in findings.sweep.items():
        for k, area in enumerate(AREAS):
            yield *key, area, plan.arriving_per_node([k]), plan.processed_per_node([k]), plan.response_ms([k])


def _by_load(findings: Findings) -> Iterator[Row]:
    yield "model", "links", "load", "arriving_per_node", "processed_per_node", "response_ms", "gap"
    for key, plan in findings.sweep.items():
        yield *key, plan.arriving_per_node(), plan.processed_per_node(), plan.response_ms(), plan.gap


def _claims(findings: Findings, claims: list[Claim]) -> Iterator[Row]:
    yield "claim", "condition", "load", "measured", "holds"
    for claim in claims:
        for trial in claim.trials:
            for measured in zip(findings.loads, trial.values, trial.holds, strict=True):
                yield claim.claim, trial.condition, *measured
