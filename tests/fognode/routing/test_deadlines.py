"""From what a node has learned to what its proxy does with a deadline."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.model.capacity import Capacity, Curve, Margin
from fognode.model.demand import Demand
from fognode.model.kinds import Kind, Request
from fognode.model.measurements import Outcome, Sample, Tier
from fognode.routing import inputs
from fognode.routing.configure import runtime_config, unattended_config
from fognode.routing.proxy import Proxy
from fognode.routing.runtime_config import Cap, Patience, RuntimeConfig
from fognode.routing.state import RoutingState
from fognode.telemetry.too_slow import unmet_deadlines
from tests.fognode.routing.served import WORK, Served, only, untold

ANY = [Demand(arrival_rate=0, cloud=False)]
LONG = Kind("POST", "/long")


def site(workers=4, **deadlines_ms):
    demands = [
        Demand(name=name, arrival_rate=5, cloud=False, deadline_ms=ms) for name, ms in deadlines_ms.items()
    ]
    return Served(workers, state=RoutingState(replace(untold(), demands=tuple(demands)), 0.0))


def admitted(config, seconds, demands=ANY, kind=WORK):
    """How many requests of a burst go to this site's server."""
    proxy, count = Proxy(config, (), demands), 0
    proxy.describe(Request(kind))
    proxy.hurry(seconds)
    while count < 10_000 and proxy.place(1e6, demands[0].name) is Tier.LOCAL:
        proxy.at[Tier.LOCAL]["in_flight"] = count = count + 1
    return count


@given(st.integers(1, 16), st.floats(0.3, 1), st.floats(1, 4), st.floats(0.01, 3), st.floats(1, 3))
def test_a_shorter_deadline_never_gets_further_and_the_fast_path_changes_nothing(
    workers, own, sure, left, longer
):
    capacity = Capacity(seconds=0.1, workers=workers, margin=Margin(own, 1.0, sure, sure / 2 + 0.5))
    quick = RuntimeConfig(cost=Curve(0.1, 0.01, workers), capacity=capacity, cloud=1e4)
    thorough = RuntimeConfig(cost=quick.cost, capacity=capacity, cloud=1e4, reads_prompts=True)
    assert admitted(quick, left) == admitted(thorough, left) <= admitted(quick, longer * left)


def test_a_burst_is_admitted_as_far_as_it_would_be_answered_in_time():
    served = site(default=500)
    served.offer(34, 60, only(WORK, 0.1))
    assert (
        12 <= admitted(runtime_config(served.state, 60), 0.5) <= 20
    )  # the 20th would end at 0.5 s on average


def test_a_deadline_replaces_the_usual_limit_on_a_queue():
    served = site(default=60_000)
    served.offer(34, 30, only(WORK, 0.1))
    assert admitted(runtime_config(served.state, 30), 60, served.state.stated.demands) > 1500


def test_a_kind_that_cannot_be_in_time_is_refused_and_named_while_another_is_served():
    served = site(default=300)
    served.offer(4, 60, lambda draw: draw.choice([(Request(WORK), 0.05), (Request(LONG), 0.8)]))
    config = runtime_config(served.state, 60)
    assert admitted(config, 0.3, kind=LONG) == 0 < admitted(config, 0.3)
    [unmet] = unmet_deadlines(served.state)
    assert unmet.takes_ms == pytest.approx(800, rel=0.15) and "it is 300 ms, and POST /long takes" in str(
        unmet
    )


def test_an_estimate_that_is_too_high_is_corrected_by_one_trial_and_refuses_nothing_with_no_node():
    served = site(default=300)
    state = served.offer(2, 60, only(WORK, 1.0))
    assert admitted(runtime_config(state, 60), 0.3) == 0 < admitted(unattended_config(state), 0.3)
    assert state.take(Sample(Tier.LOCAL, Outcome.SERVED, 0.1, request=Request(WORK), time_left=0.3), 61)
    assert admitted(runtime_config(state, 61), 0.3) > 0 and not list(unmet_deadlines(state))


def test_a_class_that_can_wait_leaves_the_server_to_one_that_cannot():
    served = site(control=400, bulk=2000, rest=None)
    served.offer(34, 60, only(WORK, 0.1))
    config, demands = runtime_config(served.state, 60), served.state.stated.demands
    assert [own.patience for own in config.classes.values()] == [Patience.NEVER, *[Patience.ALWAYS] * 2]
    proxy = Proxy(config, (), demands)
    proxy.at[Tier.LOCAL]["in_flight"], proxy.site[inputs.WAITING.name] = config.room.size, 30
    for name, left, is_admitted in [("control", 0.4, True), ("bulk", 2.0, True), ("bulk", 0.4, False)]:
        proxy.hurry(left)
        assert (proxy.place(1e6, name) is Tier.LOCAL) == is_admitted and proxy.holds(name) == (name == "bulk")


def test_a_full_server_teaches_its_size_and_is_not_ejected():
    served = site(workers=100)
    state = served.offer(2, 10, only(WORK, 0.01))
    for found in [1, 2, 2, *[3] * 20]:
        outcome = Outcome.UNAVAILABLE if found == 3 else Outcome.SERVED
        state.take(Sample(Tier.LOCAL, outcome, 0.01, found, request=Request(WORK)), 10)
    config = runtime_config(state, 10)
    assert (config.capacity.workers, config.room.size, config.ejected) == (3, 3, frozenset())


@pytest.mark.parametrize(("cost", "most"), [(Curve(0.001, 0), 15), (None, 0)])
def test_a_cap_holds_and_a_shut_server_stays_shut_though_the_cloud_is_too_slow(cost, most):
    capacity, everyone = Capacity(seconds=0.001, workers=1000), [Demand(arrival_rate=0)]
    config = RuntimeConfig(cost=cost, capacity=capacity, cap=Cap(10, 1.0), cloud=2.0, cloud_time=2.0)
    assert admitted(config, 0.5, everyone) == most


def test_the_very_first_stream_shows_that_the_next_will_begin_in_time():
    state, chat = site(default=3000).state, Request(WORK, 900, 900, asks_for_stream=True)
    assert state.take(
        Sample(Tier.LOCAL, Outcome.SERVED, 9.0, request=chat, first_byte=0.8, is_streamed=True), 9
    )
    proxy = Proxy(runtime_config(state, 9), (), ANY)
    proxy.hurry(3)
    for request, where in [(chat, Tier.LOCAL), (chat._replace(asks_for_stream=False), None)]:
        proxy.describe(request, {Tier.LOCAL: 900})
        assert proxy.place(1e6, "default") is where


def test_trials_of_what_is_truly_too_slow_leave_most_of_a_server_to_the_rest():
    capacity = Capacity(seconds=8.0, workers=1)
    proxy = Proxy(RuntimeConfig(cost=Curve(8, 8), capacity=capacity, cloud=1e4), (), ANY)
    proxy.hurry(3)
    trials = sum(proxy.place(1e6 + tenth / 10, "default") is Tier.LOCAL for tenth in range(4000))
    assert 0.15 < trials * 8 / 400 <= 0.2
