"""`fogward proxy`."""

import os
from pathlib import Path

import click

from fogward.cli.daemons import config_option
from protocol.errors import InputError


@click.command(short_help="Run HAProxy for one site.")
@config_option
def proxy(config: Path) -> None:
    """Write HAProxy's configuration from the [proxy] table of node.toml, and become that HAProxy.

    It serves with or without the node daemon, which steers it. SIGUSR2 reloads it.

    \b
    Example:
      fogward proxy --config cluster/nodes/centre/node.toml
    """
    from fognode.config import read_config
    from fognode.proxy.haproxy import HAProxy, haproxy_command
    from fognode.proxy.rules import rules_alone

    settings = read_config(config)
    wiring = settings.wiring(config)
    if wiring is None:
        raise InputError(f"{config} has no [proxy] table; add one with listen, service and cloud")
    command = haproxy_command(wiring.directory)
    HAProxy(wiring).prepare(rules_alone(settings.profile().site))
    os.execv(command[0], command)
