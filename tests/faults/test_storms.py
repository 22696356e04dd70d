import pytest

from coordinator.control.inheritance import Inheritance
from coordinator.control.members import Members
from coordinator.control.rollout import Rollout, _Stage
from fognode.control.promise import StoredHold
from fognode.control.reservation import Reservation
from protocol.messages import Gate
from tests.faults.__main__ import failure, privacy_of
from tests.faults.storm import Storm

SEEDS, BATCH = 240, 20


@pytest.mark.parametrize("first", range(0, SEEDS, BATCH))
def test_no_cap_is_passed_in_a_storm_and_the_plan_recovers(first):
    assert [found for seed in range(first, first + BATCH) if (found := failure(seed))] == []


def test_a_seed_replays_exactly():
    assert Storm(7, privacy_of(7)).blow().story == Storm(7, privacy_of(7)).blow().story


def _forget_reservations(self, hold_until, original=Reservation.__init__):
    original(self, 0.0)


def _change_timing_at_once(self, timing, now):
    self.timing = self.wanted_timing = timing


def _promise_before_storing(self, seconds, now, original=StoredHold.ask):
    remember = original(self, seconds, now)
    self.seconds = max(self.seconds, seconds)
    return remember


@pytest.mark.parametrize(
    ("part", "name", "broken"),
    [
        (Rollout, "_gate", lambda self, server: Gate.OPEN),
        (
            Rollout,
            "_settled",
            lambda self, server: (
                server in self._servers and self._servers[server].stage is _Stage.ACKNOWLEDGED
            ),
        ),
        (Reservation, "__init__", _forget_reservations),
        (Members, "announce", _change_timing_at_once),
        (StoredHold, "ask", _promise_before_storing),
        (Inheritance, "weigh", lambda *_: False),
    ],
    ids=[
        "gates always open",
        "no wait for sources",
        "no hold after a restart",
        "longer leases unannounced",
        "a promise not stored",
        "lost leases taken to be short",
    ],
)
def test_the_storms_catch_a_weakened_safety_rule(monkeypatch, part, name, broken):
    monkeypatch.setattr(part, name, broken)
    assert any("is planned" in (failure(seed) or "") for seed in range(SEEDS))
