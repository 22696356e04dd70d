"""The share in time that a plan reports."""

import heapq
import json
import math

import numpy as np
import pytest

import fogward
from fognode.model.queueing import Queues
from tests.fogward.planning.test_deadlines import CROWDED, written
from tests.fogward.planning.test_run import run


# With 4 workers at a load of 75, the wait and the work have the same rate.
@pytest.mark.parametrize(("workers", "load"), [(1, 60), (4, 75), (4, 30), (32, 88), (3, 1e-9)])
def test_the_distribution_is_that_of_a_simulated_queue(workers, load):
    random, free, responses, count = np.random.default_rng(1), [0.0] * workers, [], 200_000
    arrivals = random.exponential(1 / max(load, 0.01), count).cumsum().tolist()
    for at, work in zip(arrivals, random.exponential(workers / 100, count).tolist(), strict=True):
        done = max(at, free[0]) + work
        heapq.heapreplace(free, done)
        responses.append(done - at)
    shares = np.array([0.1, 0.5, 0.9, 0.99])
    queues = Queues(np.full(4, 100.0), np.full(4, workers))
    found = queues.share_within(np.full(4, load), np.quantile(responses, shares))
    assert found == pytest.approx(shares, abs=0.015)


def test_links_count_against_the_deadline_and_refusals_are_not_in_time(tmp_path):
    result = fogward.solve(written(tmp_path, **CROWDED), tolerance=1e-6)
    timely = 75 * (1 - math.exp(-25 * 0.1)) + 70 * (1 - math.exp(-30 * 0.08))
    assert result.in_time_share == pytest.approx(timely / 200, rel=1e-3)


def test_a_cloud_that_is_open_is_in_time(tmp_path):
    files = {"nodes": "id,cloud_rtt_ms,user_rtt_ms\na,100,50", "servers": "id,service,service_rate\na,s,0"}
    demand = "id,service,class,arrival_rate,deadline_ms\na,s,easy,30,100\na,s,hard,10,99\na,s,free,60,"
    assert fogward.solve(written(tmp_path, demand=demand, **files)).in_time_share == pytest.approx(0.75)


def test_the_flag_adds_the_share_to_the_summary_and_the_result(tmp_path):
    written(tmp_path, nodes="id,arrival_rate,service_rate,cloud_rtt_ms\na,70,100,500")
    assert "in_time_share" not in json.loads(run(tmp_path, "--in-process", "--json", "-").stdout)
    shown = run(tmp_path, "--in-process", "--deadline-ms", 100, "--report", tmp_path / "plan.html")
    assert shown.returncode == 0 and shown.stdout.count("In time") == shown.stdout.count("95.0%") == 2
    refused = run(tmp_path, "--deadline-ms", 0)
    assert refused.returncode == 2 and "the deadline is 0 ms" in refused.stderr
