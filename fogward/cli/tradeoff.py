"""`fogward tradeoff`: the curve of a scenario's response time against its energy or its price."""

import math
from functools import partial
from itertools import count as counter
from pathlib import Path
from typing import TYPE_CHECKING

import click
from rich.console import Console
from rich.table import Table

from fogward.cli.output import console, deliver, json_option, warn

if TYPE_CHECKING:
    from fogward.experiments.tradeoff.result import Count, Frontier, Tradeoff


@click.command(short_help="Trace response time against energy or price.")
@click.argument("folder", metavar="SCENARIO", type=click.Path(path_type=Path))
@click.option(
    "--tolerable-ms",
    type=float,
    default=500,
    show_default=True,
    help="The slowest mean response worth having.",
)
@click.option("--points", type=int, default=12, show_default=True, help="About how many on each curve.")
@click.option(
    "--count",
    type=click.Choice(["total", "fog", "price"]),
    help="total: energy of servers and cloud, for each request. fog: of servers, for each request "
    "that they serve (the paper's η). price: money.  "
    "[default: total, or price where only prices are stated]",
)
@click.option(
    "--plot", type=click.Path(path_type=Path), metavar="FILE", help="Draw it, as .png, .svg or .pdf."
)
@json_option
def tradeoff(
    folder: Path,
    tolerable_ms: float,
    points: int,
    count: "Count | None",
    plot: Path | None,
    json_target: str | None,
) -> None:
    """Show what saving energy or money costs in response time, with and without forwarding.

    SCENARIO is a folder whose nodes.csv has power columns or prices; one node is enough. The fastest
    plan is marked, and the most efficient one within the tolerable response time.

    \b
    Examples:
      fogward tradeoff my-city --plot tradeoff.png
      fogward tradeoff my-city --count price
      fogward tradeoff one-node --count fog --tolerable-ms 200 --json -
    """
    from fogward.experiments.plotting import check_figure_path, figure
    from fogward.experiments.tradeoff import sweep
    from fogward.experiments.tradeoff.plot import draw
    from fogward.scenario.reader import load_scenario

    if plot is not None:
        check_figure_path(plot)
    scenario = load_scenario(folder)
    warn(scenario.warnings)
    solved = counter(1)
    with console(stderr=True).status("Solving") as status:
        result = sweep.tradeoff(
            scenario,
            tolerable_ms=tolerable_ms,
            points=points,
            count=count,
            on_point=lambda _: status.update(f"Solved {next(solved)} plans"),
        )
    if result.count == "total" and not any(site.cloud_j for site in scenario.sites):
        warn(["no site gives cloud_j, so the cloud's energy counts as 0; give it, or use --count fog"])
    if plot is not None:
        with figure(plot) as drawing:
            axes = drawing.subplots()
            axes.set_title(scenario.name)
            draw(axes, result)
    deliver(result.to_dict(), json_target, partial(_show, scenario.name, result))


def _show(name: str, result: "Tradeoff", out: Console) -> None:
    out.print(
        f"{name}: response time against {'price' if result.count == 'price' else 'energy'}", style="bold"
    )
    for title, frontier in result.frontiers().items():
        out.print(f"\n{title}", style="bold")
        out.print(_table(frontier, result.count))
        out.print(_verdict(frontier, result))
    if result.count == "total":
        out.print("\nWeights are ms per joule, as `fogward run --energy-weight` takes them.", style="dim")
    if result.count == "price":
        out.print(
            "\nWeights are ms per unit of price, as `fogward run --cost-weight` takes them.", style="dim"
        )


def _table(frontier: "Frontier", count: "Count") -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    priced = count == "price"
    spent = {"total": "J/request", "fog": "Fog J/request", "price": "Price/million"}[count]
    for heading in ("Weight", "Response ms", spent, *(["Cloud"] if priced else ["Watts", "Cloud", "Asleep"])):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column()
    marks = {"fastest": frontier.fastest, "cheapest" if priced else "most efficient": frontier.most_efficient}
    for point in frontier.points:
        weight, cloud = point.cost_weight if priced else point.energy_weight, f"{point.cloud_share:.1%}"
        table.add_row(
            "blend" if weight is None else _figure(weight),
            _figure(point.mean_response_ms),
            f"{point.spent(count):.5g}",
            *([cloud] if priced else [_figure(point.total_w), cloud, str(point.asleep)]),
            "\n".join(mark for mark, marked in marks.items() if marked is point),
        )
    return table


def _verdict(frontier: "Frontier", result: "Tradeoff") -> str:
    fastest, efficient, limit = frontier.fastest, frontier.most_efficient, f"{result.tolerable_ms:g} ms"
    if efficient is None:
        return f"No plan is within {limit}."
    if math.isinf(fastest.spent(result.count)):
        return "The fastest plan sends every request to the cloud, so the fog has no efficiency to trade."
    what = "money" if result.count == "price" else "energy"
    if efficient is fastest:
        return f"Within {limit}, no plan was found that uses less {what} than the fastest."
    saved = 1 - efficient.spent(result.count) / fastest.spent(result.count)
    slower = _figure(efficient.mean_response_ms - fastest.mean_response_ms)
    return f"Within {limit}, a request can use {saved:.1%} less {what}, for {slower} ms more."


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
