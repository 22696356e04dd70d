"""How both daemons start, reload and stop."""

import argparse
import asyncio
import importlib
import logging
import os
import signal
import sys
from collections.abc import Callable
from contextlib import AsyncExitStack
from pathlib import Path
from typing import Protocol

from protocol.errors import FogwardError
from protocol.runtime.process import exit_on_faults, raise_file_limit
from protocol.runtime.systemd import notify
from protocol.runtime.tasks import run_in_background

log = logging.getLogger("fogward")

MOUNT_SECONDS = 1.0

_SIGNALS = (signal.SIGHUP, signal.SIGTERM, signal.SIGINT)


class Daemon(Protocol):
    async def start(self, stack: AsyncExitStack) -> None:
        """Start work, and put on `stack` whatever stops it."""

    def reload(self) -> None:
        """Read the configuration again. If that raises FogwardError, nothing may have changed."""


def run_daemon(home: str, config: Path) -> None:
    """Run the daemon `module:class` until SIGTERM or SIGINT. A signal that comes early waits its turn."""
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    raise_file_limit()
    module, _, name = home.partition(":")
    make: Callable[[Path], Daemon] = getattr(importlib.import_module(module), name)

    asyncio.run(_serve(make, config))


async def _serve(make: Callable[[Path], Daemon], config: Path) -> None:
    exit_on_faults()
    received: asyncio.Queue[int] = asyncio.Queue()
    for number in _SIGNALS:
        asyncio.get_running_loop().add_signal_handler(number, received.put_nowait, number)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
    mounted = _mounted_version(config)
    daemon = make(config)
    async with AsyncExitStack() as stack:
        await daemon.start(stack)
        if mounted is not None:
            run_in_background(stack, _follow_mount(config, mounted, received))
        notify("READY=1")
        while await received.get() == signal.SIGHUP:
            try:
                daemon.reload()
            except FogwardError as error:
                log.error("not reloaded, so the old values stay: %s", error)
            else:
                log.info("reloaded %s", config)
        notify("STOPPING=1")
    log.info("stopped")


def _mounted_version(config: Path) -> Path | None:
    """Kubernetes replaces the files of a ConfigMap or Secret all at once, by moving this link."""
    try:
        return config.with_name("..data").readlink()
    except OSError:
        return None


async def _follow_mount(config: Path, version: Path, received: asyncio.Queue[int]) -> None:
    """The new files come up to a minute after the edit, so whoever made it cannot time a SIGHUP."""
    while True:
        await asyncio.sleep(MOUNT_SECONDS)
        if version != (version := _mounted_version(config) or version):
            received.put_nowait(signal.SIGHUP)


def main(home: str, program: str, description: str) -> None:
    """The command line of `python -m coordinator` and `python -m fognode`."""
    parser = argparse.ArgumentParser(prog=f"python -m {program}", description=description)
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the daemon's TOML file")
    try:
        run_daemon(home, parser.parse_args().config)
    except (FogwardError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
