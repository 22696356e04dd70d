"""The whole protocol in one process: the real state machines and messages, with a queue for a network."""

import time
from collections import deque
from collections.abc import Mapping
from pathlib import Path

from coordinator.control.effects import Event, Published, Send
from coordinator.control.machine import CoordinatorMachine
from coordinator.control.services import Services
from coordinator.solver.options import Options
from coordinator.solver.termination import Progress
from coordinator.timing import Timing
from fognode.control.machine import NodeMachine
from fogward.planning.gathering import Gathering
from fogward.planning.profiles import deal_services
from fogward.planning.result import Outcome
from fogward.scenario.model import Scenario
from protocol.codec import encode
from protocol.errors import FogwardError
from protocol.keys import KeyPair
from protocol.messages import Message
from protocol.transcript import TranscriptWriter

# Nothing can be lost or late here, so nothing need ever time out.
_PATIENT = Timing(
    heartbeat_seconds=1e6, drop_seconds=1e7, lease_seconds=1e7, slow_seconds=1e7, gather_seconds=1e-9
)


def solve_in_memory(
    scenario: Scenario, options: Options, keys: Mapping[str, KeyPair], run: Gathering, transcript: Path | None
) -> None:
    public = {name: pair.public for name, pair in keys.items()}
    clock = time.perf_counter
    nodes = {
        (profile.site.id, service): NodeMachine(profile, keys[profile.site.id], session, clock())
        for profiles in deal_services(scenario, options, public)
        for session, (service, profile) in enumerate(profiles.items(), 1)
    }
    coordinator = Services(
        CoordinatorMachine(options, _PATIENT, 1, None, clock(), wait_for_all=True), clock()
    )
    coordinator.enrol(public, clock())
    writer = TranscriptWriter(transcript) if transcript else None
    inbound: deque[tuple[str, bytes]] = deque()

    def collect(name: str, service: str) -> None:
        node = nodes[name, service]
        inbound.extend(
            (name, encode(effect, service)) for effect in node.drain() if isinstance(effect, Message)
        )
        if node.refused:
            raise FogwardError(f"node {name!r} refused a message: {node.refused}")
        if node.reservation.share:
            run.add_share(name, service, node.reservation.share)

    for key, node in nodes.items():
        node.greet(clock())
        collect(*key)
    while inbound or not run.complete:
        if inbound:
            name, data = inbound.popleft()
            if writer:
                writer.record("received", name, data)
            coordinator.receive(name, b"", data, clock())
        else:
            coordinator.tick(clock())
        for effect in coordinator.drain():
            if isinstance(effect, Send):
                if writer:
                    writer.record("sent", effect.name, encode(effect.message, effect.service))
                nodes[effect.name, effect.service].receive(encode(effect.message), clock())
                collect(effect.name, effect.service)
            elif isinstance(effect, Progress):
                run.add_round(effect)
            elif isinstance(effect, Published):
                run.add_outcome(effect.service, Outcome.of(effect))
            elif isinstance(effect, Event) and effect.kind not in ("joined", "planned"):
                raise FogwardError(f"node {effect.node!r}: {effect.text}")
    if writer:
        writer.finish()
