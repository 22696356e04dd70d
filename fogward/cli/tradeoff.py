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
    from fogward.experiments.tradeoff.result import Count, Frontier, Point, Tradeoff


@click.command(short_help="Trace response time against energy or price.")
@click.argument("folder", metavar="SCENARIO", type=click.Path(path_type=Path))
@click.option(
    "--tolerable-ms",
    type=float,
    default=500,
    show_default=True,
    help="The slowest mean response worth having.",
)
@click.option(
    "--target-mean-ms", type=float, metavar="MS", help="Mark the plan of least energy with a mean under this."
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
    target_mean_ms: float | None,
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
      fogward tradeoff my-city --target-mean-ms 40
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
            target_mean_ms=target_mean_ms,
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
        at_target = result.at_target if frontier == result.with_forwarding else None
        out.print(_table(frontier, result.count, at_target))
        out.print(_verdict(frontier, result))
    if result.count == "total":
        out.print(f"\n{_advice(result)}")
        out.print("Weights are ms per joule, as `fogward run --energy-weight` takes them.", style="dim")
    if result.count == "price":
        out.print(
            "\nWeights are ms per unit of price, as `fogward run --cost-weight` takes them.", style="dim"
        )


def _table(frontier: "Frontier", count: "Count", at_target: "Point | None") -> Table:
    table = Table(box=None, pad_edge=False, header_style="dim")
    priced = count == "price"
    spent = {"total": "J/request", "fog": "Fog J/request", "price": "Price/million"}[count]
    for heading in ("Weight", "Response ms", spent, *(["Cloud"] if priced else ["Watts", "Cloud", "Asleep"])):
        table.add_column(heading, justify="right", no_wrap=True)
    table.add_column()
    marks = {"fastest": frontier.fastest, "cheapest" if priced else "most efficient": frontier.most_efficient}
    marks["target"], points = at_target, frontier.points
    if at_target and at_target not in points:
        points = sorted([*points, at_target], key=lambda point: point.mean_response_ms)
    for point in points:
        weight, cloud = point.cost_weight if priced else point.energy_weight, f"{point.cloud_share:.1%}"
        table.add_row(
            "blend" if weight is None else _figure(weight),
            _figure(point.mean_response_ms),
            f"{point.spent(count):.5g}",
            *([cloud] if priced else [_figure(point.total_w), cloud, str(point.asleep)]),
            "\n".join(mark for mark, marked in marks.items() if marked == point),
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


def _advice(result: "Tradeoff") -> str:
    target_ms, fastest = result.target_mean_ms, result.with_forwarding.fastest
    if target_ms is None:
        return (
            "Choose the mean response that you can accept. Give it as target_mean_ms in coordinator.toml, "
            "or here as --target-mean-ms."
        )
    if result.at_target is None:
        least = f"{fastest.mean_response_ms:.6g} ms"
        return f"The target of {target_ms:g} ms cannot be met: the least mean that can be had is {least}."
    return (
        f"The target of {target_ms:g} ms takes {_figure(result.at_target.total_w)} W, and the fastest plan "
        f"{_figure(fastest.total_w)} W. To run at it, put target_mean_ms = {target_ms:g} in coordinator.toml."
    )


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
