"""Whose failures eject a server."""

import itertools
import random
from dataclasses import replace

import pytest

from fognode.health.clients import BRIEF_SECONDS
from fognode.model.measurements import Outcome, Sample, Stats, Tier
from fognode.routing.state import RoutingState
from tests.fognode.routing.served import untold

BAD = 999
EVERYWHERE = frozenset({Tier.LOCAL, Tier.CLOUD, "b"})


def ejected_after(requests, to=Tier.LOCAL, has_key=False):
    """The seconds until it is ejected, or None. Twenty come a second, each a client and an outcome."""
    state = RoutingState(replace(untold(has_cloud=True), cloud_has_key=has_key), 0.0)
    for number, (client, outcome) in enumerate(requests):
        now = 100 + number / 20
        if number % 20 == 0:
            state.read(Stats("", number, dict.fromkeys(EVERYWHERE, 0), EVERYWHERE, 0), now)
        state.take(Sample(to, outcome, None, client=client), now)
        if state.ejected:
            return number / 20
    return None


def served(count, clients=1):
    return [(number % clients, Outcome.SERVED) for number in range(count)]


@pytest.mark.parametrize("to", sorted(EVERYWHERE, key=str))
@pytest.mark.parametrize("outcome", [Outcome.FAILED, Outcome.LIMITED, Outcome.UNAVAILABLE])
@pytest.mark.parametrize(("good", "bad"), [(40, 8), (1, 30), (3, 1)])
def test_one_clients_failures_eject_nothing_while_others_are_served(to, outcome, good, bad):
    assert ejected_after((served(good, 3) + [(BAD, outcome)] * bad) * 30, to) is None


@pytest.mark.parametrize("clients", [1, 2, 50, 5000])
def test_a_server_that_breaks_is_ejected_at_once_however_many_clients_it_has(clients):
    broken = [(number % clients, Outcome.FAILED) for number in range(100)]
    assert 10 < ejected_after(served(200, clients) + broken) < 10.5


def test_a_client_that_has_left_shields_a_broken_server_only_briefly():
    requests = [*served(200), (BAD, Outcome.SERVED), *[(0, Outcome.FAILED)] * 200]
    assert ejected_after(requests) < 10.5 + BRIEF_SECONDS


@pytest.mark.parametrize("clients", [1, 2, 500])
def test_a_server_that_fails_a_third_of_everyones_requests_is_ejected(clients):
    draw, outcomes = random.Random(1), [Outcome.FAILED, Outcome.SERVED, Outcome.SERVED]
    assert ejected_after((draw.randrange(clients), draw.choice(outcomes)) for _ in range(200)) is not None


def test_a_429_is_the_destinations_fault_only_if_everyone_gets_it_or_the_key_is_the_sites():
    alone = [(0, Outcome.LIMITED)] * 200
    assert ejected_after(alone) is None and ejected_after(alone, Tier.CLOUD) is None
    assert ejected_after(alone, Tier.CLOUD, has_key=True) < 1
    assert ejected_after(zip(range(200), itertools.repeat(Outcome.LIMITED))) < 1
