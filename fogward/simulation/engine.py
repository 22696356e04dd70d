"""The event loop: first-come-first-served servers, links with a fixed delay, and a cloud with no queue."""

from array import array
from collections.abc import Sequence
from dataclasses import dataclass, field
from heapq import heappop, heappush, heapreplace
from itertools import chain, count
from math import inf

import numpy as np

from fognode.proxy.rules import Line
from fogward.scenario.model import Scenario
from fogward.simulation.workload import Workload
from protocol.arrays import Floats

Quote = tuple[Line, float]  # a server's line and its pressure

_ARRIVES, _DEPARTS, _RETURNS = range(3)


@dataclass(slots=True, eq=False)
class Path:
    """A way from a site to a server, its own or a neighbour's. A proxy sees only `open`, and only its own."""

    source: int
    target: int
    rtt: float
    open: int = 0  # requests in flight; on a site's path to itself, everyone's requests at its server


@dataclass(eq=False)
class Paths:
    local: Path
    links: list[Path] = field(default_factory=list)  # nearest first


def paths_of(scenario: Scenario) -> list[Paths]:
    paths = [Paths(Path(site, site, 0.0)) for site in range(len(scenario.sites))]
    links = scenario.links
    for rtt_ms, source, target in sorted(
        zip(links.rtt_ms.tolist(), links.source.tolist(), links.target.tolist(), strict=True)
    ):
        paths[source].links.append(Path(source, target, rtt_ms / 1000))
    return paths


class Proxy:
    """One site's proxy. A policy overrides `choose`, and whichever of the rest it needs."""

    def __init__(self, paths: Paths) -> None:
        self.local = paths.local

    def choose(self, now: float) -> Path | None:
        """Where a user's request goes. None is the cloud."""
        raise NotImplementedError

    def admit(self, now: float) -> bool:
        """A request is about to join this site's queue. If it may not, its sender tries the cloud."""
        return True

    def quote(self, now: float) -> Quote | None:
        """What goes back with a response to a neighbour."""
        return None

    def hear(self, link: Path, quote: Quote, now: float) -> None:
        """A neighbour's response has come back."""


@dataclass(frozen=True, eq=False)
class Observed:
    """What became of the requests that were measured."""

    response_ms: Floats  # with the user's round trip
    load: Floats  # requests/s at each server
    forwarded: int
    to_cloud: int
    errors: int = 0


def play(scenario: Scenario, proxies: Sequence[Proxy], workload: Workload) -> Observed:
    """Follow every request to its response."""
    sites = scenario.sites
    service_time = [site.workers / site.service_rate if site.service_rate else inf for site in sites]
    free_at = [[0.0] * site.workers for site in sites]
    user = [site.user_rtt_ms / 1000 for site in sites]
    cloud = [site.cloud_rtt_ms / 1000 for site in sites]
    events: list[tuple[float, int, int, Path, float, float, Quote | None]] = []
    responses, served, order, warm_up = array("d"), [0] * len(sites), count(), workload.warm_up
    forwarded = 0

    def serve(path: Path, now: float, began: float, work: float) -> bool:
        """Queue a request, or leave it to the cloud. Either way its response time is known at once."""
        server, took = path.target, path.rtt + cloud[path.source]
        if admitted := proxies[server].admit(now):
            workers = free_at[server]
            done = (workers[0] if workers[0] > now else now) + work * service_time[server]
            heapreplace(workers, done)
            proxies[server].local.open += 1
            heappush(events, (done, next(order), _DEPARTS, path, 0.0, 0.0, None))
            took = path.rtt + done - now
        if began >= warm_up:
            responses.append(took + user[path.source])
            served[server] += admitted
        return admitted

    for arrival, site, work in chain(workload.requests(), [(inf, -1, 0.0)]):
        while events and events[0][0] <= arrival:
            now, _, kind, path, began, carried, quote = heappop(events)
            if kind == _DEPARTS:
                proxy = proxies[path.target]
                proxy.local.open -= 1
                if path is not proxy.local:
                    heappush(
                        events, (now + path.rtt / 2, next(order), _RETURNS, path, 0, 0, proxy.quote(now))
                    )
            elif kind == _RETURNS:
                path.open -= 1
                if quote is not None:
                    proxies[path.source].hear(path, quote, now)
            elif serve(path, now, began, carried):
                forwarded += began >= warm_up
            else:
                heappush(events, (now + path.rtt / 2, next(order), _RETURNS, path, 0, 0, None))
        if site < 0:
            break
        chosen = proxies[site].choose(arrival)
        if chosen is None:
            if arrival >= warm_up:
                responses.append(cloud[site] + user[site])
        elif chosen.target == site:
            serve(chosen, arrival, arrival, work)
        else:
            chosen.open += 1
            heappush(events, (arrival + chosen.rtt / 2, next(order), _ARRIVES, chosen, arrival, work, None))

    load = np.array(served) / (workload.end - warm_up)
    return Observed(1000 * np.array(responses), load, forwarded, len(responses) - sum(served))
