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
    from fognode.config.node import read_config
    from fognode.daemon.drain import drain_mark
    from fognode.discovery.agent import with_found_links
    from fognode.haproxy.runtime.files import prepare
    from fognode.haproxy.runtime.preflight import check_ports
    from fognode.haproxy.runtime.process import haproxy_command
    from fognode.health.probes import misfits
    from fognode.routing.configure import unattended_config
    from fognode.routing.state import RoutingState
    from fognode.storage import learned

    settings = with_found_links(read_config(config), config)
    wiring = settings.wiring(config)
    if wiring is None:
        raise InputError(f"{config} has no [proxy] table; add one with listen, service and cloud")
    command, rules = haproxy_command(wiring.directory), []
    for (name, own), its_wiring in zip(settings.each_service().items(), wiring.each_service, strict=True):
        router = RoutingState(own.stated(), 0.0)
        learned.recall(learned.learned_file(config.parent / settings.state_file, name), router, its_wiring)
        router.is_drained = drain_mark(config.parent / settings.state_file).exists()
        rules.append(unattended_config(router))
    check_ports(wiring)
    prepare(wiring, *rules)
    for warning in [*settings.warnings(), *asyncio.run(misfits(wiring))]:
        click.echo(f"warning: {warning}", err=True)
    signal.pthread_sigmask(signal.SIG_SETMASK, [])
    os.execv(command[0], command)
