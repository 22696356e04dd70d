"""What concerns every worker of an HAProxy. After a reload the old ones live on, for their connections."""

import contextlib
import hashlib
import re
from collections.abc import Iterable
from pathlib import Path

from fognode.haproxy.names import MASTER_SOCKET_NAME, REMOVED_ACL, SOCKET_NAME
from fognode.haproxy.runtime.process import ProxyError, ask


async def shut_out(directory: Path, certificates: Iterable[bytes]) -> None:
    """Refuse a removed site on the connections that it already has. `certificates` are its own, in DER."""
    for der in certificates:
        command = f"add acl #{REMOVED_ACL} {hashlib.sha1(der).hexdigest().upper()}"
        with contextlib.suppress(ProxyError):  # a proxy that is not running has no connections
            try:
                await _ask_all(directory, command)
            except ProxyError:
                await ask(directory / SOCKET_NAME, command)


async def is_idle(directory: Path) -> bool:
    """Whether it is known to have no request running. A connection between two requests does not count."""
    try:
        answers = await _ask_all(directory, "show sess")
    except ProxyError:
        return False
    return not any("proto=tcp" in answer for answer in answers)


async def _ask_all(directory: Path, command: str) -> list[str]:
    master = directory / MASTER_SOCKET_NAME
    workers = re.findall(r"(?m)^(\d+)\s+worker", await ask(master, "show proc"))
    if not workers:
        raise ProxyError("HAProxy's master names no worker")
    return [await ask(master, f"@!{pid} {command}") for pid in workers]
