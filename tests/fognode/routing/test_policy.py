"""Properties of the routing rule, as Python runs it."""

import heapq
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fognode.model.capacity import Capacity, Curve
from fognode.model.demand import Demand
from fognode.model.measurements import Tier
from fognode.routing import inputs
from fognode.routing.proxy import Proxy
from fognode.routing.runtime_config import ClassLimits, Link, RuntimeConfig

ANY = [Demand(arrival_rate=0)]
seconds = st.integers(1, 400).map(lambda ms: ms / 1000 + 1e-5)


@given(seconds, seconds, st.integers(0, 8), seconds, seconds, seconds)
def test_the_fast_path_changes_no_choice(base, step, free, cloud, rtt, fallback):
    config = RuntimeConfig(
        cost=Curve(base / 10 + 3e-8, step / 10, free),  # never exactly a tie
        cloud=cloud,
        links={"b": Link(rtt)},
        classes={"default": ClassLimits(fallback)},
    )
    quick, thorough = (Proxy(config, "b", ANY) for _ in range(2))
    thorough.site[inputs.FAST_PATH_THRESHOLD.name] = 0
    for queue in range(40):
        for proxy in (quick, thorough):
            proxy.at[Tier.LOCAL]["in_flight"], proxy.at["b"]["open"] = queue, 1
        assert quick.place(0, "default") == thorough.place(0, "default")


@pytest.mark.parametrize("workers", [1, 4])
def test_the_predicted_time_is_what_requests_take_whatever_they_cost(workers):
    config = RuntimeConfig(cost=Curve(7, 3), capacity=Capacity(seconds=0.1, workers=workers), cloud=1e4)
    proxy, draw, now = Proxy(config, (), ANY), random.Random(1), 0.0
    free_at, ends, predicted, taken = [0.0] * workers, [], 0.0, 0.0
    for _ in range(30_000):
        now += draw.expovariate(7 * workers)
        ends = [end for end in ends if end > now]
        proxy.at[Tier.LOCAL]["in_flight"] = len(ends)
        ends.append(max(free_at[0], now) + draw.expovariate(10))
        heapq.heapreplace(free_at, ends[-1])
        predicted, taken = predicted + proxy.weigh(now, "default", Tier.LOCAL)[0], taken + ends[-1] - now
    assert predicted == pytest.approx(taken, rel=0.02)  # three standard errors of the mean work


def test_no_two_inputs_of_a_scope_share_a_name():
    assert len({(each.scope, each.name) for each in inputs.INPUTS}) == len(inputs.INPUTS)


def test_a_condition_cannot_be_mistaken_for_pythons_own():
    with pytest.raises(TypeError, match="use &"):
        inputs.IS_OPEN and inputs.IS_UP  # noqa: B018
