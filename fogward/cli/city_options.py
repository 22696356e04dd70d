"""The options that `import` and `study` share: which sites, which vehicles, and what to assume."""

from collections.abc import Callable, Mapping
from datetime import date
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.table import Table

from fognode.model.site import MAX_RATE, MAX_TIME_MS
from fogward.scenario.gtfs.traffic import Traffic, Window, read_traffic
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.assembly import ASSUMED_FIELDS, Assumptions, Servers
from fogward.scenario.importing.linking import LinkRule
from fogward.scenario.importing.places import Selection
from fogward.scenario.importing.vehicles import REACH_M, note_traffic

_COLUMNS = {
    "lat": "latitudes",
    "lon": "longitudes",
    "position": '"lat, lon" pairs, WKT or GeoJSON points',
    "id": "site ids",
    "operator": "operators",
}
_MAX_DISTANCE_M = 2e7
Decorator = Callable[[Callable[..., None]], Callable[..., None]]
PATH = click.Path(path_type=Path)


# ParamType takes no type argument before click 8.4.
class _Amount(click.ParamType):  # type: ignore[type-arg]
    """A number within bounds, which NaN is not."""

    name = "number"

    def __init__(self, least: float, most: float) -> None:
        self._least, self._most = least, most

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number: float = click.FLOAT.convert(value, param, ctx)
        if not self._least <= number <= self._most:
            self.fail(f"give a number from {self._least:g} to {self._most:g}", param, ctx)
        return number


class _Degrees(click.ParamType):  # type: ignore[type-arg]
    """Latitude and longitude, once for a point or twice for a box."""

    def __init__(self, name: str, example: str) -> None:
        self.name, self._example = name, example

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> tuple[float, ...]:
        try:
            numbers = tuple(map(float, value.replace(",", " ").split()))
        except ValueError:
            numbers = ()
        lats, lons = numbers[0::2], numbers[1::2]
        possible = all(abs(lat) <= 90 for lat in lats) and all(abs(lon) <= 180 for lon in lons)
        if len(numbers) != self.name.count(",") + 1 or not possible or lats[0] > lats[-1]:
            self.fail(f"give {self.name} in degrees, such as {self._example}", param, ctx)
        return numbers


def amount(flag: str, default: float | None, most: float, text: str, *, least: float = 0) -> Decorator:
    kind = _Amount(least, most)
    return click.option(flag, type=kind, default=default, show_default=default is not None, help=text)


def column_option(role: str, holds: str) -> Decorator:
    return click.option(f"--{role}-column", metavar="NAME", help=f"The column of {holds}.")


def near_option(text: str) -> Decorator:
    return click.option("--near", type=_Degrees("lat,lon", "53.35,-6.26"), help=text)


def city_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        *(column_option(role, holds) for role, holds in _COLUMNS.items()),
        click.option("--swap", is_flag=True, help="The list has latitude and longitude the wrong way round."),
        click.option("--crs", metavar="EPSG:CODE", help="The list's coordinate system.  [default: degrees]"),
        click.option(
            "--operator", metavar="NAME", multiple=True, help="Keep this operator's sites; repeatable."
        ),
        click.option(
            "--bbox",
            type=_Degrees("south,west,north,east", "53.2,-6.5,53.5,-6"),
            help="Keep the sites in this box.",
        ),
        click.option("--drop-outliers", is_flag=True, help="Leave out sites far from all the rest."),
        amount("--merge-within-m", 0, _MAX_DISTANCE_M, "Rows this close are one site."),
        click.option(
            "--gtfs", type=PATH, metavar="FEED", help="Take demand from this timetable, a zip or folder."
        ),
        click.option("--date", metavar="YYYY-MM-DD", help="The feed's day.  [default: its busiest]"),
        click.option(
            "--time", metavar="HH:MM[-HH:MM]", help="An instant or a span.  [default: the busiest hour]"
        ),
        click.option("--route", metavar="NAME", multiple=True, help="Keep this route; repeatable."),
        click.option("--frame-samples", type=PATH, metavar="FILE", help="Measured rates: area,frame_rate."),
        amount("--reach-m", REACH_M, _MAX_DISTANCE_M, "How far a vehicle can be from its site.", least=1e-3),
        amount("--radius-m", LinkRule.radius_m, _MAX_DISTANCE_M, "Link the sites within this distance."),
        amount("--rtt-ms", LinkRule.rtt_ms, MAX_TIME_MS / 2, "A link's round trip."),
        amount("--ms-per-km", LinkRule.ms_per_km, 1e4, "Added to a link's round trip for each km."),
        amount(
            "--service-rate", Servers.service_rate, MAX_RATE, "Requests/s that a site can serve.", least=1e-3
        ),
        amount(
            "--max-response-ms",
            Servers.max_response_ms,
            MAX_TIME_MS,
            "The response time tolerated.",
            least=1e-3,
        ),
        amount("--cloud-rtt-ms", Servers.cloud_rtt_ms, MAX_TIME_MS, "The round trip to the cloud."),
        amount("--user-rtt-ms", Servers.user_rtt_ms, MAX_TIME_MS, "The round trip from a user to a site."),
        click.option(
            "--seed", type=click.IntRange(0), default=1, show_default=True, help="Fixes every draw."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def given(name: str) -> bool:
    """Whether the user gave an option, as against leaving it to its default."""
    return click.get_current_context().get_parameter_source(name) is click.core.ParameterSource.COMMANDLINE


def refuse_without(needed: str, *names: str) -> None:
    """Refuse any of the options `names`, which would do nothing as `needed` was not given."""
    for name in filter(given, names):
        raise click.UsageError(f"--{name.replace('_', '-')} needs {needed}")


def selection_from(options: Mapping[str, Any]) -> Selection:
    columns = {
        name.removesuffix("_column"): value for name, value in options.items() if name.endswith("_column")
    }
    return Selection(
        columns={role: header for role, header in columns.items() if header is not None},
        swap=options["swap"],
        crs=options["crs"],
        operators=options["operator"],
        box=options["bbox"],
        merge_within_m=options["merge_within_m"],
        drop_outliers=options["drop_outliers"],
    )


def assumptions_from(options: Mapping[str, Any]) -> Assumptions:
    return Assumptions(
        Servers(
            **{name: options[name] for name in ASSUMED_FIELDS}, chosen=tuple(filter(given, ASSUMED_FIELDS))
        ),
        LinkRule(
            options.get("links", "radius"), options["radius_m"], options["rtt_ms"], options["ms_per_km"]
        ),
        frame_samples=options["frame_samples"],
        reach_m=options["reach_m"],
        load=options["load"],
        seed=options["seed"],
    )


def traffic_from(options: Mapping[str, Any], account: Account) -> Traffic | None:
    if options["gtfs"] is None:
        refuse_without("--gtfs", "date", "time", "route", "reach_m", "frame_samples")
        return None
    try:
        day = None if options["date"] is None else date.fromisoformat(options["date"])
    except ValueError:
        raise click.BadParameter("give a day such as 2026-03-02", param_hint="--date") from None
    window = None if options["time"] is None else Window.parse(options["time"])
    traffic = read_traffic(options["gtfs"], day=day, window=window, routes=options["route"])
    note_traffic(traffic, account)
    return traffic


def show_account(console: Console, account: Account) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold")
    table.add_column(overflow="fold")
    for heading, sentences in account.by_heading().items():
        for number, sentence in enumerate(sentences):
            table.add_row("" if number else heading, sentence)
    console.print(table)
