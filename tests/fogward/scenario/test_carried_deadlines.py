"""A scenario's deadlines reach whatever is made from it."""

import pytest

import fogward
from fognode.config.configuration import read_configuration
from fogward.experiments.loadtest.trial import slowed
from fogward.provisioning.folders import provision
from fogward.scenario.writer import write_scenario
from tests.fogward.planning.test_deadlines import CROWDED, written


@pytest.fixture
def scenario(tmp_path):
    return written(tmp_path, **CROWDED)


def deadlines_of(demands):
    return [own.deadline_ms for own in demands]


def test_the_writer_keeps_them(scenario, tmp_path):
    write_scenario(scenario, tmp_path / "again")
    assert deadlines_of(fogward.load_scenario(tmp_path / "again").services[0].demands[0]) == [100, None]


def test_init_writes_them_and_not_the_limits_that_follow(scenario, tmp_path):
    cluster = provision(scenario, tmp_path / "cluster", port=1, http_port=2)
    stated = read_configuration(cluster.node_configs["a"]).services["s"].stated
    assert deadlines_of(stated.demands)[:2] == [100, None]
    assert stated.demands[0].cloud and stated.site.max_response_ms is None


def test_a_load_test_slows_them(scenario):
    assert deadlines_of(slowed(scenario, 3).services[0].demands[0]) == [300, None]
