"""`fogward study`: repeat the paper's case study on a city, and write its figures."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

from fogward.cli import city_options as city
from fogward.cli.output import console, deliver, json_option, warn
from fogward.experiments.study.city import LEAST_SITES, MOST_SITES, City, PowerFigures, make_city
from fogward.experiments.study.claims import Claim, judge
from fogward.experiments.study.findings import REFERENCE_LOAD, Findings, OnStep, investigate, percent
from fogward.experiments.study.folder import PAGE, check_study_folder, write_study
from fogward.experiments.study.generated import generated_inputs
from fogward.experiments.study.page import scaling
from fogward.scenario.gtfs.traffic import Traffic
from fogward.scenario.importing.account import Account
from fogward.scenario.importing.places import read_places

_DOUBTFUL_GAP = 0.001


@click.command()
@click.option("-o", "--output", type=city.PATH, metavar="DIR", required=True, help="The folder to write.")
@click.option("--sites", type=city.PATH, metavar="FILE", help="A site list.  [default: a generated city]")
@click.option(
    "--count",
    type=click.IntRange(LEAST_SITES, MOST_SITES),
    default=200,
    show_default=True,
    metavar="N",
    help="How many sites to study.",
)
@city.amount("--load", REFERENCE_LOAD, 100, "Demand over capacity, in the figures of one load.", least=1e-4)
@city.amount("--static-w", PowerFigures.static_w, 1e6, "A server's idle draw.", least=1e-3)
@city.amount("--dynamic-j", PowerFigures.dynamic_j, 1e6, "The energy of processing a frame.")
@city.amount("--pue", PowerFigures.pue, 100, "Power usage effectiveness.", least=1)
@city.city_options
@json_option
def study(output: Path, json_target: str | None, **options: Any) -> None:
    """Repeat the paper's case study, and test its claims.

    Writes seven figures, their data as CSV, and index.html.

    \b
    Examples:
      fogward study -o out
      fogward study --sites masts.csv --gtfs buses.zip -o out
    """
    check_study_folder(output)
    account = Account()
    try:
        studied = _read_city(options, account)
    finally:
        warn(account.warnings)
    with _progress() as on_step:
        findings = investigate(studied, options["load"], on_step)
        if findings.worst_gap > _DOUBTFUL_GAP:
            account.warnings.append(f"some plans are proven only within {findings.worst_gap:.2%} of the best")
            warn(account.warnings[-1:])
        claims = judge(findings)
        summary = write_study(output, findings, claims, account)

    def show(console: Console) -> None:
        city.show_account(console, account)
        console.print(f"\n{scaling(findings)}")
        console.print(_claims_table(findings, claims))
        console.print(f"The figures and every load are in {output / PAGE}", soft_wrap=True)

    deliver(summary, json_target, show)


def _read_city(options: dict[str, Any], account: Account) -> City:
    assumptions, count = city.assumptions_from(options), options["count"]
    servers = assumptions.servers
    if min(servers.cloud_rtt_ms, servers.max_response_ms) * servers.service_rate <= 1000:
        raise click.UsageError(
            f"a frame takes {1000 / servers.service_rate:g} ms at an idle server, so none would be used; "
            "raise --service-rate, --cloud-rtt-ms or --max-response-ms"
        )
    traffic: Traffic | None
    if options["sites"] is None:
        columns = [name for name in options if name.endswith("_column")]
        filters = ("swap", "crs", "operator", "bbox", "drop_outliers", "merge_within_m")
        city.refuse_without("--sites", "gtfs", "date", "time", "route", *filters, *columns)
        name, (places, traffic) = "a generated city", generated_inputs(count, assumptions.seed)
        account.note(
            "Assumed", f"a generated city (seed {assumptions.seed}); --sites and --gtfs give a real one"
        )
    else:
        name, places = (
            options["sites"].name,
            read_places(options["sites"], city.selection_from(options), account),
        )
        traffic = city.traffic_from(options, account)
    power = PowerFigures(options["pue"], options["static_w"], options["dynamic_j"])
    return make_city(name, places, traffic, count, assumptions, power, account)


@contextmanager
def _progress() -> Iterator[OnStep]:
    """A bar on a terminal, and a line for each step anywhere else."""
    screen = console(stderr=True)
    if not screen.is_terminal:
        yield lambda text, step, steps: click.echo(f"[{step}/{steps}] {text}", err=True)
        return
    columns = BarColumn(), TimeElapsedColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=screen, transient=True) as bar:
        task = bar.add_task("")
        yield lambda text, step, steps: bar.update(task, description=text, completed=step - 1, total=steps)


def _claims_table(findings: Findings, claims: list[Claim]) -> Table:
    shown = sorted({findings.loads.index(load) for load in (findings.city.own_load, findings.load)})
    table = Table("The paper's claim", box=box.SIMPLE_HEAD, pad_edge=False)
    for k in shown:
        table.add_column(f"At {percent(findings.loads[k])}", justify="right", no_wrap=True)
    table.add_column("Verdict")
    for claim in claims:
        table.add_row(claim.claim, style="bold")
        for trial in claim.trials:
            table.add_row(f"  {trial.condition}", *(trial.shown[k] for k in shown), trial.verdict)
    return table
