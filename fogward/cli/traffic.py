"""The options and the printed result that `simulate` and `loadtest` share."""

from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any, get_args

import click
from rich.console import Console
from rich.table import Table

from fogward.cli.output import json_option
from fogward.cli.trace_options import TRACE_OPTIONS
from fogward.experiments.simulation.balancing import Tuning
from fogward.experiments.simulation.policies import POLICIES
from fogward.experiments.simulation.summary import Summary

_OPTIONS = (
    click.argument("scenario", type=click.Path(path_type=Path)),
    click.option(
        "--policy",
        type=click.Choice(POLICIES),
        default="plan",
        show_default=True,
        help="plan: Fogward's queue-aware rules. split: the plan as fixed shares. leastconn, first: "
        "HAProxy's own modes, tuned. local: no neighbours.",
    ),
    click.option("--surge", default=1.0, metavar="FACTOR", help="Multiply demand, but keep the plan."),
    click.option(
        "--burstiness", default=1.0, metavar="CV", help="Variation of gaps between arrivals; 1 is Poisson."
    ),
    click.option(
        "--service-cv", default=1.0, metavar="CV", help="Variation of service times; 1 is exponential."
    ),
    click.option(
        "--tuning",
        type=click.Choice(get_args(Tuning)),
        default="full",
        show_default=True,
        help="For leastconn and first. full: limits and weights by server. plain: one maxconn for all.",
    ),
    click.option("--seed", default=1, show_default=True, help="The same seed gives the same requests."),
    *TRACE_OPTIONS,
    json_option,
)


def traffic_options(command: Callable[..., Any]) -> Callable[..., Any]:
    return reduce(lambda decorated, option: option(decorated), reversed(_OPTIONS), command)


def show_summary(console: Console, heading: str, summary: Summary) -> None:
    surge = "" if summary.surge == 1 else f", at {summary.surge:g} times the planned demand"
    console.print(f"{heading}: {summary.requests:,} requests in {summary.seconds:.4g} s{surge}")
    own = 1 - summary.forwarded_share - summary.cloud_share
    worst = summary.nodes[summary.worst_node]
    table = Table.grid(padding=(0, 2))
    table.add_row("Policy", summary.policy)
    if (found := summary.settings) is not None:
        table.add_row(
            "Best maxconn", f"{found.local_limit:g} on site, {found.link_limit:g} a link, for a mean server"
        )
    table.add_row("Mean response", f"{summary.mean_response_ms:,.1f} ms")
    table.add_row("Median, p99", f"{summary.p50_ms:,.1f} ms, {summary.p99_ms:,.1f} ms")
    if summary.first_token_ms is not None:
        table.add_row("First token", f"{summary.first_token_ms:,.1f} ms")
    if summary.in_time_share is not None:
        refused = summary.refused / summary.requests
        table.add_row("In time", f"{summary.in_time_share:.1%}, with {refused:.1%} refused")
    table.add_row(
        "Served",
        f"{max(own, 0):.1%} on site, {summary.forwarded_share:.1%} by neighbours, "
        f"{summary.cloud_share:.1%} in the cloud",
    )
    table.add_row(
        "Fullest server",
        f"{summary.worst_node}, at {summary.worst_load_share:.1%} of its cap of {worst.cap:,.4g} requests/s",
    )
    table.add_row("Errors", f"{summary.errors:,}")
    console.print(table)
    if summary.classes:
        console.print()
        console.print(_classes(summary))


def _classes(summary: Summary) -> Table:
    has_deadlines = summary.in_time_share is not None
    table = Table(box=None, pad_edge=False, header_style="dim")
    for heading in ("Service", "Class"):
        table.add_column(heading, overflow="fold")
    for heading in ("On site", "Neighbours", "Cloud", "Refused", "Mean ms", *["In time"] * has_deadlines):
        table.add_column(heading, justify="right", no_wrap=True)
    for own in summary.classes:
        counts = (f"{count:,}" for count in (own.local, own.forwarded, own.cloud, own.refused))
        mean = "-" if own.mean_response_ms is None else f"{own.mean_response_ms:,.1f}"
        in_time = "-" if own.in_time_share is None else f"{own.in_time_share:.1%}"
        table.add_row(own.service, own.class_name, *counts, mean, *[in_time] * has_deadlines)
    return table
