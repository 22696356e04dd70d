"""Pieces of HAProxy's configuration language.

`txn.` variables belong to a request, and `proc.` variables to the process, whose one thread has no races.
"""

from collections.abc import Iterable
from pathlib import Path

NOW = "date(0,us),mul(1000)"  # by the wall clock, so nothing may go wrong for long when that jumps

REQUEST, RESPONSE, AFTER_RESPONSE, CHECK = (
    "http-request",
    "http-response",
    "http-after-response",
    "http-check",
)

IDEMPOTENT = "{ method GET HEAD OPTIONS TRACE PUT DELETE }"
WHOLE = "{ internal.htx.has_eom -m bool }"  # all of the message is in the proxy's buffer


def section(heading: str, lines: Iterable[str]) -> str:
    return "".join([f"{heading}\n", *(f"    {line}\n" for line in lines), "\n"])


def test(value: str, comparison: str) -> str:
    return f"{{ {value} -m int {comparison} }}"


def is_set(variable: str) -> str:
    return test(f"var({variable})", "gt 0")


def has_header(name: str, message: str = "req") -> str:
    return f"{{ {message}.hdr({name}) -m found }}"


def when(action: str, *conditions: str) -> str:
    """`action`, if all the `conditions` hold."""
    return f"{action} if {' '.join(conditions)}" if conditions else action


def let(name: str, value: str, *conditions: str, phase: str = REQUEST) -> str:
    return when(f"{phase} set-var({name}) {value}", *conditions)


def at_least(name: str, value: str = "int(0)", phase: str = REQUEST) -> str:
    return let(f"{name},iflt", value, phase=phase)


def quoted(path: Path | str) -> str:
    return "'" + str(path).replace("'", "'\\''") + "'"
