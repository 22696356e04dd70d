"""Meters that are programs: the operator's own, and nvidia-smi."""

import asyncio
import contextlib
import os
import re
import signal
from collections.abc import Sequence
from pathlib import Path
from subprocess import DEVNULL

from fognode.energy.meters.meter import Meter, MeterError
from fognode.model.draw import Reading

MOST_BYTES = 4096  # of output; a line for each of a hundred GPUs would fit
REAP_SECONDS = 1.0  # a program that is stuck in a driver outlives SIGKILL
NVIDIA_SMI = ("nvidia-smi", "--query-gpu=power.draw", "--format=csv,noheader,nounits")

_WATTS = re.compile(r"([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)\s*(k|m|u|µ|)(?:[Ww](?:atts?)?)?")
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6}


class CommandMeter(Meter):
    def __init__(self, arguments: Sequence[str], folder: Path) -> None:
        # A whole command line may have been given as the program, password and all.
        super().__init__("the command " + re.split(r"[\s=:?]", arguments[0].strip())[0])
        self._arguments, self._folder = arguments, folder

    async def _read(self) -> Reading:
        text = (await _output(self._arguments, self._folder)).strip()
        if (found := _WATTS.fullmatch(text)) is None:
            raise MeterError("does not print watts alone; make it print one number, such as 41.5 or 41.5 W")
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", found[1]):
            raise MeterError("prints a comma that may mark thousands or decimals; make it print a point")
        return Reading(float(found[1].replace(",", ".")) * _PREFIXES[found[2]])


class NvidiaMeter(Meter):
    def __init__(self, folder: Path) -> None:
        super().__init__("nvidia")
        self._folder = folder

    async def _read(self) -> Reading:
        lines = (await _output(NVIDIA_SMI, self._folder)).strip().splitlines()
        try:
            # Leaving out a GPU that says [N/A] would pass for a fall in power.
            return Reading(sum(map(float, lines or [""])))
        except ValueError:
            raise MeterError(
                "has a GPU that does not report its power; use a plug, "
                f"or name the others in a command: {' '.join(NVIDIA_SMI)} --id=0"
            ) from None


class _Run(asyncio.SubprocessProtocol):
    def __init__(self) -> None:
        self.output = bytearray()
        self.exited, self.ended = asyncio.Event(), asyncio.Event()

    def pipe_data_received(self, fd: int, data: bytes) -> None:
        if len(self.output) <= MOST_BYTES:
            self.output += data
        if len(self.output) > MOST_BYTES:
            self.ended.set()

    def process_exited(self) -> None:
        self.exited.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.ended.set()


async def _output(arguments: Sequence[str], folder: Path) -> str:
    """Unlike a hook, it needs no disk, and is killed with its children when its caller is cancelled."""
    try:
        process, run = await asyncio.get_running_loop().subprocess_exec(
            _Run, *arguments, cwd=folder, stdin=DEVNULL, stderr=DEVNULL, start_new_session=True
        )
    except OSError as error:
        advice = "check that it is installed, and that this user may run it"
        if " " in arguments[0]:
            advice = "give each argument as its own item of the list"
        raise MeterError(f"cannot be run ({error.strerror}); {advice}") from None
    with contextlib.closing(process):
        try:
            await run.ended.wait()
        finally:
            if not run.ended.is_set() or len(run.output) > MOST_BYTES:
                with contextlib.suppress(ProcessLookupError, PermissionError, TimeoutError):
                    os.killpg(process.get_pid(), signal.SIGKILL)
                    await asyncio.wait_for(run.exited.wait(), REAP_SECONDS)
    if len(run.output) > MOST_BYTES:
        raise MeterError(f"prints over {MOST_BYTES:,} bytes; make it print one number, and end")
    if status := process.get_returncode():
        raise MeterError(f"exited with status {status}; run it by hand, as the node's user, to see why")
    return run.output.decode(errors="replace")
