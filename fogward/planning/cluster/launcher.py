"""The launcher of a run: it starts its processes on loopback, watches them, and leaves none behind."""

import contextlib
import os
import selectors
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec

from coordinator.control.effects import Event
from coordinator.solver.options import Options
from coordinator.solver.termination import Progress
from coordinator.timing import Timing
from fogward.planning.cluster.pipe import COORDINATOR, NODES, Pipe, Pulse
from fogward.planning.gathering import Gathering
from fogward.planning.profiles import deal_services
from fogward.planning.result import Outcome
from fogward.scenario.model import Scenario
from protocol.errors import FogwardError
from protocol.keys import KeyPair
from protocol.messages import Share
from protocol.runtime.process import raise_file_limit

MOST_PROCESSES = 256  # by default
SPARE_DESCRIPTORS = 64
BUSY_PATIENCE = 4  # how many times longer a process that is still working may keep the run waiting
START_SECONDS = 30.0  # for the interpreter, which may have to compile every module

# The coordinator drops no one: on a busy host silence proves nothing. A process has hung only if the
# whole run has stood still waiting for it.
_TIMING = Timing(
    heartbeat_seconds=5, drop_seconds=1e6, lease_seconds=1e6, slow_seconds=1e6, gather_seconds=1e-3
)


@dataclass(eq=False)
class _Child:
    """One process of a run, as the launcher knows it."""

    names: list[str]  # of its nodes; none for the coordinator
    pipe: Pipe
    pid: int | None = None

    def __str__(self) -> str:
        whose = "the coordinator" if not self.names else _listed(self.names)
        return whose if self.pid is None else f"{whose} (process {self.pid})"


class Launcher:
    """One run of a scenario on real processes. It deals each node its own values, and gathers the plan.

    Afterwards `traffic` is the coordinator's: messages, bytes and CPU time.
    """

    def __init__(
        self,
        scenario: Scenario,
        options: Options,
        processes: int | None,
        on_join: Callable[[int], None],
        run: Gathering,
    ) -> None:
        self._scenario, self._options = scenario, options
        self._on_join, self._run = on_join, run
        self.keys = {site.id: KeyPair.generate() for site in scenario.sites}
        self._public = {name: pair.public for name, pair in self.keys.items()}
        self._groups = min(processes or MOST_PROCESSES, len(scenario.sites))
        # A larger network makes longer the steps in which only the coordinator works.
        self._hang_seconds = 5 + len(scenario.sites) / 1000 + len(scenario.links) / 20_000
        self._children: list[_Child] = []
        self._selector = selectors.DefaultSelector()
        self.processes = int(self._groups) + 1
        self.traffic: dict[str, float] = {}
        self._joined: set[str] = set()
        self._dealt = False
        self._pulse = Pulse()
        self._heard_at = self._moved_at = time.monotonic() + START_SECONDS

    def run(self, transcript: Path | None) -> None:
        """Raises FogwardError, naming the process, if one dies or hangs."""
        names = list(self.keys)
        needed = max(len(names), 2 * self._groups) + SPARE_DESCRIPTORS
        if raise_file_limit() < needed:
            raise FogwardError(
                f"{len(names)} nodes need {needed} open files; raise `ulimit -n`, or use --in-process"
            )
        with contextlib.ExitStack() as pipes, _spawner() as control, self._selector:
            self._selector.register(control, selectors.EVENT_READ)
            coordinator = self._spawn(control, [], pipes)
            path = None if transcript is None else os.fsencode(transcript)
            self._tell(
                coordinator,
                self._options,
                _TIMING,
                self._public,
                path,
                [each.name for each in self._scenario.each_service()],
            )
            for group in range(self._groups):
                self._spawn(control, names[group :: self._groups], pipes)
            while not self._run.complete:
                self._watch()

    def _spawn(self, control: socket.socket, names: list[str], pipes: contextlib.ExitStack) -> _Child:
        ours, theirs = socket.socketpair()
        ours.settimeout(START_SECONDS)
        child = _Child(names, Pipe(pipes.enter_context(ours)))
        with theirs:
            try:
                socket.send_fds(control, [NODES if names else COORDINATOR], [theirs.fileno()])
            except OSError:
                raise FogwardError("the process that starts the nodes has died or hung") from None
        self._children.append(child)
        self._selector.register(ours, selectors.EVENT_READ, child)
        return child

    def _tell(self, child: _Child, *values: object) -> None:
        try:
            child.pipe.send(*values)
        except OSError:
            raise FogwardError(f"{child} died or hung while starting") from None

    def _watch(self) -> None:
        # Judged as of before the wait, so that time for which this process was stopped counts for no one.
        asked_at = time.monotonic()
        for key, _ in self._selector.select(timeout=0.5):
            if key.data is None:
                raise FogwardError("the process that starts the nodes has died")
            try:
                for kind, *values in key.data.pipe.read():
                    self._take(key.data, kind, values)
            except EOFError:
                raise FogwardError(f"{key.data} died") from None
        self._check_for_hangs(asked_at)

    def _take(self, child: _Child, kind: str, values: list[Any]) -> None:
        run, now = self._run, time.monotonic()
        if not child.names:
            self._heard_at = now
        if kind != "pulse":
            self._moved_at = now
        match kind:
            case "pulse":
                pulse = msgspec.convert(values[0], Pulse)
                if pulse != self._pulse:
                    self._pulse, self._moved_at = pulse, now
            case "started":
                child.pid = values[0]
            case "listening":
                self._deal(*values)
            case "event":
                self._note(msgspec.convert(values[0], Event))
            case "round":
                run.add_round(msgspec.convert(values[0], Progress))
            case "outcome":
                run.add_outcome(values[0], msgspec.convert(values[1], Outcome))
                self.traffic = values[2]
            case "share":
                run.add_share(values[0], values[1], msgspec.convert(values[2], Share))

    def _deal(self, address: str, coordinator_key: bytes) -> None:
        sites = list(
            zip(
                deal_services(self._scenario, self._options, self._public),
                self.keys.values(),
                strict=True,
            )
        )
        for group, child in enumerate(self._children[1:]):
            own = [(profiles, keys.secret) for profiles, keys in sites[group :: self._groups]]
            self._tell(child, address, coordinator_key, own)
        self._dealt = True
        self._heard_at = self._moved_at = time.monotonic()

    def _note(self, event: Event) -> None:
        if event.kind == "joined" and event.node is not None:
            self._joined.add(event.node)
            self._on_join(len(self._joined))
        elif event.kind == "lost" and event.node is not None:
            child = next(child for child in self._children if event.node in child.names)
            raise FogwardError(f"{child} died")
        elif event.kind == "distrust" or event.node is not None:
            raise FogwardError(f"node {event.node!r}: {event.text}" if event.node else event.text)

    def _check_for_hangs(self, now: float) -> None:
        patience = self._hang_seconds * (1 if self._dealt else 2)
        if now - self._moved_at < patience:
            return
        run, coordinator = self._run, self._children[0]
        if now - self._heard_at > patience / 2:
            suspects = [coordinator]
        else:
            done = run.served if run.solved else self._joined
            awaited = set(self._pulse.first_awaited) or self.keys.keys() - done
            late = [child for child in self._children if awaited.intersection(child.names)]
            suspects = late or [coordinator]
        hung = [child for child in suspects if not _runnable(child.pid)]
        if not hung and now - self._moved_at < BUSY_PATIENCE * patience:
            return
        first, *others = hung or suspects
        also = f", and so have {len(others)} more processes" if others else ""
        raise FogwardError(f"{first} has hung{also}: no word for {now - self._moved_at:.0f} s")


def _runnable(pid: int | None) -> bool:
    """Whether the process is working or waiting for a core, where the system tells."""
    try:
        threads = Path(f"/proc/{pid}/task").glob("*/stat")
        return any(thread.read_text().rpartition(") ")[2][0] in "RD" for thread in threads)
    except OSError:
        return False


@contextlib.contextmanager
def _spawner() -> Iterator[socket.socket]:
    """The spawner and its children get a session of their own, so Ctrl-C reaches only the launcher."""
    ours, theirs = socket.socketpair()
    ours.settimeout(START_SECONDS)
    environment = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
    }
    with theirs:
        command = [sys.executable, "-P", "-m", "fogward.planning.cluster.spawner", str(theirs.fileno())]
        process = subprocess.Popen(
            command,
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,
        )
    try:
        yield ours
    finally:
        ours.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(timeout=3)
        if process.returncode != 0:  # it died or hung, and left its children
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


def _listed(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    more = f" and {len(quoted) - 5} more" if len(quoted) > 5 else ""
    return f"node {quoted[0]}" if len(quoted) == 1 else f"nodes {', '.join(quoted[:5])}{more}"
