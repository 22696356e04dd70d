"""`fogward run`: plan a scenario on this machine, and print or write the result."""

from pathlib import Path
from typing import Any

import click

from fogward.cli.output import deliver, json_option, warn
from protocol.errors import InputError
from protocol.runtime.files import check_writable

STOPPED_SHORT = 3


@click.command(short_help="Plan a network on real node processes.")
@click.argument("folder", metavar="[SCENARIO]", required=False, type=click.Path(path_type=Path))
@click.option("--algorithm", type=click.Choice(["admm", "subgradient"]), help="[default: admm]")
@click.option(
    "--metric",
    type=click.Choice(["coupled", "diagonal", "fixed"]),
    help="The penalty of ADMM-VS; fixed is the method as published.  [default: coupled; sealed, diagonal]",
)
@click.option(
    "--rho", type=float, help="The fixed penalty in ms per request/s, or the subgradient's step in ms."
)
@click.option(
    "--tolerance", type=float, help="The certified gap to stop at.  [default: 0.001; subgradient 0.01]"
)
@click.option("--max-rounds", type=int, help="[default: 2000; subgradient 5000]")
@click.option(
    "--time-limit", type=float, metavar="SECONDS", help="Stop with the best plan so far after this long."
)
@click.option(
    "--processes", type=click.IntRange(1), help="How many the nodes share.  [default: one each, up to 256]"
)
@click.option("--in-process", is_flag=True, help="Solve in this process, with no sockets.")
@click.option(
    "--model", type=click.Choice(["mean", "paper"]), help="paper is the problem as printed.  [default: mean]"
)
@click.option(
    "--target-mean-ms", type=float, metavar="MS", help="Use the least energy that keeps the mean under this."
)
@click.option(
    "--energy-weight", type=float, metavar="MS_PER_JOULE", help="What a joule is worth in response time."
)
@click.option(
    "--cost-weight",
    type=float,
    metavar="MS_PER_UNIT",
    help="What one unit of the price of a million requests is worth in response time.",
)
@click.option(
    "--deadline-ms", type=float, metavar="MS", help="Give this deadline to every class that has none."
)
@click.option(
    "--privacy",
    type=click.Choice(["standard", "sealed"]),
    help="sealed hides flows and prices from the coordinator.  [default: standard]",
)
@click.option(
    "--transcript",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Record what the coordinator sends and receives.",
)
@click.option(
    "--keys",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Keep the nodes' secret keys, which `audit --node` needs for a sealed transcript.",
)
@click.option(
    "--report",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    help="Write the plan as one page to share, which needs no network.",
)
@json_option
def run(
    folder: Path | None,
    processes: int | None,
    in_process: bool,
    deadline_ms: float | None,
    report: Path | None,
    json_target: str | None,
    **options: Any,
) -> int:
    """Start a coordinator and a process for each node, and let them agree on the best plan.

    SCENARIO is a folder with nodes.csv and links.csv, and for several services, servers.csv and demand.csv.
    With none, a generated city is planned.
    Exits 3 if it stops short of the tolerance; the plan is still feasible, and still written.

    \b
    Examples:
      fogward run
      fogward run my-city --tolerance 0.01 --json plan.json
      fogward run my-city --report plan.html
      fogward run my-city --target-mean-ms 40
    """
    from fogward.api import run_cluster, solve
    from fogward.cli.run_progress import RunProgress
    from fogward.cli.run_summary import show_summary, target_warnings
    from fogward.planning.report import write_report
    from fogward.scenario.generate import generated_city
    from fogward.scenario.reader import load_scenario
    from fogward.scenario.services import with_deadline

    if in_process and processes is not None:
        raise InputError("--processes has no effect with --in-process; give one or the other")
    if report is not None:
        check_writable(report)
    scenario = generated_city() if folder is None else load_scenario(folder)
    if deadline_ms is not None:
        scenario = with_deadline(scenario, deadline_ms)
    warn(scenario.warnings)
    with RunProgress(len(scenario.sites)) as progress:
        if in_process:
            result = solve(scenario, on_round=progress.on_round, **options)
        else:
            result = run_cluster(
                scenario, processes=processes, on_join=progress.on_join, on_round=progress.on_round, **options
            )
    warn(target_warnings(result, priced=bool(options["cost_weight"])))
    deliver(result.to_dict(), json_target, lambda console: show_summary(console, scenario, result))
    if report is not None:
        write_report(report, scenario, result, **options)
        click.echo(f"The report is in {report}", err=True)
    return 0 if result.status in ("optimal", "feasible") else STOPPED_SHORT
