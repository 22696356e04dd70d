"""What every long-lived Fogward process does to itself at the start."""

import asyncio
import logging
import os
import resource
from typing import Any

from protocol.errors import FogwardError


def raise_file_limit() -> int:
    """Each connection takes a descriptor, and the usual soft limit is 1,024. Returns the new limit."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (2**20, 2**16, 10240):
        limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(limit, soft), hard))
        except (OSError, ValueError):
            continue
        return max(limit, soft)
    return soft


def exit_on_faults() -> None:
    """End the process when a callback raises. A restart is safe; going on from a half-made step is not."""

    def handle(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        if "handle" not in context:
            loop.default_exception_handler(context)
            return
        error = context.get("exception")
        trace = None if isinstance(error, OSError | FogwardError) else error
        logging.getLogger("fogward").critical("stopping: %s", error, exc_info=trace)
        os._exit(1)

    asyncio.get_running_loop().set_exception_handler(handle)
