"""What a running service tells its planner of deadlines."""

import asyncio

import pytest
import tomli_w

from fognode.config.configuration import read_configuration
from fognode.connection.shell import ServiceShell
from fognode.control.machine import NodeMachine
from fognode.daemon.service import Service
from fognode.model.capacity import Capacity
from protocol.keys import KeyPair
from protocol.runtime.timer import now


@pytest.fixture
def service(folder):
    settings = {
        "id": "a",
        "coordinator": "127.0.0.1:1",
        "coordinator_key": KeyPair.generate().public.hex(),
        "service_rate": 100.0,
        "cloud_rtt_ms": 150.0,
        "links": [
            {"node": "near", "rtt_ms": 20.0, "address": "127.0.0.1:2"},
            {"node": "far", "rtt_ms": 120.0, "address": "127.0.0.1:3"},
        ],
        "proxy": {"listen": "127.0.0.1:4", "peer_listen": "127.0.0.1:5", "deadline_ms": 100.0}
        | {"service": "127.0.0.1:6", "cloud": "127.0.0.1:7"},
    }
    (path := folder / "node.toml").write_text(tomli_w.dumps(settings))
    config = read_configuration(path)
    machine = NodeMachine(config.profiles["default"], KeyPair.generate(), 1, now())
    return Service("default", config, ServiceShell(machine, lambda: None), asyncio.Event())


def barred_after(service, seconds):
    service.state.upstreams["near"].capacity = Capacity(seconds=seconds) if seconds else None
    service.drain(False)
    (own,) = service.shell.machine.profile.open_classes
    return set(own.barred)


def test_the_planner_is_told_and_routing_is_not(service):
    machine, state = service.shell.machine, service.state
    (planned,), (routed,) = machine.profile.demands, state.own.demands
    assert not planned.cloud and planned.arrival_rate > 0
    assert machine.standalone.cap == pytest.approx(75)
    assert (routed.cloud, routed.arrival_rate, state.site.max_response_ms) == (True, 0, None)


def test_a_slow_neighbour_is_closed_for_one_solve_until_it_is_clearly_quick(service):
    assert barred_after(service, 0.079) == {"far"}
    revision = service.shell.machine.revision
    for seconds in (0.081, 0.078, 0.083, None, 0.075):
        assert barred_after(service, seconds) == {"far", "near"}
    assert service.shell.machine.revision == revision + 1
    assert barred_after(service, 0.04) == {"far"}
