"""What `fogward join` is told of a site's energy: its meter, and the commands that switch its server."""

import re
import shlex
import shutil
from collections.abc import Iterator, Mapping
from contextlib import aclosing
from pathlib import Path
from typing import Any

from fognode.config.meter import BUILT_IN, MeterSetting, meter_fault, meter_url
from fognode.energy.meters import MeterError, meter_of
from fognode.energy.meters.glance import watts_now
from protocol.errors import InputError

_HOOKS = ("on_sleep", "on_wake")
_OPERATOR = re.compile(r"\|\|?|&&?|;|<|\d?>\S*")


def energy_settings(
    meter: str | None, on_sleep: str | None, on_wake: str | None, cloud_j: float | None
) -> dict[str, Any]:
    """The keys of node.toml for those flags. No error quotes a flag's text, which may hold a password."""
    settings: dict[str, Any] = {} if cloud_j is None else {"cloud_j": cloud_j}
    if meter is not None:
        is_named = meter in BUILT_IN or re.match(r"\w+://", meter)
        settings["power_meter"] = meter if is_named else _words(meter, "--power-meter")
        if fault := meter_fault(settings["power_meter"]):
            raise InputError(fault.replace("power_meter", "--power-meter", 1))
    if on_sleep is not None and on_wake is not None:
        commands = {"on_sleep": _words(on_sleep, "--on-sleep"), "on_wake": _words(on_wake, "--on-wake")}
        return settings | {"can_sleep": True} | commands
    if on_sleep is not None or on_wake is not None:
        raise InputError("give both --on-sleep and --on-wake, or neither")
    return settings


def may_hold_password(settings: Mapping[str, Any]) -> bool:
    """Any command may: nothing tells its password from its other arguments."""
    meter = settings.get("power_meter")
    if "on_sleep" in settings or isinstance(meter, tuple):
        return True
    if meter is None or meter in BUILT_IN:
        return False
    url = meter_url(meter)
    return url.login is not None or "password=" in url.url.lower()


async def try_meter(setting: MeterSetting, folder: Path) -> float:
    """The watts that it reads now."""
    try:
        async with aclosing(meter_of(setting, folder)) as meter:
            watts = await watts_now(meter)
        if watts < 0:
            raise MeterError(f"{meter} reads {watts:,.1f} W; if it has a clamp, turn that round")
    except MeterError as error:
        where = "" if isinstance(setting, str) else f" Commands run in {folder}."
        raise InputError(f"--power-meter: {error}.{where} The token is still good") from None
    return watts


def missing_programs(settings: Mapping[str, Any], folder: Path) -> Iterator[str]:
    """The two commands cannot be tried, as that would stop the server."""
    for key in _HOOKS:
        program = settings[key][0] if key in settings else None
        if program and not shutil.which(folder.absolute() / program if "/" in program else program):
            yield f"the program of {key} is not found; install it, or give its whole path in node.toml"


def _words(command: str, flag: str) -> tuple[str, ...]:
    try:
        words = shlex.split(command)
    except ValueError:
        raise InputError(f"{flag} has an open quote, or ends in a backslash; close or remove it") from None
    if not words or not words[0]:
        raise InputError(f"{flag} names no program; give a command in quotes, or leave the flag out")
    unquoted = re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "_", command)
    if any(_OPERATOR.fullmatch(word) or word.endswith(";") for word in unquoted.split()):
        raise InputError(
            f"{flag} has a shell's operator, such as | or &&, and is run with no shell; "
            "put the commands in a script, or write sh -c '...'"
        )
    return tuple(words)
