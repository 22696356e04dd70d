"""Simulated servers. All kinds finish `service_rate` requests a second when full, each in its own way."""

from collections import deque
from collections.abc import Callable
from heapq import heappop, heappush, heapreplace
from itertools import count
from math import inf
from random import Random
from typing import Generic, Literal, TypeVar, get_args

from fognode.model.site import Site
from fogward.experiments.simulation.events import Events

T = TypeVar("T")

ServerKind = Literal["queue", "shared", "batch", "cache"]
SERVER_KINDS: tuple[ServerKind, ...] = get_args(ServerKind)

BATCH_OVERHEAD = 0.4  # the share of a full batch's time that any batch takes
HIT_SHARE, HIT_TIME = 0.5, 0.01  # of a cache's requests, and of the time that a miss takes


class Queue(Generic[T]):
    """`workers` take requests first come, first served. This is the planner's own model."""

    def __init__(self, site: Site, events: Events, finish: Callable[[T, float], None]) -> None:
        self.service_time = site.workers / site.service_rate if site.service_rate else inf
        self._workers, self._events, self._finish = site.workers, events, finish
        self._free_at = [0.0] * site.workers

    def take(self, request: T, work: float, now: float) -> None:
        """`work` is in mean service times. `finish` is called when the request is done."""
        done = max(self._free_at[0], now) + work * self.service_time
        heapreplace(self._free_at, done)
        self._events.at(done, self._finish, request)


class Cached(Queue[T]):
    """A cache in front of the workers. It answers its hits at once, however many misses are waiting."""

    def __init__(self, site: Site, events: Events, finish: Callable[[T, float], None]) -> None:
        super().__init__(site, events, finish)
        self.hit_share, self._chance = HIT_SHARE, Random(site.id).random

    def take(self, request: T, work: float, now: float) -> None:
        miss = work / (1 - HIT_SHARE)
        if self._chance() < self.hit_share:
            self._events.at(now + HIT_TIME * miss * self.service_time, self._finish, request)
        else:
            super().take(request, miss, now)


class SharedCores(Queue[T]):
    """Processor sharing: every request runs at once, and all slow down when there are more than `workers`."""

    def __init__(self, site: Site, events: Events, finish: Callable[[T, float], None]) -> None:
        super().__init__(site, events, finish)
        # Each request ends when `_progress`, the work done for every one present, reaches its mark.
        self._marks: list[tuple[float, int, T]] = []
        self._progress = self._progress_at = 0.0
        self._order, self._awaited = count(), -1

    def take(self, request: T, work: float, now: float) -> None:
        self._advance(now)
        heappush(self._marks, (self._progress + work * self.service_time, next(self._order), request))
        self._await_next(now)

    def _end(self, ticket: int, now: float) -> None:
        if ticket == self._awaited:
            self._advance(now)
            self._finish(heappop(self._marks)[2], now)
            self._await_next(now)

    def _advance(self, now: float) -> None:
        self._progress += (now - self._progress_at) / self._stretch
        self._progress_at = now

    def _await_next(self, now: float) -> None:
        self._awaited = next(self._order)
        if self._marks:
            left = max(self._marks[0][0] - self._progress, 0.0)
            self._events.at(now + left * self._stretch, self._end, self._awaited)

    @property
    def _stretch(self) -> float:
        return max(len(self._marks) / self._workers, 1.0)


class Batches(Queue[T]):
    """An accelerator: it takes all that is waiting, up to `workers`, for a fixed time and a time for each.

    A site that states a `batch_gain` has no limit on a batch, and the fixed time that gives that gain.
    """

    def __init__(self, site: Site, events: Events, finish: Callable[[T, float], None]) -> None:
        super().__init__(site, events, finish)
        self._waiting: deque[T] = deque()
        self._running = False
        self._size: float = site.workers
        self._fixed, self._each = BATCH_OVERHEAD, (1 - BATCH_OVERHEAD) / site.workers  # in service times
        if site.batch_gain > 1:
            self._size, self._fixed, self._each = inf, site.batch_gain - 1 / site.workers, 1 / site.workers

    def take(self, request: T, work: float, now: float) -> None:
        self._waiting.append(request)
        if not self._running:
            self._next([], now)

    def _next(self, finished: list[T], now: float) -> None:
        for request in finished:
            self._finish(request, now)
        batch = [self._waiting.popleft() for _ in range(int(min(len(self._waiting), self._size)))]
        self._running = bool(batch)
        if batch:
            self._events.at(
                now + (self._fixed + self._each * len(batch)) * self.service_time, self._next, batch
            )


def server_of(site: Site, kind: ServerKind, events: Events, finish: Callable[[T, float], None]) -> Queue[T]:
    kinds = {"queue": Queue, "shared": SharedCores, "batch": Batches, "cache": Cached}
    return kinds["batch" if site.batch_gain > 1 else kind](site, events, finish)
