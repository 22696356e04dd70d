"""Servers that queue, draw power and take time to wake, and the requests that reach them.

Every policy has the same router: the cheapest of the cost curves that Fogward gives its proxies, with every
queue in plain sight. So policies differ only in which servers are awake, and in the weight of energy.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec import structs

from fognode.routing.curves import Economy, curve_at
from fogward.scenario.model import Scenario
from protocol.solver.rounds import Objective

try:
    from numba import njit
except ImportError:  # without the extra `week`, a week takes hours

    def njit(function):
        return function


MOST_PRESENT = 1024


class Requests(NamedTuple):
    time: np.ndarray
    site: np.ndarray
    work: np.ndarray  # with a mean of 1


@dataclass(frozen=True)
class World:
    """The sites have their demand at the day's peak. `cloud_work` is the part of the cloud's time that is."""

    scenario: Scenario
    requests: Requests
    cloud_work: float
    wake_seconds: float
    step_seconds: float  # between two looks at the servers
    warm_up: float
    end: float


class Outcome(NamedTuple):
    watts: float  # of the servers, and of the requests in the cloud
    mean_ms: float
    p99_ms: float
    wakes: int
    cloud_share: float


@njit
def _route(requests, reach, servers, curves, cloud, queues):
    (starts, targets, rtts), (slots, service, is_open), (free_at, ends, present) = reach, servers, queues
    responses, (work_done, in_cloud) = np.empty(len(requests[0])), np.zeros((2, len(slots)))
    for k in range(len(responses)):
        now, site, work = requests[0][k], requests[1][k], requests[2][k]
        choice, least = -1, cloud[0, site]
        for link in range(starts[site], starts[site + 1]):
            i = targets[link]
            if is_open[i] and rtts[link] + curves[0, i] < least:
                for place in range(present[i] - 1, -1, -1):
                    if ends[i, place] <= now:
                        present[i] -= 1
                        ends[i, place] = ends[i, present[i]]
                cost = rtts[link] + curves[0, i] + curves[1, i] * max(present[i] - curves[2, i], 0.0)
                if cost < least and present[i] < MOST_PRESENT:
                    choice, least = link, cost
        if choice < 0:
            responses[k] = cloud[1, site] + work * cloud[2, site]
            in_cloud[site] += 1
            continue
        i = targets[choice]
        slot = free_at[i, : slots[i]].argmin()
        free_at[i, slot] = ends[i, present[i]] = max(free_at[i, slot], now) + work * service[i]
        present[i] += 1
        responses[k] = free_at[i, slot] - now + rtts[choice]
        work_done[i] += work
    return responses, work_done, in_cloud


class Fleet:
    """A policy sets `is_on` and `is_open` before each `step`. A server draws its most while it wakes."""

    def __init__(self, world):
        self.world, self.sites = world, world.scenario.sites
        links, count, column = world.scenario.links, len(self.sites), self.column
        source = np.append(np.arange(count), links.source)
        order = source.argsort(kind="stable")
        self._reach = (
            np.searchsorted(source[order], np.arange(count + 1)),
            np.append(np.arange(count), links.target)[order],
            np.append(np.zeros(count), links.rtt_ms / 1000)[order],
        )
        self.capacity, self._slots = column("service_rate"), column("workers").astype(np.intp)
        self.idle_w, self.sleep_w, self._request_j = (
            column("static_w"),
            column("sleep_w"),
            column("dynamic_j"),
        )
        self.full_w = self.idle_w + self._request_j * self.capacity
        self._free_at = np.zeros((count, self._slots.max()))
        self._queues = self._free_at, np.zeros((count, MOST_PRESENT)), np.zeros(count, np.intp)
        self._curves, self._cloud = np.zeros((3, count)), np.full((3, count), world.cloud_work)
        self._cloud[1] = column("cloud_rtt_ms") / 1000 - world.cloud_work
        self.is_on, self.is_open = np.ones(count, bool), np.ones(count, bool)
        self.ready_at, self.now, self._next = np.zeros(count), 0.0, 0
        self._joules = self._seconds = self._wakes = self._in_cloud = 0
        self._responses = []
        self.price(0.0, 0.6 * self.capacity)

    def column(self, key):
        return np.array([getattr(site, key) for site in self.sites], float)

    def price(self, weight, loads):
        for i, site in enumerate(self.sites):
            economy = Economy(site, Objective(energy_weight=weight))
            self._curves[:, i], self._cloud[0, i] = (
                structs.astuple(curve_at(economy, loads[i])),
                economy.cloud,
            )

    @property
    def is_up(self):
        return self.ready_at <= self.now

    @property
    def is_quiet(self):
        return self._free_at.max(axis=1) <= self.now

    def step(self):
        """Leaves each site's `arrivals`, the seconds that they `waited`, and its `joules`."""
        world, seconds = self.world, self.world.step_seconds
        is_on = self.is_on | ~self.is_quiet
        woken = is_on & np.isinf(self.ready_at)
        self.ready_at = np.where(is_on, np.where(woken, self.now + world.wake_seconds, self.ready_at), np.inf)
        is_up, span = self.is_up, slice(self._next, world.requests.time.searchsorted(self.now + seconds))
        requests = tuple(values[span] for values in world.requests)
        servers = self._slots, self._slots / self.capacity, is_up & self.is_open & self.is_on
        responses, work, in_cloud = _route(
            requests, self._reach, servers, self._curves, self._cloud, self._queues
        )
        self.arrivals = np.bincount(requests[1], minlength=len(self.sites))
        self.waited = np.bincount(requests[1], responses, len(self.sites))
        watts = np.where(is_up, self.idle_w, np.where(is_on, self.full_w, self.sleep_w))
        self.joules = seconds * watts + work * self._request_j + in_cloud * self.sites[0].cloud_j
        if self.now >= world.warm_up:
            self._joules, self._seconds = self._joules + self.joules.sum(), self._seconds + seconds
            self._wakes, self._in_cloud = self._wakes + int(woken.sum()), self._in_cloud + in_cloud.sum()
            self._responses.append(responses.astype(np.float32))
        self.now, self._next = self.now + seconds, span.stop

    def run(self, policy):
        while self.now < self.world.end:
            self.step()
            policy(self)
        ms = 1000 * np.concatenate(self._responses)
        figures = float(ms.mean(dtype=float)), float(np.percentile(ms, 99))
        return Outcome(self._joules / self._seconds, *figures, self._wakes, self._in_cloud / len(ms))
