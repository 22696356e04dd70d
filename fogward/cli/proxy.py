"""`fogward proxy`."""

import asyncio
import os
import signal
from pathlib import Path

import click

from fogward.cli.daemons import config_option
from protocol.errors import InputError


@click.command(short_help="Run HAProxy for one site.")
@config_option
def proxy(config: Path) -> None:
    """Write HAProxy's configuration from the [proxy] table of node.toml, and become that HAProxy.

    It serves with or without the node daemon, which steers it and reloads it when the settings change.

    \b
    Example:
      fogward proxy --config cluster/nodes/centre/node.toml
    """
    from fognode.config.configuration import read_configuration
    from fognode.discovery.agent import with_found_links
    from fognode.haproxy.runtime.files import prepare
    from fognode.haproxy.runtime.preflight import check_ports
    from fognode.haproxy.runtime.process import haproxy_command
    from fognode.health.probes import misfits
    from fognode.routing.configure import unattended_config
    from fognode.storage.learned import recall

    settings = with_found_links(read_configuration(config))
    if (static := settings.proxy) is None:
        raise InputError(f"{config} has no [proxy] table; add one with listen, service and cloud")
    command = haproxy_command(static.directory)
    check_ports(static)
    prepare(static, *(unattended_config(recall(settings, name, 0.0)) for name in settings.services))
    for warning in [*settings.warnings, *asyncio.run(misfits(static))]:
        click.echo(f"warning: {warning}", err=True)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.execv(command[0], command)
