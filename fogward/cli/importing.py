"""`fogward import`."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from rich.console import Console

from fogward.cli import city_options as city
from fogward.cli.output import deliver, json_option, warn
from fogward.scenario.folder import TABLES
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.assembly import ASSUMED_LOAD, assemble
from fogward.scenario.importing.graph_files import read_graph
from fogward.scenario.importing.latency import UNITS, hosts_as_places, joined, read_latency
from fogward.scenario.importing.places import Places, Selection, read_places
from fogward.scenario.importing.topology import EdgeTiming, topology_of
from fogward.scenario.model import Links, Scenario
from fogward.scenario.writer import check_destination, write_scenario


@click.command("import")
@click.argument("sites", type=city.PATH, required=False)
@click.option(
    "-o", "--output", type=city.PATH, metavar="SCENARIO", required=True, help="The folder to write."
)
@click.option("--force", is_flag=True, help="Replace a scenario that is there.")
@click.option(
    "--latency",
    type=city.PATH,
    metavar="FILE",
    help="Take links from a matrix of round trips, or from pings.",
)
@click.option(
    "--latency-unit", type=click.Choice(list(UNITS)), help="The unit of times in a file that names none."
)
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
@city.column_option("service-rate", "the requests per second that sites can serve")
@city.column_option("area", "area names")
@city.city_options
@json_option
def import_sites(
    sites: Path | None, output: Path, force: bool, json_target: str | None, **options: Any
) -> None:
    """Make a scenario from a list of sites, a topology or measured round trips.

    SITES is a list (CSV, .xlsx, GeoJSON or JSON, perhaps in a gzip or zip) or a topology (GraphML, GML or
    node-link JSON). Columns are found by their usual names. With --latency, SITES may be left out.

    \b
    Examples:
      fogward import antennas.csv -o paris
      fogward import masts.csv --near 53.35,-6.26 --count 200 --gtfs buses.zip -o dublin
      fogward import Geant2012.graphml -o geant
      fogward import sites.xlsx --latency pings.csv --latency-unit ms -o measured
    """
    if sites is None and options["latency"] is None:
        raise click.UsageError("give a list of sites or a topology, or --latency with measured round trips")
    if options["count"] is None:
        city.refuse_without("--count, the number of sites to keep", "near")
    if options["links"] != "radius":
        city.refuse_without("--links radius", "radius_m")
    check_destination(output, replace=force)
    for source in filter(None, (sites, options["latency"])):
        if source.resolve() in (output.resolve() / f"{name}.csv" for name in TABLES):
            raise click.UsageError(
                f"the scenario would replace {source}, its own source; give another folder"
            )
    account = Account()
    try:
        scenario = _scenario(output.name, sites, options, account)
    finally:
        warn(account.warnings)
    write_scenario(scenario, output, replace=force)

    def show(console: Console) -> None:
        city.show_account(console, account)
        console.print(
            f"\nWrote {output}. Plan it with: fogward run {shlex.quote(str(output))}", soft_wrap=True
        )

    deliver({"format": 1, "scenario": str(output), **account.as_json()}, json_target, show)


def _scenario(name: str, sites: Path | None, options: dict[str, Any], account: Account) -> Scenario:
    assumptions, links = city.assumptions_from(options), None
    selection = replace(
        city.selection_from(options), near=options["near"], count=options["count"], own_values=True
    )
    graph = read_graph(sites) if sites else None
    if graph or options["latency"]:
        city.refuse_without("a plain list, as these links are given", "links", "radius_m", "merge_within_m")
        selection = replace(selection, hosts=True)
    if graph:
        city.refuse_without("a list of sites, as a topology has its own links", "latency")
        stated = {key: options[key] for key in ("rtt_ms", "ms_per_km") if city.given(key)}
        topology = topology_of(graph, selection, EdgeTiming(options["latency_unit"], **stated), account)
        places, links = topology.places, topology.links
        if topology.relative_demand and assumptions.load is None and options["gtfs"] is None:
            assumptions = replace(assumptions, load=ASSUMED_LOAD)
    elif options["latency"]:
        places, links = _measured(sites, selection, options, account)
    else:
        assert sites is not None
        city.refuse_without("--latency or a topology", "latency_unit")
        places = read_places(sites, selection, account)
    return assemble(name, places, city.traffic_from(options, account), assumptions, account, links)


def _measured(
    sites: Path | None, selection: Selection, options: dict[str, Any], account: Account
) -> tuple[Places, Links]:
    city.refuse_without("links that are not measured", "rtt_ms", "ms_per_km")
    if sites is None:
        columns = [name for name in options if name.endswith("_column")]
        filters = ("swap", "crs", "operator", "bbox", "drop_outliers", "count", "gtfs")
        city.refuse_without("a list of sites", *filters, *columns)
        trips = read_latency(options["latency"], options["latency_unit"], set(), account)
        return hosts_as_places(trips, account), trips.links
    places = read_places(sites, selection, account)
    trips = read_latency(options["latency"], options["latency_unit"], set(places.ids), account)
    return places, joined(trips, places, account.figures["rows"], account)
