"""The `fogward` command. Each subcommand is a module here, imported only when it is wanted."""

import importlib
import io
import os
import sys

import click

from protocol.errors import FogwardError

# Command name -> "module:function" in this package, in the order that --help lists them.
COMMANDS = {
    "run": "run:run",
    "tradeoff": "tradeoff:tradeoff",
    "init": "membership:init",
    "coordinator": "daemons:coordinator",
    "invite": "joining:invite",
    "join": "joining:join",
    "up": "daemons:up",
    "check": "check:check",
    "node": "daemons:node",
    "proxy": "proxy:proxy",
    "drain": "drain:drain",
    "keygen": "membership:keygen",
    "enrol": "membership:enrol",
    "revoke": "membership:revoke",
    "rekey": "membership:rekey",
    "status": "status:status",
    "energy": "energy:energy",
    "simulate": "simulate:simulate",
    "loadtest": "loadtest:loadtest",
    "demo": "demo:demo",
    "audit": "audit:audit",
    "import": "importing:import_sites",
    "study": "study:study",
}


class _LazyGroup(click.Group):
    """A group that imports each subcommand only when it is asked for, so that start-up stays quick."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        module, function = COMMANDS[cmd_name].split(":")
        command: click.Command = getattr(importlib.import_module(f"{__name__}.{module}"), function)
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="fogward")
def fogward() -> None:
    """Decide where each request of a fog network is served: on site, on a neighbour, or in the cloud.

    \b
    Example:
      fogward run
    """


def main() -> None:
    """Run the command line, turning every expected failure into a message and an exit status."""
    # The arrays are too small to gain from BLAS threads, which would idle in every process.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.encoding != "utf-8":
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that it cannot show is no failure
    try:
        sys.exit(fogward.main(prog_name="fogward", standalone_mode=False))
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except click.Abort:
        click.echo("interrupted", err=True)
        sys.exit(130)
    except FogwardError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(error.exit_status)
    except OSError as error:
        where = f"{error.filename}: " if error.filename else ""
        click.echo(f"error: {where}{error.strerror or error}", err=True)
        sys.exit(1)
