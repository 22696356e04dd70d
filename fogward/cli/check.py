"""`fogward check`."""

import asyncio
import logging
import sys
from pathlib import Path

import click
from rich.console import Console

from fogward.cli.daemons import config_option
from fogward.cli.output import deliver, json_option

_STYLES = {"ok": "green", "warning": "yellow", "failed": "bold red"}


@click.command(short_help="Try a site's settings, and say what to mend.")
@config_option
@json_option
def check(config: Path, json_target: str | None) -> None:
    """Try node.toml, and every address and meter in it. It changes nothing, and is safe while the site runs.

    The exit status is 1 if anything fails, and 2 if the settings cannot be read.

    \b
    Example:
      fogward check --config site/node.toml
    """
    from fognode.supervision.checkup import check_site

    logging.getLogger("fognode").disabled = True  # its news of the connection is meant for a daemon's log
    findings = asyncio.run(check_site(config))
    failures = sum(finding.verdict == "failed" for finding in findings)

    def show(console: Console) -> None:
        for subject, verdict, text in findings:
            console.print(f"{verdict:8}", style=_STYLES[verdict], end="")
            console.out(text if text.startswith(subject) else f"{subject}: {text}")
        console.out(f"{failures} to mend." if failures else "Nothing to mend.")

    rows = [finding._asdict() for finding in findings]
    deliver({"format": 1, "ok": not failures, "findings": rows}, json_target, show)
    sys.exit(1 if failures else 0)
