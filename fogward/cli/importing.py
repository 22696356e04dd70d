"""`fogward import`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fogward.cli import city_options as city
from fogward.cli.output import deliver, json_option, warn
from fogward.importing.account import Account
from fogward.importing.assembly import assemble
from fogward.importing.places import read_places
from fogward.scenario.writer import check_destination, write_scenario


@click.command("import")
@click.argument("sites", type=city.PATH)
@click.option(
    "-o", "--output", type=city.PATH, metavar="SCENARIO", required=True, help="The folder to write."
)
@click.option("--force", is_flag=True, help="Replace a scenario that is there.")
@city.near_option("The point for --count.  [default: the middle of the list]")
@click.option("--count", type=click.IntRange(1), metavar="N", help="Keep the N sites nearest --near.")
@click.option(
    "--links",
    type=click.Choice(["radius", "nearest", "none"]),
    default="radius",
    show_default=True,
    help="Which sites may forward to which.",
)
@city.amount("--load", None, 1000, "Scale all demand to this share of all capacity, such as 0.5.")
@city.column_option("demand", "requests per second")
@city.column_option("area", "area names")
@city.city_options
@json_option
def import_sites(sites: Path, output: Path, force: bool, json_target: str | None, **options: Any) -> None:
    """Make a scenario from a published list of sites.

    SITES is CSV, GeoJSON or JSON, and may be in a gzip or zip. Columns are found by their usual names.

    \b
    Examples:
      fogward import antennas.csv -o paris
      fogward import masts.csv --near 53.35,-6.26 --count 200 --gtfs buses.zip -o dublin
    """
    if options["count"] is None:
        city.refuse_without("--count, the number of sites to keep", "near")
    if options["links"] != "radius":
        city.refuse_without("--links radius", "radius_m")
    check_destination(output, replace=force)
    if sites.resolve() in (output.resolve() / "nodes.csv", output.resolve() / "links.csv"):
        raise click.UsageError(f"the scenario would replace {sites}, its own source; give another folder")
    account = Account()
    try:
        selection = replace(city.selection_from(options), near=options["near"], count=options["count"])
        places = read_places(sites, selection, account)
        scenario = assemble(
            output.name, places, city.traffic_from(options, account), city.assumptions_from(options), account
        )
    finally:
        warn(account.warnings)
    write_scenario(scenario, output, replace=force)

    def show(console: Console) -> None:
        city.show_account(console, account)
        console.print(
            f"\nWrote {output}. Plan it with: fogward run {shlex.quote(str(output))}", soft_wrap=True
        )

    deliver({"format": 1, "scenario": str(output), **account.as_json()}, json_target, show)
