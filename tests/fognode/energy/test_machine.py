"""When a server powers down and up, with the clock in the test's hands."""

from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from fognode.energy.machine import Pacing, SleepMachine

DWELL, DRAIN = 100, 10


def started(healthy=True):
    machine = SleepMachine(Pacing(DWELL, DRAIN))
    assert not machine.available
    machine.finish(healthy, 0)
    return machine


def after(machine, now, wanted=False, quiet=True):
    machine.update(wanted, quiet, now)
    return machine.state


def asleep_at_120():
    machine = started()
    assert [after(machine, now) for now in (99, 100, 101, 110, 111)] == [
        "awake",
        *["draining"] * 3,
        "stopping",
    ]
    machine.finish(True, 120)
    return machine


def test_a_request_in_flight_starts_the_drain_afresh():
    machine = started()
    script = [(100, True), (101, True), (110, False), (500, False), (501, True), (510, True)]
    assert {after(machine, now, quiet=quiet) for now, quiet in script} == {"draining"}
    assert not machine.available
    assert after(machine, 511) == "stopping"


def test_a_draining_server_is_taken_back_at_once():
    machine = started()
    assert [after(machine, 100), after(machine, 101, wanted=True)] == ["draining", "awake"]


def test_a_server_wanted_too_soon_is_withheld_for_the_rest_of_its_dwell():
    machine = asleep_at_120()
    assert (after(machine, 130), machine.withheld) == ("asleep", False)
    assert (after(machine, 140, wanted=True), machine.withheld) == ("asleep", True)
    assert (after(machine, 219), machine.withheld) == ("asleep", True)
    assert (after(machine, 220), machine.withheld) == ("asleep", False)
    assert after(machine, 221, wanted=True) == "waking"


def test_with_no_cloud_to_stand_in_a_wake_does_not_wait_for_the_dwell():
    machine = asleep_at_120()
    machine.update(True, True, 121, is_urgent=True)
    assert (machine.state, machine.withheld) == ("waking", False)


def test_a_failed_wake_is_tried_again_ever_less_often():
    machine, now = asleep_at_120(), 300
    after(machine, now, wanted=True)
    for wait in (30, 60, 120, 240, 480, 480):
        machine.finish(False, now)
        now += wait
        assert (after(machine, now - 1), after(machine, now), machine.withheld) == ("failed", "waking", True)
    machine.finish(True, now)
    assert machine.available and not machine.withheld


def test_a_failed_sleep_is_followed_by_a_wake():
    machine = started()
    assert [after(machine, now) for now in (100, 101, 111)][-1] == "stopping"
    machine.finish(False, 112)
    assert machine.state == "waking"


def test_a_server_is_left_as_it_was_found_until_there_is_a_plan():
    assert after(started(), 1000, wanted=None) == "awake"
    found = [after(started(healthy=False), 1, wanted) for wanted in (None, True, False)]
    assert found == ["down", "waking", "stopping"]


@given(st.lists(st.tuples(st.sampled_from([1, 12, 60]), st.booleans(), st.booleans()), min_size=60))
def test_however_the_plan_flaps_the_server_does_not(script):
    machine, now, switched = started(), 0, [0]
    for seconds, wanted, quiet in script:
        now += seconds
        if after(machine, now, wanted, quiet) in ("stopping", "waking"):
            assert wanted if machine.state == "waking" else quiet and not wanted
            switched.append(now)
            machine.finish(True, now)
    assert all(later - earlier >= DWELL for earlier, later in pairwise(switched))
