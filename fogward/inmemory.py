"""The whole protocol in one process: the real state machines and messages, with a queue for a network."""

import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path

from coordinator.effects import Event, Send
from coordinator.machine import CoordinatorMachine
from coordinator.options import Options
from coordinator.supervisor import Progress
from coordinator.timing import Timing
from fognode.machine import NodeMachine
from fogward.profiles import deal_profiles
from fogward.result import Outcome
from fogward.scenario.model import Scenario
from protocol.codec import encode
from protocol.errors import FogwardError
from protocol.keys import KeyPair
from protocol.messages import Message, Share
from protocol.transcript import TranscriptWriter

# Nothing can be lost or late here, so nothing need ever time out.
_PATIENT = Timing(
    heartbeat_seconds=1e6, drop_seconds=1e7, lease_seconds=1e7, slow_seconds=1e7, gather_seconds=1e-9
)


def solve_in_memory(
    scenario: Scenario,
    options: Options,
    keys: Mapping[str, KeyPair],
    on_round: Callable[[Progress], None],
    transcript: Path | None,
) -> tuple[dict[str, Share], Outcome]:
    public = {name: pair.public for name, pair in keys.items()}
    clock = time.perf_counter
    nodes = {
        profile.site.id: NodeMachine(profile, keys[profile.site.id], 1, clock())
        for profile in deal_profiles(scenario, options.privacy, public)
    }
    coordinator = CoordinatorMachine(options, _PATIENT, 1, None, clock(), wait_for_all=True)
    coordinator.enrol(public, clock())
    writer = TranscriptWriter(transcript) if transcript else None
    inbound: deque[tuple[str, bytes]] = deque()

    def collect(name: str) -> None:
        inbound.extend(
            (name, encode(effect)) for effect in nodes[name].drain() if isinstance(effect, Message)
        )

    for name, node in nodes.items():
        node.greet(clock())
        collect(name)
    while inbound or not (coordinator.published and all(node.allowance.share for node in nodes.values())):
        if inbound:
            name, data = inbound.popleft()
            if writer:
                writer.record("received", name, data)
            coordinator.receive(name, b"", data, clock())
        else:
            coordinator.tick(clock())
        for effect in coordinator.drain():
            if isinstance(effect, Send):
                data = encode(effect.message)
                if writer:
                    writer.record("sent", effect.name, data)
                nodes[effect.name].receive(data, clock())
                collect(effect.name)
                if nodes[effect.name].refused:
                    raise FogwardError(
                        f"node {effect.name!r} refused a message: {nodes[effect.name].refused}"
                    )
            elif isinstance(effect, Progress):
                on_round(effect)
            elif isinstance(effect, Event) and effect.kind not in ("joined", "planned"):
                raise FogwardError(f"node {effect.node!r}: {effect.text}")
    if writer:
        writer.finish()
    shares = {name: node.allowance.share for name, node in nodes.items() if node.allowance.share}
    return shares, Outcome.of(coordinator.published)
