"""What Fogward is held against: threshold autoscalers, and a schedule made with hindsight.

Both know every server's size and draw, and all demand. They use an area's most efficient servers first.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from benchmarks.week.fleet import Fleet, njit


class Tuning(NamedTuple):
    by_area: bool  # or for the whole network at once
    window: float  # seconds over which demand is averaged
    hold: float  # seconds for which a server must have been spare
    weight: float  # of energy, in its router


def _groups(fleet, by_area):
    """A row for each group, of its servers from the most efficient."""
    area = fleet.column("area") * by_area
    return np.lexsort((fleet.full_w / fleet.capacity, area)).reshape(len(set(area)), -1)


class Threshold:
    """It keeps enough servers awake to hold them under `utilisation`."""

    def __init__(self, fleet, tuning, utilisation):
        self._tuning, self._groups = tuning, _groups(fleet, tuning.by_area)
        capacity = utilisation * fleet.capacity[self._groups]
        self._needed_over = capacity.cumsum(axis=1) - capacity
        self._needed_at = np.zeros(len(fleet.sites))
        self._counts = deque(maxlen=round(tuning.window / fleet.world.step_seconds))
        self._total = np.zeros(len(self._groups))
        fleet.price(tuning.weight, min(utilisation, 0.9) * fleet.capacity)

    def __call__(self, fleet):
        if len(self._counts) == self._counts.maxlen:
            self._total -= self._counts[0]
        self._counts.append(fleet.arrivals[self._groups].sum(axis=1))
        self._total += self._counts[-1]
        rate = self._total / (len(self._counts) * fleet.world.step_seconds)
        self._needed_at[self._groups[rate[:, None] > self._needed_over]] = fleet.now
        fleet.is_on = fleet.now - self._needed_at <= self._tuning.hold


class Hindsight:
    """It has seen the whole run with each number of servers in each area, and takes the best path.

    The path is found by dynamic programming over spans as long as a wake, and is then played like any policy.
    """

    def __init__(self, world, weight):
        self._world, self._weight = world, weight
        fleet = Fleet(world)
        self._groups, self._steps = _groups(fleet, True), round(world.wake_seconds / world.step_seconds)
        self._wake_j = (world.wake_seconds * (fleet.full_w - fleet.sleep_w))[self._groups]
        self._seen = np.array([self._watch(count) for count in range(self._groups.shape[1] + 1)])

    def _fleet(self):
        fleet = Fleet(self._world)
        fleet.price(self._weight, 0.6 * fleet.capacity)
        return fleet

    def _watch(self, count):
        """The milliseconds and the joules of each span and area, with `count` servers awake in each."""
        fleet, steps = self._fleet(), []
        fleet.is_on[self._groups[:, count:]] = False
        fleet.run(lambda fleet: steps.append([1000 * fleet.waited, fleet.joules]))
        by_area = np.array(steps)[:, :, self._groups].sum(axis=3)
        return np.add.reduceat(by_area, np.arange(0, len(steps), self._steps))

    def run(self, weight):
        """`weight` is what the schedule would trade for a joule."""
        cost = self._seen[:, :, 0] + weight * self._seen[:, :, 1]
        wakes = weight * np.pad(self._wake_j.cumsum(axis=1), ((0, 0), (1, 0)))
        paths = np.array([_best_path(cost[:, :, area].T.copy(), own) for area, own in enumerate(wakes)])
        ranks = np.arange(self._groups.shape[1])

        def follow(fleet):
            span = round(fleet.now / self._world.step_seconds) // self._steps
            fleet.is_on[self._groups] = ranks < paths[:, span : span + 2].max(axis=1, initial=0)[:, None]

        return self._fleet().run(follow)


@njit
def _best_path(cost, wakes):
    """The count for each span. Going from j servers to k costs wakes[k] − wakes[j], if that is positive."""
    best, came_from = np.zeros(len(wakes)), np.zeros(cost.shape, np.intp)
    for span in range(len(cost)):
        before = best.copy()
        for count in range(len(wakes)):
            ways = before + np.maximum(wakes[count] - wakes, 0.0)
            came_from[span, count], best[count] = ways.argmin(), ways.min() + cost[span, count]
    path = np.full(len(cost), best.argmin())
    for span in range(len(cost) - 1, 0, -1):
        path[span - 1] = came_from[span, path[span]]
    return path
