"""`fogward drain`."""

import asyncio
import contextlib
import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from fogward.cli.daemons import config_option
from protocol.errors import FogwardError, InputError

if TYPE_CHECKING:
    from fognode.connection.orders import Progress

LOOK_SECONDS = 0.25


@click.command(short_help="Take a site's server out of use, or put it back.")
@config_option
@click.option("--undo", is_flag=True, help="Put the server back, by slow start.")
@click.option(
    "--timeout",
    type=click.FloatRange(min=0),
    default=300,
    show_default=True,
    metavar="SECONDS",
    help="How long to wait for running requests.",
)
@click.option("--force", is_flag=True, help="Drain even if nothing else can take the work.")
def drain(config: Path, undo: bool, timeout: float, force: bool) -> None:
    """Send this site's work elsewhere, and return once its server is idle.

    Running requests finish, and live sessions get up to two minutes. The server stays out of use, through
    any restart, until --undo.

    \b
    Example:
      fogward drain --config node.toml && systemctl restart app
      fogward drain --config node.toml --undo
    """
    from fognode.config.configuration import read_configuration
    from fognode.connection.orders import give

    settings = read_configuration(config)
    static = settings.proxy
    if static is None or not any(own.server for own in static.services):
        raise InputError(f"{config} has no service behind a [proxy], so there is nothing to drain")
    before = asyncio.run(give("look", static.directory))
    if undo:
        after = asyncio.run(give("undo", static.directory))
        back = "is back in use" + ("" if after.observing else ", and its load will rise over about 10 s")
        click.echo(f"the server of {settings.node.id} {back if before.drained else 'was not drained'}")
        return
    if not before.drained:
        _announce(before, force)
    asyncio.run(give("drain", static.directory))
    _wait(static.directory, timeout)
    click.echo(
        f"the server of {settings.node.id} is idle; put it back with: fogward drain --config {config} --undo"
    )


def _announce(progress: "Progress", force: bool) -> None:
    if progress.elsewhere:
        despite = ", although this site otherwise only observes" if progress.observing else ""
        click.echo(f"draining; new requests go to {', '.join(progress.elsewhere)}{despite}")
        return
    cause = (
        "the proxy does not answer" if progress.running is None else "no neighbour or cloud takes work now"
    )
    if not force:
        raise FogwardError(
            f"there is nowhere to send this site's work: {cause}. Nothing was drained; "
            "add --force to drain anyway, and have this site's users refused"
        )
    click.echo(f"warning: {cause}, so this site's users will be refused", err=True)


def _wait(directory: Path, seconds: float) -> None:
    """It waits on through a restart of the node."""
    from fognode.connection.orders import NodeAbsent, give

    until, said, said_at = time.monotonic() + seconds, "", 0.0
    while True:
        state = "the node does not answer"
        with contextlib.suppress(NodeAbsent):
            progress = asyncio.run(give("look", directory))
            if not progress.drained:
                raise FogwardError("the drain was undone before the server was idle")
            if progress.idle:
                return
            state = _sessions(progress) if progress.sessions else _state(progress.running)
        if time.monotonic() >= until:
            raise FogwardError(
                f"the server is not idle after {seconds:g} s: {state}. It gets no new work; "
                "run this again to wait longer, or add --undo to put it back"
            )
        if state != said and time.monotonic() >= said_at + 1:
            said, said_at = state, time.monotonic()
            click.echo(state)
        time.sleep(LOOK_SECONDS)


def _sessions(progress: "Progress") -> str:
    """The time is in round figures, so that it is not said again each second."""
    live = "1 session is" if progress.sessions == 1 else f"{progress.sessions:,} sessions are"
    return f"{live} still live; waiting up to {10 * math.ceil(progress.sessions_seconds / 10)} s more"


def _state(running: int | None) -> str:
    if running is None:
        return "the proxy does not answer"
    if running == 0:
        return "no request is running, but some may be on their way"
    return "1 request is still running" if running == 1 else f"{running:,} requests are still running"
