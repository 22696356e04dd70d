"""What the network's users got, from the reports in the nodes' heartbeats, or from sealed sums."""

from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from msgspec import structs

from protocol.sums import Summed
from protocol.traffic import Report, Traffic, combined, summarise

HISTORY_SECONDS, HISTORY_POINTS = 5.0, 180  # between two points, which makes a quarter of an hour
MOST_TROUBLED = 20

Document = dict[str, Any]


def network_traffic(reports: Mapping[str, Report]) -> Document:
    """Its size does not grow with the network. `troubled` starts with the sites whose users fare worst."""
    parts = defaultdict[str, list[Traffic]](list)
    for report in reports.values():
        for service, traffic in report.services.items():
            parts[service].append(traffic)
    services = {service: combined(each) for service, each in parts.items()}
    troubled = [name for name, report in reports.items() if report.is_troubled]
    troubled.sort(key=lambda name: (not reports[name].proxy_down, -reports[name].error_rate, name))
    return _totals(services) | {
        "reporting": len(reports),
        "observing": sum(report.observing for report in reports.values()),
        "drained": sum(report.drained for report in reports.values()),
        "turned_down": [
            {"id": name} | structs.asdict(own)
            for name in sorted(reports)
            for own in reports[name].turned_down
        ][:MOST_TROUBLED],
        "too_slow": [
            {"id": name} | structs.asdict(own) for name in sorted(reports) for own in reports[name].too_slow
        ][:MOST_TROUBLED],
        "troubled_count": len(troubled),
        "troubled": [{"id": name} | site_traffic(reports[name]) for name in troubled[:MOST_TROUBLED]],
    }


def summed_traffic(summed: Summed | None) -> Document:
    """The same for a sealed network, with no site named."""
    if summed is None or not summed.counts.reporting:
        return network_traffic({})
    counts = summed.counts._asdict()
    states = {state: round(counts[state]) for state in ("reporting", "observing", "drained")}
    return (
        network_traffic({}) | _totals(summed.traffic) | states | {"troubled_count": round(counts["troubled"])}
    )


def site_traffic(report: Report) -> Document:
    listed_apart = "services", "turned_down", "too_slow", "sleep", "energy"  # the last is shown only summed
    states = {key: value for key, value in structs.asdict(report).items() if key not in listed_apart}
    return _figures(combined(report.services.values())) | states


class History:
    """The network's figures over time, for the dashboard's chart."""

    def __init__(self) -> None:
        self.points = deque[list[float | None]](maxlen=HISTORY_POINTS)

    def add(self, time: float, traffic: Document) -> None:
        figures = (traffic[key] for key in ("mean_ms", "predicted_mean_ms", "error_share"))
        self.points.append([round(time), *(value and float(f"{value:.4g}") for value in figures)])


def _figures(traffic: Traffic) -> Document:
    return structs.asdict(summarise(traffic))


def _totals(services: Mapping[str, Traffic]) -> Document:
    return _figures(combined(services.values())) | {
        "services": {service: _figures(traffic) for service, traffic in services.items()}
    }
