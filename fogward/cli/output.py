"""How every command hands over its result: text for a person, and `--json` for a program."""

import json
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from protocol.runtime.files import check_writable, write_atomically


def _checked(_context: click.Context, _option: click.Parameter, value: str | None) -> str | None:
    if value is not None and value != "-":
        check_writable(Path(value))
    return value


json_option = click.option(
    "--json",
    "json_target",
    metavar="FILE",
    callback=_checked,
    help="Write the result as JSON; with - to standard output, and nothing else there.",
)


def console(*, stderr: bool = False) -> Console:
    """A console that takes strings as they are, so that a node's name is never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        click.echo(f"warning: {warning}", err=True)


def deliver(result: Mapping[str, Any], json_target: str | None, show: Callable[[Console], None]) -> None:
    """Write `result` where `--json` says, and `show` it unless the JSON has standard output."""
    if json_target is not None:
        text = json.dumps(result, allow_nan=False) + "\n"
        if json_target == "-":
            click.echo(text, nl=False)
            return
        write_atomically(Path(json_target), text)
    show(console())
