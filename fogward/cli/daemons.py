"""`fogward coordinator` and `fogward node`."""

from pathlib import Path

import click

from protocol.lifecycle import run_daemon

config_option = click.option(
    "--config", required=True, metavar="FILE", type=click.Path(path_type=Path), help="The daemon's TOML file."
)


@click.command(short_help="Run the coordinator as a service.")
@config_option
def coordinator(config: Path) -> None:
    """Run the Workload Forwarding Coordinator until SIGTERM. SIGHUP reloads its configuration.

    \b
    Example:
      fogward coordinator --config cluster/coordinator/coordinator.toml
    """
    run_daemon("coordinator.daemon:CoordinatorDaemon", config)


@click.command(short_help="Run the daemon of one site.")
@config_option
def node(config: Path) -> None:
    """Run the daemon of one site until SIGTERM. SIGHUP reloads its values.

    \b
    Example:
      fogward node --config cluster/nodes/centre/node.toml
    """
    run_daemon("fognode.daemon:NodeDaemon", config)
