"""`fogward energy`."""

import csv
import io
import time
from itertools import groupby
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.table import Table

from fogward.cli.energy_units import amount, number, unit_for
from fogward.cli.output import deliver, json_option
from protocol.runtime.files import check_writable, write_atomically

Document = dict[str, Any]

STALE_SECONDS = 10  # from which the table says when its figures were stored
NOTHING_YET = (
    "No energy has been counted yet. Give a node power_meter, or static_w and dynamic_j, and let it run; "
    "`fogward check` tries the meter."
)


@click.command(short_help="Show the energy used and saved, by day.")
@click.option(
    "--config",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE",
    help="A site's node.toml, or coordinator.toml for the whole network.",
)
@click.option("--since", metavar="WHEN", help="Such as 7d, 4w or 2026-01-31. By default, every day.")
@click.option(
    "--csv", "csv_target", metavar="FILE", help="Write a row for each day; with - to standard output."
)
@json_option
def energy(config: Path, since: str | None, csv_target: str | None, json_target: str | None) -> None:
    """Show the energy that servers used on each day (UTC), and an estimate of what sleep saved.

    It works whether or not the daemon is running.

    \b
    Examples:
      fogward energy --config node.toml --since 7d
      fogward energy --config coordinator.toml --csv energy.csv
    """
    from fogward.cli.energy_source import read_account

    if csv_target == json_target == "-":
        raise click.UsageError("--csv and --json cannot both have standard output; give one a file")
    if csv_target not in (None, "-"):
        check_writable(Path(str(csv_target)))
    account = read_account(config, since)
    if csv_target == "-":
        click.echo(_csv(account), nl=False)
    elif csv_target is not None:
        write_atomically(Path(csv_target), _csv(account))
    deliver(account, json_target, lambda console: None if csv_target == "-" else _show(console, account))


def _csv(account: Document) -> str:
    """A gap is an empty cell."""
    text = io.StringIO()
    writer = csv.DictWriter(text, ["day", *account["total"]], lineterminator="\n")
    writer.writeheader()
    writer.writerows(account["days"])
    return text.getvalue()


def _show(console: Console, account: Document) -> None:
    total = account["total"]
    if total["kwh"] is None:
        is_new = account["began"] is None or any(day["cloud_kwh"] for day in account["days"])
        console.print(
            NOTHING_YET if is_new else "No day in that time has figures; leave out --since to see all."
        )
        return
    if total.get("simulated"):
        console.print("Simulated: some or all of these figures are from a simulated meter.", style="bold")
    console.print(_table(account["days"], total))
    console.print()
    if total["always_on_kwh"] and total["saved_kwh"]:
        saved, verb = abs(total["saved_kwh"]), "Saved" if total["saved_kwh"] > 0 else "Lost"
        console.print(f"{verb} about {amount(saved)}, or {saved / total['always_on_kwh']:.1%}.", style="bold")
    if (would := total["would_save_kwh"]) is not None:
        outcome = f"{'saved' if would >= 0 else 'cost'} about {amount(abs(would))}"
        console.print(f"While observing, following the plan would have {outcome}.", style="bold")
    if time.time() - account["as_of"] > STALE_SECONDS:
        console.print(
            f"As stored at {time.strftime('%Y-%m-%d %H:%M:%S', time.gmtime(account['as_of']))} UTC."
        )
    console.print(f"{account['method']} Estimated and Gap are shares of the time.", style="dim")


def _table(days: list[Document], total: Document) -> Table:
    columns = {"kwh": "Used", "always_on_kwh": "Always on", "cloud_kwh": "Cloud", "saved_kwh": "Saved"}
    columns |= {} if total["would_save_kwh"] is None else {"would_save_kwh": "Would save"}
    unit, size = unit_for(max((day["kwh"] or 0.0 for day in days), default=0.0))

    def cells(row: Document) -> list[str]:
        seconds = row["measured_seconds"] + row["estimated_seconds"] + row["gap_seconds"]
        shares = (row[key] / seconds if seconds else 0.0 for key in ("estimated_seconds", "gap_seconds"))
        amounts = ("-" if row[key] is None else number(row[key] / size) for key in columns)
        return [*amounts, *(f"{share:.0%}" for share in shares)]

    table = Table(box=None, pad_edge=False, header_style="dim")
    table.add_column("Day\n(UTC)", min_width=10)
    for heading in (*(f"{name}\n{unit}" for name in columns.values()), "Estimated", "Gap"):
        table.add_column(heading, justify="right", overflow="fold")
    for is_gap, group in groupby(days, lambda day: day["kwh"] is None):
        run = list(group)
        if is_gap and len(run) > 1:
            run = [run[0] | {"day": f"{len(run):,} days"}]
        for day in run:
            table.add_row(day["day"], *cells(day))
    table.add_row("Total", *cells(total), style="bold")
    return table
