"""Margins, against answers whose spread is known."""

import random

import pytest

from fognode.estimation.margins import MEMORY_SECONDS, Answered, MarginEstimator

EVEN, UNEVEN, STREAM = (1, False), (2, False), (1, True)


def taught(answers, now=0.0):
    margins = MarginEstimator()
    for each in answers:
        margins.add(each, None)
    margins.fit(now)
    return margins


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("variation", [0.1, 0.3, 1.0])
@pytest.mark.parametrize("shares_cores", [False, True])
def test_nearly_all_new_answers_come_within_the_sure_margin_and_it_is_not_much_wider(
    seed, variation, shares_cores
):
    draw = random.Random(seed)

    def work():
        return draw.gammavariate(variation**-2, variation**2)

    def answer():
        ahead = draw.choice([0, 0, 2, 4, 8])
        seconds = work() * (1 + ahead / 4) if shares_cores else work() + sum(work() for _ in range(ahead)) / 4
        return Answered(0.0, EVEN, 1.0, ahead / 4, seconds)

    margin = taught([answer() for _ in range(800)]).margin
    late = sum(
        it.seconds > margin.sure_own + margin.sure_wait * it.wait for it in (answer() for _ in range(4000))
    )
    assert 0.003 < late / 4000 < 0.045 and margin.wait == pytest.approx(1, abs=0.2)


def test_each_kind_has_its_own_spread_and_a_stream_goes_by_its_start():
    draw = random.Random(1)
    times = {EVEN: lambda: draw.uniform(0.95, 1.05), UNEVEN: lambda: draw.expovariate(1), STREAM: lambda: 0.1}
    kinds = taught([Answered(0.0, kind, 1.0, 0.0, times[kind]()) for kind in [*times] * 130]).kinds
    assert kinds[EVEN][1] < 1.1 and kinds[UNEVEN][1] > 3 and kinds[STREAM] == pytest.approx((0.1, 0.105))


def test_one_answer_in_time_overturns_the_belief_that_its_kind_is_too_slow():
    margins = taught([Answered(0.0, kind, 1.0, 0.0, 1.0) for kind in [EVEN, UNEVEN] * 100])
    assert not margins.add(Answered(1.0, EVEN, 1.0, 0.0, 0.1), time_left=2.0), "it was not thought too slow"
    assert not margins.add(Answered(1.0, EVEN, 1.0, 0.0, 0.9), time_left=0.5), "it was late"
    assert margins.add(Answered(1.0, EVEN, 1.0, 0.0, 0.2), time_left=0.5)
    assert (margins.of(EVEN)[0], margins.of(UNEVEN)[0]) == (0.2, 1.0)


def test_a_guess_at_the_reading_of_prompts_that_is_too_long_is_cut_to_fit():
    margin = taught([Answered(0.0, STREAM, 10.0, 0.0, kb / 10, reading=kb) for kb in range(1, 9)]).margin
    assert margin.reading == pytest.approx(0.1) and margin.sure_own < 0.01


def test_a_kind_that_is_slow_whole_is_not_refused_as_a_stream_nor_the_other_way_round():
    assert taught([Answered(0.0, EVEN, 1.0, 0.0, 1.0)] * 50).of(STREAM)[1] < 0.1
    assert taught([Answered(0.0, STREAM, 1.0, 0.0, 0.1)] * 50).of(EVEN)[0] == 1


def test_a_stall_is_forgotten():
    stalled = [Answered(0.0, EVEN, 1.0, 0.0, 9.0)] * 20
    answers = [*stalled, *[Answered(MEMORY_SECONDS, EVEN, 1.0, 0.0, 1.0)] * 100]
    assert taught(answers, MEMORY_SECONDS).margin.sure_own == 9
    assert taught(answers, MEMORY_SECONDS + 1).margin.sure_own < 1.1
