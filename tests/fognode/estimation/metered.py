"""A simulated server behind a plug, and the estimator that reads it, a second at a time."""

import math
from collections import deque

import numpy as np

from fognode.config.stated import POWER_FIGURES, Stated
from fognode.estimation.power.model import PowerEstimator, Span
from fognode.model.draw import Reading
from fognode.model.site import Site

CAPACITY = 40.0


def stated_of(**values):
    site = Site(id="a", arrival_rate=0, service_rate=CAPACITY, cloud_rtt_ms=100, can_sleep=True, **values)
    return Stated(site, frozenset(), {}, unknown_power=frozenset(POWER_FIGURES).difference(values))


def waves(second):
    """From nearly idle to busy and back, in half a minute."""
    return 0.45 - 0.4 * math.cos(second / 5)


def honest(watts, joules):
    return Reading(watts, joules)


class Metered:
    """It draws idle_w + (full_w − idle_w) · busy ^ bend. A `meter` makes a reading, or None, of the truth."""

    def __init__(self, seed=0, idle_w=40.0, full_w=100.0, bend=1.0, lag=1, noise=0.01, **values):
        self.random, self.stated = np.random.default_rng(seed), stated_of(**values)
        self.idle_w, self.full_w, self.bend, self.noise, self.sleep_w = idle_w, full_w, bend, noise, 3.0
        self.model = PowerEstimator(self.stated)
        self.model.use_meter("plug")
        self.now, self.joules, self.draws, self._queue = 0.0, 0.0, [], 0
        self._past = deque(maxlen=lag + 1)

    @property
    def request_j(self):
        return (self.full_w - self.idle_w) / CAPACITY

    def curve(self, busy):
        return self.idle_w + (self.full_w - self.idle_w) * min(busy, 1) ** self.bend

    def run(self, seconds, load=waves, meter=honest, phase="awake"):
        """Returns the draws of that time, and the joules that it really took."""
        first, before = len(self.draws), self.joules
        self.model.cycle.enter(phase, False, self.now)
        for _ in range(seconds):
            self.now += 1
            share = load(self.now) if callable(load) else load
            self._queue += int(self.random.poisson(CAPACITY * share)) * (phase == "awake")
            served = min(self._queue, int(CAPACITY))
            self._queue -= served
            busy = self.random.gamma(4 * served, 1 / 4) / CAPACITY  # requests differ in their work
            switching = {"asleep": self.sleep_w, "stopping": self.idle_w, "waking": self.full_w}
            watts = switching.get(phase, self.curve(busy))
            self.joules += watts
            self._past.append((watts, self.joules))
            watts, joules = self._past[0]
            reading = meter(watts * (1 + self.noise * self.random.normal()), joules)
            if reading is not None:
                self.model.feed.add(reading, self.now)
            self.draws += filter(None, [self.model.tick(Span(1.0, served, served, served), self.now)])
        return self.draws[first:], self.joules - before

    def sleep_and_wake(self, seconds=30, meter=honest):
        for phase, length in (("stopping", 2), ("asleep", seconds), ("waking", 8), ("awake", 1)):
            self.run(length, 0, meter, phase)

    @property
    def site(self):
        """As the planner sees it."""
        return self.model.applied_to(self.stated.site)


def any_server(seed, full_over_idle=None, **values):
    random = np.random.default_rng([seed, 1])
    idle_w, lag, noise = random.uniform(5, 150), int(random.integers(6)), random.uniform(0, 0.03)
    full_w = idle_w * (full_over_idle or random.uniform(1.5, 4))
    return Metered(seed, idle_w, full_w, lag=lag, noise=noise, **values)


def total(draws):
    return sum(draw.joules for draw in draws)
