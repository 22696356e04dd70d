"""The coordinator's process in a run. It is given names and public keys, and never the scenario."""

import asyncio
import os
import time
from pathlib import Path

import msgspec

from coordinator.control.effects import Event, Published
from coordinator.control.machine import CoordinatorMachine
from coordinator.daemon.shell import CoordinatorShell, Report
from coordinator.solver.options import Options
from coordinator.solver.termination import Progress
from coordinator.timing import Timing
from fogward.planning.cluster.pipe import Pipe, Pulse
from fogward.planning.result import Outcome
from protocol.keys import KeyPair
from protocol.runtime.process import exit_on_faults
from protocol.runtime.timer import now
from protocol.transcript import TranscriptWriter

PULSE_SECONDS = 0.5
NAMED = 20  # of the nodes that a step is waiting for


async def serve(pipe: Pipe) -> None:
    exit_on_faults()
    options, timing, enrolled, path, services = msgspec.convert(
        pipe.receive(), tuple[Options, Timing, dict[str, bytes], bytes | None, set[str]]
    )
    transcript = TranscriptWriter(Path(os.fsdecode(path))) if path else None

    unfinished = set(services)

    def report(news: Report) -> None:
        if isinstance(news, Progress | Published) and news.service not in services:
            return  # of the default service, which only keeps the nodes in touch
        if isinstance(news, Progress):
            pipe.send("round", news)
        elif isinstance(news, Event):
            pipe.send("event", news)
        elif isinstance(news, Published):
            asyncio.get_running_loop().call_later(0, finish, news)

    def finish(published: Published) -> None:
        unfinished.discard(published.service)
        shell.services.tick(now())  # which sends each node its part of the plan
        shell.act()
        if transcript is not None and not unfinished:
            shell.transcript = None
            transcript.finish()
        traffic = {**shell.traffic, "cpu_seconds": time.process_time()}
        pipe.send("outcome", published.service, Outcome.of(published), traffic)

    def pulse() -> None:
        solves = (each.solve for each in shell.services.machines.values())
        if (solve := next(filter(None, solves), None)) is None:
            pipe.send("pulse", Pulse())
        else:
            names = tuple(solve.topology.names[node] for node in sorted(solve.waiting)[:NAMED])
            pipe.send("pulse", Pulse(solve.step, len(solve.waiting), names))
        asyncio.get_running_loop().call_later(PULSE_SECONDS, pulse)

    keys = KeyPair.generate()
    machine = CoordinatorMachine(options, timing, 1, None, now(), wait_for_all=True)
    shell = CoordinatorShell(machine, "tcp://127.0.0.1:*", keys, enrolled, report, transcript)
    pipe.send("listening", shell.address, keys.public)
    pulse()
    await pipe.closed()
