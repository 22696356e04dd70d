"""The mean response time that routing would give a site's users. Times are seconds, and rates requests/s.

The plan's own figure is that of fixed random shares into M/M/c queues. Routing looks at the queues, and
real work often varies less, so it does better, by half at a busy site. No formula covers that, so a few
thousand requests are played through the site's neighbourhood: its server, each neighbour's, and the cloud.

The site's users choose among all of those. Others' requests choose between the server that the plan gives
them, the other end of that link, and the cloud, since nothing further away is known here.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from heapq import heappop, heappush, heapreplace
from itertools import accumulate
from random import Random
from typing import NamedTuple

from msgspec import structs

from fognode.model.capacity import Capacity
from fognode.model.site import Site
from fognode.routing.configure import BURST_REQUESTS
from fognode.routing.curves import curve_at, economy_of
from protocol.solver.rounds import Objective

REQUESTS, WARM_UP = 4000, 1000
# A busier neighbourhood is played at this size, so that the requests above span many requests' times.
MOST_AT_ONCE = 200
NEAREST = 12  # neighbours that are played


class Neighbour(NamedTuple):
    capacity: Capacity
    rtt: float
    toll: float
    others: float  # the rate that the plan gives its server, or sends from it to here, other than this site's


class Users(NamedTuple):
    """One class of this site's requests."""

    rate: float
    longest_link: float = math.inf
    refusal: float | None = None  # its cost, for a class that may not go to the cloud


class ForecastInput(NamedTuple):
    users: Sequence[Users]
    own: Capacity | None
    neighbours: Sequence[Neighbour]
    cloud: float  # its cost, or that of a refusal
    cloud_seconds: float | None  # None where there is no cloud
    variation: float  # of the work in a request: its variance over the square of its mean


class _Server:
    def __init__(self, capacity: Capacity, scale: float, cloud: float) -> None:
        self._seconds, self._gain, self._cloud = capacity.seconds, capacity.batch_gain, cloud
        workers = max(round(scale * capacity.workers), 1)
        self._rate = workers * self._gain / self._seconds
        site = Site(
            id="",
            arrival_rate=0.0,
            service_rate=self._rate,
            workers=workers,
            batch_gain=self._gain,
            cloud_rtt_ms=1000 * cloud,
        )
        self._line = curve_at(economy_of(site, Objective()), scale * capacity.load)
        self._interval = 1 / (scale * capacity.cap) if capacity.cap else 0.0
        self._free_at, self._ends, self._paid = [0.0] * workers, list[float](), 0.0

    def cost(self, now: float) -> float:
        while self._ends and self._ends[0] <= now:
            heappop(self._ends)
        bursts = (self._paid - now) / (BURST_REQUESTS * self._interval) if self._paid > now else 0.0
        return (
            self._line.base
            + self._line.step * max(len(self._ends) - self._line.free, 0)
            + self._cloud * bursts**2
        )

    def expected(self, now: float) -> float:
        """The time of a request that came now."""
        return self._wait(now) + self._seconds

    def take(self, work: float, now: float) -> None:
        end = now + self._wait(now) + work * self._seconds
        heapreplace(self._free_at, end)
        heappush(self._ends, end)
        self._paid = max(self._paid, now) + self._interval

    def _wait(self, now: float) -> float:
        return len(self._ends) / self._rate if self._gain > 1 else max(self._free_at[0] - now, 0.0)


class _Choice(NamedTuple):
    server: _Server
    rtt: float
    toll: float


def mean_seconds(outlook: ForecastInput) -> list[float | None]:
    """For each class, of the requests that are served; None if none would be. It is seeded, so it repeats."""
    own, cloud = outlook.own, outlook.cloud
    dearest = max(each.refusal or cloud for each in outlook.users)
    near = sorted((each for each in outlook.neighbours if each.toll < dearest), key=lambda each: each.toll)
    del near[NEAREST:]
    rates = [*(each.rate for each in outlook.users), *(each.others for each in near)]
    capacities = [*([own] if own else []), *(each.capacity for each in near)]
    at_once = sum(rates) * max((each.seconds for each in capacities), default=0.0)
    scale = MOST_AT_ONCE / max(at_once, MOST_AT_ONCE)

    here = [_Server(own, scale, cloud)] if own else []
    ours = [_Choice(server, 0.0, 0.0) for server in here]
    theirs = []
    for each in near:
        there = _Server(each.capacity, scale, cloud)
        ours.append(_Choice(there, each.rtt, each.toll))
        theirs.append([_Choice(there, 0.0, 0.0), *(_Choice(end, each.rtt, each.toll) for end in here)])
    # Each source of requests has its choices, and the cost at which it turns from them all.
    sources = [
        (
            [each for each in ours if each.server in here or each.rtt <= users.longest_link],
            users.refusal or cloud,
        )
        for users in outlook.users
    ] + [(choices, cloud) for choices in theirs]

    random, edges = Random(0), list(accumulate(rates))
    variation, now, times = max(outlook.variation, 1e-4), 0.0, [list[float]() for _ in outlook.users]
    for number in range(WARM_UP + REQUESTS):
        now += random.expovariate(scale * edges[-1])
        source = bisect(edges, random.random() * edges[-1], hi=len(edges) - 1)
        # Random arrivals see what is there on average, so each shows what one of this site's users would get.
        shown = number % len(times)
        if number == WARM_UP:
            if all(len(set(each)) == 1 for each in times) and sum(map(len, times)) == WARM_UP:
                break  # none has met a queue, so the rest would say the same
            times = [[] for _ in times]
        if (chosen := _cheapest(*sources[shown], now)) is not None:
            times[shown].append(chosen.rtt + chosen.server.expected(now))
        elif outlook.cloud_seconds is not None and outlook.users[shown].refusal is None:
            times[shown].append(outlook.cloud_seconds)
        if (chosen := _cheapest(*sources[source], now)) is not None:
            chosen.server.take(random.gammavariate(1 / variation, variation), now)
    return [math.fsum(each) / len(each) if each else None for each in times]


def like(own: Capacity, unlearned: Capacity) -> Capacity:
    """A neighbour that has served nothing yet runs the same service, so it is taken to be as quick."""
    workers = unlearned.workers or own.workers
    return structs.replace(unlearned, seconds=own.seconds, workers=workers, batch_gain=own.batch_gain)


def _cheapest(choices: Sequence[_Choice], cloud: float, now: float) -> _Choice | None:
    """`choices` are in order of toll."""
    best, chosen = cloud, None
    for choice in choices:
        if choice.toll >= best:
            break
        if (cost := choice.toll + choice.server.cost(now)) < best:
            best, chosen = cost, choice
    return chosen
