"""The simulated week, cut down to a few hours of one area."""

from dataclasses import replace

import numpy as np

from benchmarks.week.__main__ import PACING, PLAN_SECONDS
from benchmarks.week.fleet import Fleet
from benchmarks.week.planned import Planned
from benchmarks.week.rivals import Threshold, Tuning
from benchmarks.week.world import drawn_world


def test_fogward_and_a_threshold_both_save_most_of_a_night_and_fogward_keeps_its_target():
    random = np.random.default_rng(1)
    bursts = np.sort(random.uniform(0, 3600, 4000)), random.exponential(1, 4000)
    world = replace(drawn_world(bursts, seed=1, load=0.5, days=0, areas=1), warm_up=2 * 3600, end=5 * 3600)
    always_on, planned, scaled = Fleet(world).run(lambda fleet: None), Fleet(world), Fleet(world)
    own = planned.run(Planned(planned, 1.2 * always_on.mean_ms, PACING, PLAN_SECONDS))
    rival = scaled.run(Threshold(scaled, Tuning(True, 600, 600, 0.0), 0.6))
    assert (always_on.wakes, own.wakes <= 2) == (0, True)
    assert own.mean_ms <= 1.2 * always_on.mean_ms and max(own.watts, rival.watts) < always_on.watts / 2
