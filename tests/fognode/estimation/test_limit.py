"""Telling a full server from a spent quota."""

import random

import pytest

from fognode.estimation.limit import MOST_CLIENTS, UNUSED_SECONDS, LimitEstimator
from fognode.model.measurements import Outcome, Sample, Tier

GOOD, SPENT = 1, 2


class Server:
    """Ten requests a second, whose number there rises to `busiest` again and again, as the proxy allows."""

    def __init__(self, seed=1):
        self.estimator, self.draw, self.now = LimitEstimator(), random.Random(seed), 1000.0

    def ask(self, found, outcome, client=GOOD):
        return self.estimator.add(Sample(Tier.LOCAL, outcome, 0.01, found, client=client), self.now)

    def run(self, seconds, limit, busiest, outcome=Outcome.UNAVAILABLE):
        """Returns how many were turned down."""
        refused = 0
        for number in range(10 * seconds):
            self.now += 0.1
            self.estimator.tick(self.now)
            found = min(number % (busiest + 1), (self.estimator.allowed or 10**6) - 1, limit)
            refused += found >= limit
            self.ask(found, outcome if found >= limit else Outcome.SERVED)
        return refused


@pytest.mark.parametrize("outcome", [Outcome.UNAVAILABLE, Outcome.LIMITED])
@pytest.mark.parametrize("limit", [1, 3, 40])
def test_a_limit_is_learned_from_two_refusals_and_tested_ever_less_often(limit, outcome):
    server = Server()
    assert server.run(10, limit, 2 * limit, outcome) == 2 and server.estimator.limit == limit
    assert 3 <= server.run(900, limit, 2 * limit, outcome) <= 7 and server.estimator.limit == limit


def test_a_limit_follows_a_server_that_grows_or_shrinks_and_is_dropped_when_unused():
    server = Server()
    server.run(10, 3, 50)
    server.run(120, 16, 50)
    assert server.estimator.limit == 16
    server.run(60, 4, 50)  # at first it looks like a spent quota
    assert server.run(60, 4, 50) <= 2 and server.estimator.limit == 4
    server.run(round(UNUSED_SECONDS) + 1, 4, 1)
    assert server.estimator.limit is None


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("busiest", [0, 2, 12])
def test_a_spent_quota_teaches_no_limit(seed, busiest):
    server = Server(seed)
    for _ in range(10):
        server.run(4, 100, busiest)
        others = server.draw.randint(0, busiest)
        for place in server.draw.sample(range(8), 8):  # a batch, whose answers come in any order
            server.ask(others + place, Outcome.LIMITED, SPENT)
        assert server.estimator.limit is None


def test_an_idle_server_that_refuses_is_not_full_and_few_clients_are_remembered():
    server = Server()
    assert not any(server.ask(0, Outcome.UNAVAILABLE, client) for client in range(10 * MOST_CLIENTS))
    assert len(server.estimator._spent) == MOST_CLIENTS
