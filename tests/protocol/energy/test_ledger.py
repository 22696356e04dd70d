"""The ledger's sums, through midnights, wrong clocks and crashes."""

import random

import msgspec
import pytest

from protocol.energy.ledger import DAY_SECONDS, MOST_DAYS, Ledger
from protocol.energy.usage import Tally, Usage
from protocol.energy.views import by_day, first_day
from protocol.errors import InputError

DAY, TODAY = DAY_SECONDS, 20_000
MIDNIGHT = TODAY * DAY


def drawn(seconds, watts=100):
    return Usage(seconds, watts * seconds, watts * seconds)


def ledger(days=0):
    made = Ledger(format=1, account=1, servers=1)
    for number in range(TODAY - days, TODAY):
        made.add(drawn(DAY - 1), DAY - 1, (number + 1) * DAY - 1)
    return made


def restored(stored):
    return msgspec.json.decode(stored, type=Ledger)


def test_a_coordinator_that_was_away_over_midnight_gives_each_day_its_part():
    network = ledger()
    network.merge({"a": Tally(7, 1, drawn(10))}, MIDNIGHT - 100)
    network.merge({"a": Tally(7, 1, drawn(410))}, MIDNIGHT + 300)
    assert {number: day.usage.joules for number, day in network.days.items()} == {
        TODAY - 1: 11_000,
        TODAY: 30_000,
    }


@pytest.mark.parametrize("seed", range(10))
def test_crashes_and_missed_reports_neither_lose_nor_repeat_energy(seed):
    rng, network, now = random.Random(seed), ledger(), MIDNIGHT - 5000.0
    stored, totals = msgspec.json.encode(network), dict.fromkeys("abc", Usage())

    def hear(names):
        network.merge({name: Tally(ord(name), 1, totals[name]) for name in names}, now)

    for _ in range(100):
        now += (seconds := rng.uniform(1, 200))
        totals = {name: total + drawn(seconds, rng.uniform(0, 300)) for name, total in totals.items()}
        hear(rng.choices("abc", k=rng.randrange(4)))
        if rng.random() < 0.2:
            stored = msgspec.json.encode(network)
        elif rng.random() < 0.2:
            network = restored(stored)
    hear("abc")
    truth = sum(total.joules for total in totals.values())
    assert network.total.joules == pytest.approx(truth)
    assert sum(day.usage.joules for day in network.days.values()) == pytest.approx(truth)
    assert network.total.saved_joules == 0


@pytest.mark.parametrize(
    ("reports", "seconds"),
    [
        ([("a", 1, 100), ("a", 1, 60), ("a", 1, 70)], 110),
        ([("a", 1, 100), ("a", 2, 5)], 105),
        ([("a", 1, 100), ("a", 2, 5), ("a", 1, 90), ("a", 1, 91)], 106),
        ([("a", 1, 100), ("b", 1, 100), ("b", 1, 103)], 103),
    ],
    ids=["killed", "begun again", "restored from a backup", "renamed"],
)
def test_a_node_whose_totals_do_not_follow_on(reports, seconds):
    network = ledger()
    for name, account, total in reports:
        network.merge({name: Tally(account, 1, drawn(total))}, MIDNIGHT + 1000)
    assert network.total == drawn(seconds)


def test_one_wake_lost_in_a_kill_does_not_cost_the_hours_after_it():
    network = ledger()
    network.merge({"a": Tally(1, 1, drawn(100) + Usage(wakes=1))}, MIDNIGHT + 100)
    network.merge({"a": Tally(1, 1, drawn(9000))}, MIDNIGHT + 9000)
    assert network.total == drawn(9000) + Usage(wakes=1)


def test_an_absurd_total_is_left_out():
    network = ledger()
    network.merge({"a": Tally(1, 1, drawn(1, 1e25)), "b": Tally(2, 1, drawn(1))}, MIDNIGHT + 100)
    assert network.total == drawn(1)


@pytest.mark.parametrize("years", [-54, -3, 3, 500])
def test_a_clock_that_steps_by_years_leaves_every_stored_day(years):
    own = ledger(400)
    before = dict(own.days)
    own.add(drawn(1), 1, MIDNIGHT + years * 365 * DAY + 10)
    own.add(drawn(1), 1, MIDNIGHT + 20)
    assert before.items() <= restored(msgspec.json.encode(own)).days.items()
    assert len(by_day(own, MIDNIGHT + 20)["days"]) < 400 + MOST_DAYS


def test_days_past_two_years_stay_in_the_total():
    own = ledger(MOST_DAYS + 5)
    assert sorted(own.days) == list(range(TODAY - MOST_DAYS, TODAY))
    assert own.total == drawn((MOST_DAYS + 5) * (DAY - 1))


def test_time_with_no_figure_is_a_gap_and_not_zero():
    own = ledger()
    own.add(drawn(3600), 3600, MIDNIGHT - 3600)
    own.add(drawn(600), 600, MIDNIGHT + DAY + 1800)
    days = by_day(own, MIDNIGHT + DAY + 1800)["days"]
    assert [(day["kwh"], day["gap_seconds"]) for day in days] == [(0.1, 3600), (None, DAY), (1 / 60, 1200)]


@pytest.mark.parametrize(("since", "days"), [("1d", 1), ("7d", 7), ("2w", 14), ("2024-10-02", 2), ("30h", 2)])
def test_since(since, days):
    shown = by_day(ledger(30), MIDNIGHT - 1, first_day(since, MIDNIGHT - 1))
    assert len(shown["days"]) == days
    assert shown["total"]["kwh"] == pytest.approx(2.4 * days, rel=1e-4)


@pytest.mark.parametrize(
    "since", ["", "7", "0d", "-1d", "2026-13-01", "9" * 5000 + "d"], ids=lambda text: text[:12]
)
def test_a_since_that_means_nothing_is_refused(since):
    with pytest.raises(InputError, match="such as 7d"):
        first_day(since, MIDNIGHT)


def test_the_days_of_a_simulated_meter_are_marked_and_so_is_their_total():
    network, real = Ledger(format=1, account=1), drawn(100)
    network.merge({"a": Tally(2, 1, real)}, MIDNIGHT - 500)
    network.merge({"a": Tally(2, 1, real + drawn(100) + Usage(simulated_seconds=100))}, MIDNIGHT + 500)
    account = by_day(network, MIDNIGHT + 500)
    assert [each["simulated"] for each in (*account["days"], account["total"])] == [False, True, True]
