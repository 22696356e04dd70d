"""The coordinator's process in a run. It is given names and public keys, and never the scenario."""

import asyncio
import os
import time
from pathlib import Path

import msgspec

from coordinator.effects import Event, Published
from coordinator.machine import CoordinatorMachine
from coordinator.options import Options
from coordinator.shell import CoordinatorShell, Report
from coordinator.supervisor import Progress
from coordinator.timing import Timing
from fogward.cluster.pipe import Pipe
from fogward.result import Outcome
from protocol.alarm import now
from protocol.keys import KeyPair
from protocol.process import exit_on_faults
from protocol.transcript import TranscriptWriter

PULSE_SECONDS = 0.5
NAMED = 20  # of the nodes that a step is waiting for


async def serve(pipe: Pipe) -> None:
    exit_on_faults()
    options, timing, enrolled, path = msgspec.convert(
        pipe.receive(), tuple[Options, Timing, dict[str, bytes], bytes | None]
    )
    transcript = TranscriptWriter(Path(os.fsdecode(path))) if path else None

    def report(news: Report) -> None:
        if isinstance(news, Progress):
            pipe.send("round", news)
        elif isinstance(news, Event):
            pipe.send("event", news)
        elif isinstance(news, Published):
            asyncio.get_running_loop().call_later(0, finish, news)

    def finish(published: Published) -> None:
        shell.machine.tick(now())  # which sends each node its part of the plan
        shell.act()
        if transcript is not None:
            shell.transcript = None
            transcript.finish()
        pipe.send("outcome", Outcome.of(published), {**shell.traffic, "cpu_seconds": time.process_time()})

    def pulse() -> None:
        solve = machine.solve
        waiting = sorted(solve.waiting) if solve else []
        names = [solve.topology.names[node] for node in waiting[:NAMED]] if solve else []
        pipe.send("pulse", solve and solve.step, len(waiting), names)
        asyncio.get_running_loop().call_later(PULSE_SECONDS, pulse)

    keys = KeyPair.generate()
    machine = CoordinatorMachine(options, timing, 1, None, now(), wait_for_all=True)
    shell = CoordinatorShell(machine, "tcp://127.0.0.1:*", keys, enrolled, report, transcript)
    pipe.send("listening", shell.address, keys.public)
    pulse()
    await pipe.closed()
