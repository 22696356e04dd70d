"""What a scenario's deadlines leave to its plan. Whoever holds it knows every server, as no node does."""

from dataclasses import replace

import numpy as np

from fognode.model.deadlines import idle_ms, timely_class, timely_site
from fognode.model.demand import Demand
from fognode.model.limits import limit_warnings
from fognode.model.power import limits
from fogward.scenario.model import Links, Service
from protocol.solver.rounds import Classes

UNCLASSED = (Demand(arrival_rate=0.0),)  # the one class, with no limits, of a site that names none


class Crossings:
    """Each pair of a `node`, which is one class at one site, and a `link` out of that site.

    It `is_late` if the link and the idle server at its end take longer than the class's deadline. It
    `is_open` if it is not, and is within the class's limits, and ends where the service runs.
    """

    def __init__(self, links: Links, service: Service) -> None:
        self.demands = [demand for demands in service.demands for demand in demands or UNCLASSED]
        self.node, self.link = Classes([len(own) or 1 for own in service.demands]).crossing(links.source)
        self.deadline_ms = limits([own.deadline_ms for own in self.demands])[self.node]
        longest_ms = np.array([own.longest_link_ms for own in self.demands])[self.node]
        self.target, self.rtt_ms = links.target[self.link], links.rtt_ms[self.link]
        server_ms = np.array([idle_ms(site) for site in service.sites])[self.target]
        self.is_late = self.rtt_ms + server_ms > self.deadline_ms
        self.is_open = (server_ms > 0) & (self.rtt_ms <= longest_ms) & ~self.is_late


def has_deadlines(service: Service) -> bool:
    return any(own.deadline_ms for demands in service.demands for own in demands)


def timely_service(links: Links, service: Service) -> Service:
    """`service` as it is planned: with no cloud that is too slow, and with limits that keep queues short.

    A server is held to each deadline that may come to it, less the link from the nearest site that has it.
    Going by the farthest would throttle every server for a link that the plan hardly uses.
    """
    if not has_deadlines(service):
        return service
    nearest_ms = [
        {own.deadline_ms: 0.0 for own in demands if own.deadline_ms and own.arrival_rate}
        for demands in service.demands
    ]
    pairs = Crossings(links, service)
    has_work = np.array([bool(own.deadline_ms and own.arrival_rate) for own in pairs.demands])
    used = pairs.is_open & has_work[pairs.node]
    columns = (column[used].tolist() for column in (pairs.target, pairs.deadline_ms, pairs.rtt_ms))
    for target, deadline_ms, rtt_ms in zip(*columns, strict=True):
        nearest_ms[target][deadline_ms] = min(rtt_ms, nearest_ms[target].get(deadline_ms, rtt_ms))
    return replace(
        service,
        sites=tuple(
            timely_site(site, (deadline_ms - rtt_ms for deadline_ms, rtt_ms in nearest.items()))
            for site, nearest in zip(service.sites, nearest_ms, strict=True)
        ),
        demands=tuple(
            tuple(timely_class(site, own) for own in demands)
            for site, demands in zip(service.sites, service.demands, strict=True)
        ),
    )


def late_links(links: Links, service: Service) -> list[dict[str, frozenset[str]]]:
    """For each site, by class, the neighbours that are too slow for it."""
    late: list[dict[str, set[str]]] = [{} for _ in service.sites]
    if has_deadlines(service):
        pairs = Crossings(links, service)
        columns = (pairs.node, links.source[pairs.link], pairs.target)
        for node, source, target in zip(*(own[pairs.is_late].tolist() for own in columns), strict=True):
            late[source].setdefault(pairs.demands[node].name, set()).add(service.sites[target].id)
    return [{name: frozenset(targets) for name, targets in own.items()} for own in late]


def deadline_warnings(links: Links, service: Service) -> list[str]:
    """A line for each class that its own server is too slow for, and each server that a deadline shuts."""
    if not has_deadlines(service):
        return []
    slow: dict[str, list[str]] = {}
    for site, demands in zip(service.sites, service.demands, strict=True):
        for own in demands:
            if own.arrival_rate and own.deadline_ms and idle_ms(site) > own.deadline_ms:
                slow.setdefault(own.name, []).append(
                    f"class {own.name} has a deadline of {own.deadline_ms:g} ms at {site.id}, "
                    f"where a request takes {idle_ms(site):.4g} ms on the idle server"
                )
    stated = set(limit_warnings(service.sites))
    return [
        first + f" (and likewise at {len(rest):,} more)" * bool(rest) + "; raise the deadline"
        for first, *rest in slow.values()
    ] + [
        f"to meet a deadline, {text}"
        for text in limit_warnings(timely_service(links, service).sites)
        if text not in stated
    ]
