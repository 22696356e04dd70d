"""The options by which `simulate` and `loadtest` take their requests from a trace."""

import math
from pathlib import Path
from typing import Any, get_args

import click

from fogward.cli.output import warn
from fogward.experiments.simulation.replay import Replay, Spread, replay_of
from fogward.scenario.model import Scenario
from fogward.scenario.traces.reader import ROLES, read_trace


def _scale(_context: click.Context, _option: click.Parameter, value: str) -> float | None:
    if value == "fit":
        return None
    try:
        factor = float(value)
    except ValueError:
        factor = math.nan
    if not 1e-9 <= factor <= 1e9:
        raise click.BadParameter("give a factor above 0, such as 10, or the word fit")
    return factor


def _columns(_context: click.Context, _option: click.Parameter, values: tuple[str, ...]) -> dict[str, str]:
    named = {role: header for role, _, header in (value.partition("=") for value in values)}
    if not all(role in ROLES and header for role, header in named.items()):
        raise click.BadParameter(f"give ROLE=HEADER, as size=tokens; the roles are {', '.join(ROLES)}")
    return named


TRACE_OPTIONS = (
    click.option(
        "--trace",
        type=click.Path(path_type=Path),
        metavar="FILE",
        multiple=True,
        help="Replay a request log: CSV, .xlsx, JSON lines or an access log. Repeatable.",
    ),
    click.option(
        "--trace-scale",
        default="1",
        metavar="FACTOR|fit",
        callback=_scale,
        help="Play the trace this many times as fast, or fit it to the scenario's total demand.",
    ),
    click.option(
        "--trace-spread",
        type=click.Choice(get_args(Spread)),
        help="Deal requests out to sites: by their demand, evenly, or by demand with each site starting at "
        "another point of the trace.  [default: the trace's own sites, or else demand]",
    ),
    click.option("--trace-service", metavar="NAME", help="Replay only this service."),
    click.option(
        "--trace-column",
        metavar="ROLE=HEADER",
        multiple=True,
        callback=_columns,
        help="Name a column of the trace, as in size=tokens. Repeatable.",
    ),
)


def take_replay(scenario: Scenario, options: dict[str, Any]) -> Replay | None:
    """The replay that `options` ask for, if any. Those that are of traces are taken out of them."""
    own = {name: options.pop(name) for name in list(options) if name.startswith("trace")}
    if not own["trace"]:
        _refuse("needs --trace", *own)
        return None
    _refuse("has no use with --trace, which gives the arrivals", "burstiness")
    trace = read_trace(own["trace"], own["trace_column"])
    replay = replay_of(
        trace,
        scenario,
        scale=own["trace_scale"],
        spread=own["trace_spread"],
        service=own["trace_service"],
        seed=abs(options["seed"]),
    )
    if replay.work is not None:
        _refuse("has no use with a trace that has sizes", "service_cv")
    warn(replay.warnings)
    work = "drawn at random" if replay.work is None else "in proportion to their sizes"
    click.echo(
        f"The trace has {len(replay.time):,} requests in {replay.seconds:,.4g} s, with service times {work}. "
        f"The plan is made for its mean of {len(replay.time) / replay.seconds:,.4g} requests/s.",
        err=True,
    )
    return replay


def _refuse(reason: str, *names: str) -> None:
    context = click.get_current_context()
    for name in names:
        if context.get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE:
            raise click.UsageError(f"--{name.replace('_', '-')} {reason}")
