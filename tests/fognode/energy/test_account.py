"""What a draw adds to the account, against sums done by hand."""

import pytest

from fognode.config.stated import Stated
from fognode.control.routes import Routes
from fognode.energy.account import Displacement, usage_of
from fognode.model.capacity import Capacity
from fognode.model.draw import Draw
from fognode.model.measurements import Stats, Tier
from fognode.model.site import Site
from fognode.routing.state import RoutingState
from protocol.energy.usage import Usage
from protocol.solver.rounds import Objective

FIGURES = {"static_w": 40, "dynamic_j": 1, "sleep_w": 2, "cloud_j": 4, "can_sleep": True}
AWAKE, ASLEEP = Draw(1, 53.0, True, True, 10), Draw(1, 2.0, True, False, 0)


def site(weight=0.0, observes=False, plan=None, **values):
    own = Site(**{"id": "a", "arrival_rate": 10, "service_rate": 50, "cloud_rtt_ms": 200} | FIGURES | values)
    stated = Stated(own, frozenset(), {"b": 10.0}, addresses={Tier.LOCAL: ("here",)}, observes=observes)
    state = RoutingState(stated, 0.0)
    state.follow(plan, Objective(energy_weight=weight), True, 0.0)
    return state


def planned(local=0, forward=0, cloud=0, inflow=0):
    rates = {"local": local, "forward": {"b": forward}, "cloud": cloud, "inflow": {"b": inflow}}
    return Routes(mode="planned", version=1, arrival_rate=local + forward + cloud, price_ms=0, **rates)


def test_an_awake_server_saves_exactly_nothing_whatever_its_figures_say():
    assert usage_of(AWAKE, site(), False, 0) == Usage(1, 53, 53)


def test_a_sleeping_server_saves_its_idle_draw_less_what_the_cloud_adds():
    assert usage_of(ASLEEP, site(), True, 5).saved_joules == 40 - 2 - 5 * (4 - 1)
    assert usage_of(ASLEEP, site(), True, 20).saved_joules == -22


def test_the_baseline_has_pue_only_where_the_energy_used_has_it():
    assert usage_of(ASLEEP, site(pue=1.5), True, 0).always_on_joules == 40
    estimated = usage_of(ASLEEP._replace(joules=3.0, is_measured=False), site(pue=1.5), True, 0)
    assert (estimated.always_on_joules, estimated.estimated_joules) == (60, 3)


def test_a_gap_adds_no_time_and_no_saving():
    assert usage_of(ASLEEP._replace(joules=None), site(), True, 0) == Usage()


@pytest.mark.parametrize(
    ("plan", "joules"),
    [(planned(local=10), 0), (planned(forward=8, cloud=2), 38 + 10 - 8), (planned(local=10, inflow=8), -8)],
)
def test_an_observer_says_what_the_plan_would_save_and_claims_none_of_it(plan, joules):
    usage = usage_of(AWAKE, site(20, observes=True, plan=plan), False, 0)
    assert (usage.would_save_joules, usage.saved_joules) == (joules, 0)


@pytest.mark.parametrize(
    ("state", "draw", "neighbour", "displaced"),
    [
        (site(0, dynamic_j=9), AWAKE, "closed", 0),
        (site(20), AWAKE, "open", 0),
        (site(20), AWAKE, "down", 0),
        (site(20), AWAKE, "closed", 20),
        (site(20), ASLEEP, "open", 25),
        (site(20, cloud_rtt_ms=5), ASLEEP, "closed", 0),
        (site(1, dynamic_j=9), AWAKE._replace(served=0), "open", 25),
        (site(20, observes=True), AWAKE, "closed", 0),
    ],
    ids=["no weight", "all awake", "down", "neighbour", "own", "a quicker cloud", "shunned", "observing"],
)
def test_which_of_25_requests_in_the_cloud_were_displaced(state, draw, neighbour, displaced):
    displacement, told = Displacement(), {"b": Capacity(seconds=0.05, workers=1)}
    state.stats = Stats("run", 0, {Tier.CLOUD: 0}, frozenset("b"), 0, capacities=told)
    displacement.count(draw, state, not draw.is_awake)
    up, faults = frozenset("b" * (neighbour == "open")), {"b": "gone"} if neighbour == "down" else {}
    state.stats = Stats("run", 25, {Tier.CLOUD: 25}, up, 0, faults)
    assert displacement.count(draw, state, not draw.is_awake) == displaced
