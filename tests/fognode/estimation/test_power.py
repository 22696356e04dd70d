"""What is learned of a server's power, over random true curves, lags and noise."""

import numpy as np
import pytest

from fognode.estimation.power.curve import PowerCurve
from fognode.estimation.power.cycle import CycleEstimator
from fognode.estimation.power.load import Workload
from fognode.estimation.power.model import PowerEstimator, Span
from fognode.model.draw import Draw, Reading
from fognode.model.measurements import Stats, Tier
from fognode.model.power import may_sleep
from tests.fognode.estimation.metered import CAPACITY, Metered, any_server, stated_of, total, waves

SEEDS = range(6)


@pytest.mark.parametrize("seed", SEEDS)
def test_twenty_seconds_of_varying_load_give_a_usable_fit_and_only_then_may_it_sleep(seed):
    server = any_server(seed)
    server.run(9)
    assert not server.site.can_sleep
    server.run(11)
    assert may_sleep(server.site)
    assert server.model.line.static_w == pytest.approx(server.idle_w, rel=0.2)
    assert server.model.line.dynamic_j == pytest.approx(server.request_j, rel=0.2)
    assert server.site.sleep_w == pytest.approx(server.site.static_w / 10)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_concave_curve_is_fitted_near_its_idle_draw_and_its_usual_one(seed):
    server = any_server(seed, bend=0.7)
    draws, _ = server.run(120, lambda second: waves(second) * (second > 30))
    assert server.model.line.static_w == pytest.approx(server.idle_w, rel=0.12)
    assert server.model.line.at(CAPACITY / 2) == pytest.approx(server.curve(0.5), rel=0.08)
    assert all(draw.is_measured for draw in draws)


@pytest.mark.parametrize("load", [0.0, 0.5, 1.5])
@pytest.mark.parametrize("seed", range(2))
def test_a_load_that_never_varies_gives_sensible_figures_with_wide_errors(seed, load):
    server = any_server(seed, full_over_idle=2.5)
    server.run(30, load)
    line = server.model.line
    assert line.at(CAPACITY * min(load, 1)) == pytest.approx(server.curve(load), rel=0.06)
    assert abs(line.static_w - server.idle_w) < 3 * line.static_error
    assert 0.1 * server.request_j < line.dynamic_error > abs(line.dynamic_j - server.request_j) / 3


@pytest.mark.parametrize("loads", [(0, 0.8), (0.8, 0)])
def test_a_gpu_that_draws_many_times_its_idle_is_not_taken_for_a_wild_meter(loads):
    server = Metered(idle_w=20, full_w=300, lag=3)
    draws = [draw for load in loads for draw in server.run(30, load)[0]]
    assert all(draw.is_measured for draw in draws)
    assert server.model.line[:2] == pytest.approx((20, 7), rel=0.15)


@pytest.mark.parametrize("seed", SEEDS)
def test_requests_counted_in_the_wrong_seconds_do_not_give_a_flat_line_with_a_small_error(seed):
    random, model, unseen = np.random.default_rng(seed), PowerEstimator(stated_of()), 0
    model.use_meter("plug")
    for second in range(120):
        served = random.poisson(27)
        counted = 0 if random.random() < 0.35 else served + unseen  # the host stalls, and then catches up
        unseen += served - counted
        model.feed.add(Reading(60 + 1.5 * served), second)
        model.tick(Span(1.0, counted, counted, counted), second)
    assert abs(model.line.static_w - 60) < min(2 * model.line.static_error, 30)


def test_a_draw_that_is_really_flat_is_learned_as_such():
    server = Metered(idle_w=60, full_w=60)
    server.run(120)
    assert server.model.line.static_w == pytest.approx(60, rel=0.02)


def test_a_few_short_requests_do_not_bound_what_a_long_one_may_draw():
    curve = PowerCurve(capacity=2.0)
    for second in range(50):
        curve.add_load(load := 0.7 * (second % 8 < 4))
        curve.add(40 + 10 * load, True)
    curve.add_load(1.25)
    assert curve.believable(None)[1] > 320


def test_a_stated_figure_wins_even_at_zero_and_the_other_is_fitted_given_it():
    flat, through = Metered(dynamic_j=0.0, sleep_w=0.0), Metered(static_w=10.0)
    assert through.site.can_sleep
    for server in (flat, through):
        server.run(30, 0.5)
        server.sleep_and_wake()
    assert (flat.site.static_w, flat.site.dynamic_j, flat.site.sleep_w) == (pytest.approx(70, rel=0.1), 0, 0)
    assert (through.site.static_w, through.site.dynamic_j) == (10, pytest.approx(3, rel=0.1))


def test_noise_does_not_move_the_planners_figures():
    server = Metered(noise=0.05)
    server.run(120)
    settled = server.site
    for _ in range(10):
        server.run(30)
        assert server.site == settled


def test_a_quiet_night_leaves_the_slope_and_a_drift_is_followed(monkeypatch):
    monkeypatch.setattr("fognode.estimation.power.fit.OCTAVE_SECONDS", 30.0)  # a night is twenty memories
    server = Metered()
    server.run(100)
    server.run(600, 0)
    assert server.site.dynamic_j == pytest.approx(server.request_j, rel=0.1)
    server.idle_w, server.full_w = 48, 130
    server.run(500, lambda second: waves(second) * (second % 100 > 30))
    assert server.model.line[:2] == pytest.approx((48, server.request_j), rel=0.1)


@pytest.mark.parametrize("factor", [0.25, 6])
def test_a_lasting_change_is_accepted_in_the_end(monkeypatch, factor):
    monkeypatch.setattr("fognode.estimation.power.curve.MOST_PATIENCE_SECONDS", 120)
    server = Metered()
    server.run(60)
    server.idle_w, server.full_w = 40 * factor, 100 * factor
    server.run(100)
    assert server.site.static_w == pytest.approx(40, rel=0.15) and not server.site.can_sleep
    server.run(40)
    assert server.site.static_w == pytest.approx(40 * factor, rel=0.15) and server.site.can_sleep
    assert server.model.fault is None


def test_a_request_that_grows_with_the_mix_costs_more():
    server = Metered()
    server.run(30)
    before = server.model.line
    server.model.describe(CAPACITY / 3, unit=3.0)
    assert server.model.line[:2] == pytest.approx((before.static_w, 3 * before.dynamic_j), rel=0.02)


@pytest.mark.parametrize("lag", [0, 3])
def test_a_sleep_shows_its_draw_and_what_a_wake_takes(lag):
    server = Metered(lag=lag)
    server.run(20, 0)
    assert server.model.cycle.wake_j is None
    server.sleep_and_wake()
    cycle = server.model.cycle
    assert (server.site.sleep_w, cycle.wake_seconds) == (pytest.approx(3, rel=0.4), 8)
    assert cycle.sleep_w == pytest.approx(3, rel=0.02)
    assert cycle.wake_j == pytest.approx(2 * 37 + 8 * 97, rel=0.02 + 0.08 * lag)
    assert [(draw.is_awake, draw.woke) for draw in server.draws[-2:]] == [(False, False), (True, True)]


def test_a_sleep_that_saves_nothing_is_learned_as_such_and_tried_again_much_later(monkeypatch):
    monkeypatch.setattr("fognode.estimation.power.cycle.RETRY_READINGS", 20)
    server = Metered()
    server.sleep_w = server.idle_w
    server.run(30)
    server.sleep_and_wake()
    assert server.site.sleep_w == server.site.static_w
    server.run(20)
    assert server.site.sleep_w == server.site.static_w / 10


@pytest.mark.parametrize(
    ("phases", "is_up", "seconds"),
    [
        ("stopping asleep waking awake", False, 5),
        ("stopping asleep waking awake", True, None),  # on_sleep left it up
        ("stopping waking awake", False, None),  # on_sleep failed
        ("down waking awake", False, None),  # it may have been starting already
    ],
)
def test_only_a_wake_from_sleep_is_timed(phases, is_up, seconds):
    cycle = CycleEstimator()
    for step, phase in enumerate(phases.split()):
        cycle.enter(phase, is_up, 5.0 * step)
    assert cycle.wake_seconds == seconds


@pytest.mark.parametrize(
    ("tries", "seconds"),
    [([60, 30], 120), ([60, 60, 5], 185), ([1, 30], None), ([60, 1, 5], None), ([60] * 9, None)],
)
def test_a_wake_that_outlasts_its_time_is_timed_from_the_first_try_unless_a_command_failed(tries, seconds):
    cycle, now = CycleEstimator(), 0
    cycle.switch_seconds = 60
    cycle.enter("asleep", False, now)
    for left, length in zip(reversed(range(len(tries))), tries, strict=True):
        cycle.enter("waking", False, now)
        cycle.enter("failed" if left else "awake", False, now + length)
        now += length + 30
    assert cycle.wake_seconds == seconds


def test_with_no_meter_draws_are_from_the_stated_figures_and_their_pue():
    model = PowerEstimator(stated_of(static_w=10.0, dynamic_j=0.5, sleep_w=1.0, pue=1.5))
    assert model.tick(Span(2.0, 8, 8.0, 4.0), 2) == Draw(2.0, 36.0, False, True, 8)
    model.cycle.enter("asleep", False, 2)
    assert model.tick(Span(1.0, 0, 0.0, 0.0), 3) == Draw(1.0, 1.5, False, False, 0)
    assert model.tick(Span(3600.0, 0, 0.0, 0.0), 3603).joules is None
    assert PowerEstimator(stated_of(static_w=0.0, dynamic_j=0.0)).tick(Span(1.0, 1, 1.0, 1.0), 1) is None


def test_a_change_of_meter_forgets_its_watts_and_leaves_no_time_uncovered():
    server = Metered()
    server.run(20)
    for name, seconds in (("other", 1), ("third", 5)):
        server.model.use_meter(name)
        server.run(seconds)
        assert not server.site.can_sleep
    assert sum(draw.seconds for draw in server.draws) == 26
    assert total(server.draws) == pytest.approx(server.joules, rel=0.15)


def test_work_is_what_leaves_the_queue_and_is_not_turned_down():
    work, loads = Workload(), []
    for second, (sent, present) in enumerate([(0, 4), (50, 44), (50, 34), (150, 34)]):
        for each in np.arange(100) < 10 if second == 3 else ():
            work.add_sample(float(each), 1.0)
        work.add_stats(Stats("run", sent, {Tier.LOCAL: sent}, frozenset(), present), 4, 0.0, second)
        loads.append(work.load)
    assert loads == [None, 10, 10, 10]
    assert (work.take(), work.take()) == ((150, 30), (0, 0))


def test_a_long_request_is_work_while_it_lasts_and_an_idle_stream_is_not_for_ever():
    work, loads = Workload(), []
    for second in range(50):
        held = int(second > 0)
        work.add_stats(Stats("run", held, {Tier.LOCAL: held}, frozenset(), held), 1, 4.0, second)
        loads.append(work.load)
    assert (loads[2], loads[30], loads[-1]) == (0.25, 0.25, 0)
