"""`fogward coordinator`, `node` and `up`: the daemons, in the foreground."""

from pathlib import Path

import click

from protocol.runtime.lifecycle import run_daemon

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
    run_daemon("coordinator.daemon.main:CoordinatorDaemon", config)


@click.command(short_help="Run the daemon of one site.")
@config_option
def node(config: Path) -> None:
    """Run the daemon of one site until SIGTERM. SIGHUP reloads its values.

    \b
    Example:
      fogward node --config cluster/nodes/centre/node.toml
    """
    run_daemon("fognode.daemon.main:NodeDaemon", config)


@click.command(short_help="Run a site: its node and its HAProxy.")
@config_option
def up(config: Path) -> None:
    """Run the node and the HAProxy of one site, and start either again if it ends.

    SIGHUP reloads the settings. SIGTERM or Ctrl-C gives running requests up to 30 s to finish.

    \b
    Example:
      fogward up --config site/node.toml
    """
    run_daemon("fognode.supervision.supervisor:Supervisor", config)
