"""The demand that a plan provides for: from the trend, from earlier days, and in a surge."""

import numpy as np
import pytest

from fognode.energy.demand import DemandForecast
from fognode.estimation.days import EarlierDays
from fognode.storage.days import DaysFile

LEAD, HOUR, DAY = 120, 3600, 86_400


def told(rates, seconds=10, has_cloud=True, seed=1):
    """What the planner has been told after each count of a Poisson process."""
    forecast, counts = DemandForecast(), np.random.default_rng(seed).poisson(seconds * np.array(rates))
    forecast.has_cloud, found = has_cloud, []
    for place, count in enumerate(counts.tolist()):
        forecast.add(count, seconds, place * seconds, LEAD)
        found.append(forecast.rate)
    return np.array(found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rate", [0.5, 200])
def test_steady_demand_starts_only_a_few_plans_in_an_hour(rate, seed):
    later = told([rate] * 720, seed=seed)[360:]
    assert later == pytest.approx(rate, rel=0.2) and np.count_nonzero(np.diff(later)) <= 6


def test_on_a_ramp_the_plan_is_for_when_a_wake_would_end():
    rates = 100 + np.arange(150) * 10.0
    ahead = (told(rates) - rates)[-60:].mean()
    assert ahead > 0.4 * LEAD  # of LEAD, less half of what is worth a plan


def test_only_a_site_with_no_cloud_follows_a_surge_at_once():
    rates = [5] * 600 + [60] * 3
    assert told(rates, 1, has_cloud=False)[-1] > 35 and told(rates, 1)[-1] < 15


def test_a_site_that_falls_idle_comes_to_rest():
    assert told([5] * 60 + [0] * 1500, seconds=60)[-1] == 0


def shop(days, open_days, until):
    """It opens at nine on `open_days`."""
    for time in range(0, until, 60):
        is_open = time // DAY in open_days and 9 * HOUR <= time % DAY < 17 * HOUR
        days.add(60 * (40 if is_open else 2), 60, time, LEAD)
    return days


@pytest.mark.parametrize(
    ("open_days", "minutes_to_nine", "expected"), [({0, 1, 2}, 1, 40), ({0, 1, 2}, 10, 0), ({2}, 1, 0)]
)
def test_a_rise_that_most_earlier_days_had_is_expected_a_wake_before_it(open_days, minutes_to_nine, expected):
    assert shop(EarlierDays(), open_days, 3 * DAY + 9 * HOUR - 60 * minutes_to_nine).expected == expected


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_chance_bursts_of_earlier_days_are_seldom_expected_again(seed):
    days, expected = EarlierDays(), []
    for slot, rate in enumerate(np.random.default_rng(seed).exponential(10, 7 * 288)):
        days.add(300 * rate, 300, 300 * slot, LEAD)
        expected.append(days.expected)
    assert np.count_nonzero(expected) < 0.005 * len(expected)


async def test_earlier_days_outlast_a_restart_and_a_damaged_file_stops_nothing(tmp_path, caplog):
    first, second, third, state = EarlierDays(), EarlierDays(), EarlierDays(), tmp_path / "state.json"
    file = DaysFile(state, "default", first)
    shop(first, {0}, DAY)
    await file.remember()
    DaysFile(state, "default", second)
    second.add(120, 60, DAY + 9 * HOUR - 60, LEAD)
    assert second.rates == first.rates and second.expected == 38  # the rise, as it has not seen today
    (tmp_path / "state-demand.json").write_text("{")
    DaysFile(state, "default", third)
    assert third.rates == {} and "state-demand.json is damaged" in caplog.text
