"""The operator's means of powering a server down and up: two commands and a health check."""

import asyncio
import contextlib
import os
import signal
import tempfile
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from protocol.errors import FogwardError

POLL_SECONDS = 0.25
QUOTED_BYTES = 300  # of a failed command's output

Health = Callable[[], Awaitable[str | None]]  # says why a service is not healthy, if it is not


class HookError(FogwardError):
    """The server did not do as it was told. The message says how."""


@dataclass(frozen=True)
class HealthCheck:
    """A GET, which passes on any status under 400."""

    url: str
    timeout_seconds: float

    async def fault(self) -> str | None:
        """Why the service is not healthy, if it is not."""
        import aiohttp

        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(self.timeout_seconds)) as session,
                session.get(self.url, allow_redirects=False) as response,
            ):
                status = response.status
        except (aiohttp.ClientError, TimeoutError, ValueError) as error:
            return f"the health check has no answer ({type(error).__name__})"
        return f"the health check answers {status}" if status >= 400 else None


class Hooks:
    """Commands run in `folder` with no shell, and are not cut short if their caller is cancelled."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._running: asyncio.Task[str | None] | None = None

    async def run(self, key: str, arguments: Sequence[str], seconds: float) -> None:
        """Run a command after any that is still running, or raise HookError. node.toml calls it `key`."""
        if self._running is not None:
            await asyncio.wait([self._running])
        self._running = asyncio.create_task(_failure(arguments, self._folder, seconds))
        if failure := await asyncio.shield(self._running):
            raise HookError(f"{key} {failure}")


async def wait_until_healthy(check: Health, seconds: float) -> None:
    fault: str | None = "the health check has no answer"
    try:
        async with asyncio.timeout(seconds):
            while fault := await check():  # noqa: ASYNC110 (it is a poll)
                await asyncio.sleep(POLL_SECONDS)
    except TimeoutError:
        raise HookError(f"{seconds:g} s after on_wake, {fault}") from None


async def _failure(arguments: Sequence[str], folder: Path, seconds: float) -> str | None:
    """Run a command, and say how it failed if it did."""
    with contextlib.ExitStack() as stack:
        try:
            # A file and not a pipe, which a service that the command leaves running would hold open.
            output = stack.enter_context(tempfile.TemporaryFile())
            process = await asyncio.create_subprocess_exec(
                *arguments,
                cwd=folder,
                stdin=asyncio.subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        except OSError as error:
            hint = "; give each argument as its own item of the list" if " " in arguments[0] else ""
            return f"cannot run {arguments[0]!r}: {error.strerror}{hint}"
        try:
            async with asyncio.timeout(seconds):
                status = await process.wait()
        except TimeoutError:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
            return f"did not end within {seconds:g} s"
        if status == 0:
            return None
        output.seek(max(output.seek(0, os.SEEK_END) - QUOTED_BYTES, 0))
        said = output.read(QUOTED_BYTES).decode(errors="replace").strip()
        return f"exited with status {status}" + (f": {said!r}" if said else "")
