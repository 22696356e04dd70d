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
from protocol.process import exit_on_faults, raise_file_limit

log = logging.getLogger("fogward")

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
    daemon = make(config)
    async with AsyncExitStack() as stack:
        await daemon.start(stack)
        while await received.get() == signal.SIGHUP:
            try:
                daemon.reload()
            except FogwardError as error:
                log.error("not reloaded, so the old values stay: %s", error)
            else:
                log.info("reloaded %s", config)
    log.info("stopped")


def main(home: str, program: str, description: str) -> None:
    """The command line of `python -m coordinator` and `python -m fognode`."""
    parser = argparse.ArgumentParser(prog=f"python -m {program}", description=description)
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="the daemon's TOML file")
    try:
        run_daemon(home, parser.parse_args().config)
    except (FogwardError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
