"""The mean response time that routing would give a site's users. Times are seconds, and rates requests/s.

The plan's own figure is that of fixed random shares into M/M/c queues. Routing looks at the queues, and
real work often varies less, so it does better, by half at a busy site. No formula covers that, so a few
thousand requests are played through the routing rule, in the site's neighbourhood.

The site's users choose among its server, each neighbour's, and the cloud. Others' requests choose between the
server that the plan gives them, the other end of that link, and the cloud, as nothing further is known here.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from heapq import heappop, heappush, heapreplace
from itertools import accumulate
from random import Random
from typing import NamedTuple

from msgspec import structs

from fognode.model.capacity import Capacity, Curve
from fognode.model.demand import Demand
from fognode.model.measurements import Destination, Tier
from fognode.routing.configure import BURST_REQUESTS
from fognode.routing.proxy import Proxy
from fognode.routing.runtime_config import Cap, Link, RuntimeConfig

REQUESTS, WARM_UP = 4000, 1000
LOOK_EVERY = 5  # requests. One finds much the same queues as the last, and a look costs as much as a request
# A busier neighbourhood is played at this size, so that the requests above span many requests' times.
MOST_AT_ONCE = 200
NEAREST = 12  # neighbours that are played


class Neighbour(NamedTuple):
    capacity: Capacity
    cost: Curve
    others: float  # the rate that the plan gives its server, or sends from it to here, other than this site's


class ForecastInput(NamedTuple):
    config: RuntimeConfig
    classes: Sequence[Demand]  # of this site's users, at their measured rates of usual requests
    neighbours: dict[str, Neighbour]
    variation: float  # of the work in a request: its variance over the square of its mean
    work: float = 1.0  # of the users' mean request. Usual ones are played, and their times scaled by this


class _Site:
    """A proxy, and its server at `scale` times the true size."""

    def __init__(self, config: RuntimeConfig, classes: Sequence[Demand], scale: float) -> None:
        self._capacity = own = config.capacity or Capacity()
        self._free_at, self._ends = [0.0] * max(round(scale * own.workers), 1), list[float]()
        self._is_capped, self._rtts = bool(own.cap), {name: link.rtt for name, link in config.links.items()}
        played = structs.replace(
            config,
            cost=config.cost.scaled(scale) if config.cost and config.capacity else None,
            cap=Cap(scale * own.cap, BURST_REQUESTS / (scale * own.cap)) if own.cap else None,
            links={name: structs.replace(link, on_wire=0.0) for name, link in config.links.items()},
            capacity=config.capacity and structs.replace(own, workers=len(self._free_at)),
            room=None,
            half_open=None,
            observing=False,
            drained=config.capacity is None,
        )
        self._proxy = Proxy(played, config.links, classes)
        self._deadlines = {own.name: own.deadline_ms / 1000 for own in classes if own.deadline_ms}
        self._servers: dict[Destination, _Site] = {Tier.LOCAL: self}

    def link(self, name: str, other: "_Site") -> None:
        self._servers[name] = other
        self._proxy.check(name, other._proxy, 0.0)

    def expected(self, class_name: str, now: float) -> float | None:
        """The time of a request that came now, or None if it would be refused."""
        if (to := self._place(class_name, now, only_look=True)) is None or to is Tier.CLOUD:
            return to and self._proxy.weigh(now, class_name, to)[0]
        server = self._servers[to]
        return (self._rtts[to] if isinstance(to, str) else 0.0) + server._wait(now) + server._capacity.seconds

    def send(self, class_name: str, work: float, now: float) -> None:
        # Placing a request changes only the cap's bucket here, so a site with no cap need only look.
        to = self._place(class_name, now, only_look=not self._is_capped)
        if to is not None and to is not Tier.CLOUD:
            server = self._servers[to]
            if server is not self and server._is_capped:
                server._proxy.admit(now, may_turn_away=False)
            end = now + server._wait(now) + work * server._capacity.seconds
            heapreplace(server._free_at, end)
            heappush(server._ends, end)

    def _place(self, class_name: str, now: float, only_look: bool) -> Destination | None:
        """Every queue and bucket is seen as it is, which flatters load reports a little."""
        for to, server in self._servers.items():
            while server._ends and server._ends[0] <= now:
                heappop(server._ends)
            self._proxy.at[to]["in_flight"] = len(server._ends)
            if server._is_capped and isinstance(to, str):
                self._proxy.hear(to, {**server._proxy.load_report(now), "reported.present": 0})
        if self._deadlines:
            self._proxy.hurry(self._deadlines.get(class_name, math.inf))
        return self._proxy.place(now, class_name, only_look=only_look)

    def _wait(self, now: float) -> float:
        own = self._capacity
        if own.batch_gain > 1:
            return len(self._ends) * own.seconds / (len(self._free_at) * own.batch_gain)
        return max(self._free_at[0] - now, 0.0)


def mean_seconds(given: ForecastInput) -> list[float | None]:
    """For each class, of the requests that are served; None if none would be. It is seeded, so it repeats."""
    config, classes = given.config, given.classes
    dearest = max([config.cloud, *(own.fallback for own in config.classes.values())])
    by_cost = sorted((config.links[name].cost, name) for name in given.neighbours)[:NEAREST]
    near = {name: given.neighbours[name] for cost, name in by_cost if cost < dearest}
    rates = [*(own.arrival_rate for own in classes), *(own.others for own in near.values())]
    capacities = [config.capacity or Capacity(), *(own.capacity for own in near.values())]
    scale = MOST_AT_ONCE / max(sum(rates) * max(own.seconds for own in capacities), MOST_AT_ONCE)

    here = _Site(structs.replace(config, links={name: config.links[name] for name in near}), classes, scale)
    deadlines_ms = [
        own.deadline_ms or math.inf for own in classes
    ]  # neighbours are taken to have the longest
    anyone = Demand(arrival_rate=0.0, deadline_ms=max(deadlines_ms) if max(deadlines_ms) < math.inf else None)
    sources = [(here, own.name) for own in classes]
    for name, own in near.items():
        back = {"": Link(config.links[name].rtt, price=config.links[name].price)}
        there = _Site(
            RuntimeConfig(cost=own.cost, capacity=own.capacity, cloud=config.cloud, links=back),
            [anyone],
            scale,
        )
        here.link(name, there)
        there.link("", here)
        sources.append((there, anyone.name))

    random, edges = Random(0), list(accumulate(rates))
    variation, now, times = max(given.variation, 1e-4), 0.0, [list[float]() for _ in classes]
    for number in range(WARM_UP + REQUESTS):
        now += random.expovariate(scale * edges[-1])
        if number == WARM_UP:
            if all(len(set(each)) == 1 for each in times) and sum(map(len, times)) == WARM_UP // LOOK_EVERY:
                break  # none has met a queue, so the rest would say the same
            times = [[] for _ in times]
        # Random arrivals see what is there on average, so each shows what one of this site's users would get.
        shown = number // LOOK_EVERY % len(times)
        if number % LOOK_EVERY == 0 and (seconds := here.expected(classes[shown].name, now)) is not None:
            times[shown].append(seconds)
        site, class_name = sources[bisect(edges, random.random() * edges[-1], hi=len(edges) - 1)]
        site.send(class_name, random.gammavariate(1 / variation, variation), now)
    return [given.work * math.fsum(each) / len(each) if each else None for each in times]
