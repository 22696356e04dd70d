"""Meters that are coarse, slow or broken: what enters the account, and what moves the figures."""

import itertools
import math

import numpy as np
import pytest

from fognode.model.draw import Reading
from tests.fognode.estimation.metered import Metered, any_server, honest, total

pytestmark = pytest.mark.faults


def every(seconds, meter=honest):
    """It answers only that often."""
    turns = itertools.count()
    return lambda watts, joules: None if next(turns) % seconds else meter(watts, joules)


def refreshed(seconds, meter=honest):
    """It answers each time, with what it had at its last refresh."""
    slow, said = every(seconds, meter), [None]

    def read(watts, joules):
        said[0] = slow(watts, joules) or said[0]
        return said[0]

    return read


def counter_only(_, joules):
    return Reading(None, joules)


def late_counter():
    totals = refreshed(20)
    return lambda watts, joules: Reading(watts, totals(watts, joules).joules)


SOUND = {
    "watts alone": lambda: lambda watts, _: Reading(watts),
    "watts that read low, and a fine counter": lambda: lambda watts, joules: Reading(0.9 * watts, joules),
    "whole watts and watt-hours": lambda: lambda watts, joules: Reading(round(watts), joules // 3600 * 3600),
    "a late counter": late_counter,
    "a counter that restarts": lambda: lambda watts, joules: Reading(watts, joules % 3000),
    "a counter that leaps": lambda: lambda watts, joules: Reading(watts, joules + 1e6 * (joules // 5000)),
    "a counter that stands still": lambda: lambda watts, _: Reading(watts, 77.0),
    "a counter in another unit": lambda: lambda watts, joules: Reading(watts, joules / 1000),
    "a counter alone": lambda: counter_only,
    "a counter alone, that wraps": lambda: lambda _, joules: Reading(None, (joules + 5000) % 9000),
    "a counter alone, seldom refreshed": lambda: refreshed(3, counter_only),
    "a slow one": lambda: every(4),
}


@pytest.mark.parametrize("kind", SOUND)
def test_draws_add_up_to_what_the_server_drew(kind):
    server, meter = Metered(lag=0), SOUND[kind]()
    server.run(31, meter=meter)
    draws, joules = server.run(251, meter=meter)  # whole waves, so that a meter's delay cancels
    assert total(draws) == pytest.approx(joules, rel=0.01)
    assert all(draw.is_measured for draw in draws)
    assert sum(draw.seconds for draw in server.draws) == server.now


def frozen():
    return refreshed(10**6)


def garbage():
    random = np.random.default_rng(0)
    return lambda *_: Reading(random.choice([-1, 1e9, math.nan, math.inf, 0]), random.uniform(-1e6, 1e6))


def scaled(factor):
    return lambda: lambda watts, joules: Reading(factor * watts, factor * joules)


BROKEN = {
    "silent": lambda: lambda *_: None,
    "frozen": frozen,
    "garbage": garbage,
    "negative": scaled(-1),
    "zero": scaled(0),
    "ten times": scaled(10),
    "a tenth": scaled(0.1),
    "milliwatts": scaled(1000),
    "kilowatts": scaled(0.001),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", BROKEN)
def test_a_broken_meter_moves_no_figure_and_its_time_is_estimated(kind, seed):
    server = any_server(seed)
    server.run(63)
    before = server.model.line
    draws, joules = server.run(94, meter=BROKEN[kind]())
    assert server.model.fault and not draws[-1].is_measured
    assert total(draws) == pytest.approx(joules, rel=0.15 if kind == "frozen" else 0.06)
    assert server.model.line[:2] == pytest.approx(before[:2], rel=0.1)
    after, joules = server.run(63)
    assert total(after) == pytest.approx(joules, rel=0.06)
    assert server.model.fault is None and server.site.can_sleep
    assert server.model.line[:2] == pytest.approx(before[:2], rel=0.1)


@pytest.mark.parametrize("kind", ["silent", "garbage", "negative", "zero", "milliwatts", "kilowatts"])
def test_a_meter_that_never_worked_leaves_a_gap_and_a_server_that_may_not_sleep(kind):
    server = Metered()
    draws, _ = server.run(30, meter=BROKEN[kind]())
    assert {draw.joules for draw in draws} == {None} and sum(draw.seconds for draw in draws) == 30
    assert server.model.watts is None and not server.site.can_sleep


@pytest.mark.parametrize("at", [0, 1, 2, 5, 25])
def test_a_spike_enters_neither_the_account_nor_the_fit(at):
    server, turns = Metered(lag=0), itertools.count()
    draws, joules = server.run(40, meter=lambda watts, _: Reading(5000 if next(turns) == at else watts))
    assert sum(draw.joules or 0 for draw in draws) == pytest.approx(joules, rel=0.04)
    assert server.site.static_w == pytest.approx(40, rel=0.15)


def test_a_backup_at_night_is_counted_and_not_learned_from():
    server = Metered()
    server.run(60)
    server.idle_w = 95
    draws, joules = server.run(40, 0)
    assert total(draws) == pytest.approx(joules, rel=0.03) and all(draw.is_measured for draw in draws)
    assert server.site.static_w == pytest.approx(40, rel=0.15)


def test_a_counter_makes_good_the_estimate_of_a_silence():
    server = Metered(lag=0)
    server.run(30, 0)
    server.idle_w = 50
    server.run(20, 0, BROKEN["silent"]())
    server.run(30, 0)
    assert total(server.draws) == pytest.approx(server.joules, rel=0.002)


def test_another_unit_is_never_accepted(monkeypatch):
    monkeypatch.setattr("fognode.estimation.power.curve.MOST_PATIENCE_SECONDS", 40)
    server = Metered(idle_w=4, full_w=10)
    server.run(20)
    draws, _ = server.run(130, meter=BROKEN["milliwatts"]())
    assert not any(draw.is_measured for draw in draws)
    assert server.site.static_w < 5 and not server.site.can_sleep


def test_zero_is_the_draw_of_a_server_that_is_off_unless_the_meter_was_dead_already():
    off, dead = Metered(lag=0), Metered()
    off.sleep_w = 0
    for server, meter in ((off, honest), (dead, BROKEN["zero"]())):
        server.run(20)
        server.run(3, meter=meter)
        server.sleep_and_wake(meter=meter)
    assert (off.model.cycle.sleep_w, dead.model.cycle.sleep_w) == (0, None)
    assert min(draw.joules for draw in dead.draws) > 0


def test_a_steady_reading_of_an_idle_server_is_not_frozen():
    server = Metered(bend=0.5, noise=0, lag=2)
    server.run(60, 0.6)
    draws, _ = server.run(60, 0)
    assert all(draw.is_measured for draw in draws)
    assert server.model.line.static_w == pytest.approx(40, rel=0.1)
