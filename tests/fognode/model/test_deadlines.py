"""What deadlines change in a plan's data."""

from random import Random

import pytest

from fognode.model.deadlines import LateLinks, never_idle, timely_class, timely_site
from fognode.model.demand import Demand
from fognode.model.limits import Limits
from fognode.model.site import Site
from protocol.solver.rounds import Objective

CONTROL = Demand(name="control", arrival_rate=5, deadline_ms=100)


def site(**values):
    return Site(**{"id": "a", "arrival_rate": 0, "service_rate": 100, "cloud_rtt_ms": 80} | values)


@pytest.mark.parametrize(
    ("values", "deadlines_ms", "cap"),
    [
        ({}, [400, 100], 75),  # a mean of 10 + 90 / 3 ms
        ({"user_rtt_ms": 500}, [100], 75),
        ({"max_response_ms": 25}, [100], 60),
        ({}, [10], 50),
        ({}, [9], 100),
        ({}, [9, 100], 75),
        ({"service_rate": 0}, [100], 0),
    ],
)
def test_a_server_is_capped_for_the_tightest_deadline_that_it_can_meet(values, deadlines_ms, cap):
    timely = timely_site(site(**values), deadlines_ms)
    assert Limits([timely], Objective()).cap[0] == pytest.approx(cap)


def test_a_class_goes_by_its_own_cloud_before_the_sites():
    near = Demand(arrival_rate=1, deadline_ms=50, cloud_rtt_ms=50)
    assert timely_class(site(), near).cloud
    assert not timely_class(site(), Demand(arrival_rate=1, deadline_ms=50)).cloud


def test_only_a_class_that_needs_a_server_is_never_idle():
    idle = [{"deadline_ms": 50}, {"deadline_ms": 100}, {"cloud": False}]
    planned = [never_idle(timely_class(site(), Demand(arrival_rate=0, **own))) for own in idle]
    assert [own.arrival_rate > 0 for own in planned] == [True, False, False]


def test_noise_near_the_deadline_closes_a_link_once():
    links, random = LateLinks(), Random(1)
    noisy = [links.review([CONTROL], {"b": 20}, {"b": random.uniform(70, 90)}) for _ in range(200)]
    assert sum(before != after for before, after in zip([{}, *noisy], noisy, strict=False)) == 1
    assert links.review([CONTROL], {"b": 20}, {"b": 50}) == {}


def test_a_server_that_falls_silent_is_as_slow_as_it_was():
    links, rtt_ms = LateLinks(), {"slow": 20, "far": 101, "unknown": 99}
    for slow_ms in (200, 0):
        late = links.review(
            [CONTROL, Demand(arrival_rate=1)], rtt_ms, {"slow": slow_ms, "far": 0, "unknown": 0}
        )
        assert late == {"control": {"slow", "far"}}
