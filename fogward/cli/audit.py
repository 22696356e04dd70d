"""`fogward audit`."""

from pathlib import Path

import click

from fogward.cli.output import deliver, json_option
from protocol.errors import InputError


@click.command(short_help="Work out what a transcript gives away.")
@click.argument("transcript", type=click.Path(path_type=Path))
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
    metavar="SCENARIO",
    help="Score the estimates against the scenario that was run. It never changes them.",
)
@click.option(
    "--node",
    "observers",
    metavar="ID",
    multiple=True,
    help="Add this node's view of its neighbours, alone and with the coordinator. Several nodes pool theirs.",
)
@click.option(
    "--keys",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="What `run --keys` wrote, for --node on a sealed transcript. Only those nodes' keys are used.",
)
@json_option
def audit(
    transcript: Path,
    truth: Path | None,
    observers: tuple[str, ...],
    keys: Path | None,
    json_target: str | None,
) -> None:
    """Estimate each node's service rate, cap and round trips from the coordinator's messages alone.

    TRANSCRIPT is a file that `fogward run --transcript` wrote.

    \b
    Examples:
      fogward run my-city --transcript run.bin
      fogward audit run.bin --truth my-city
      fogward run my-city --privacy sealed --transcript run.bin --keys run.keys
      fogward audit run.bin --truth my-city --node docks --keys run.keys
    """
    from fogward.audit.findings import examine
    from fogward.audit.observers import Audit
    from fogward.cli.audit_summary import show_findings
    from fogward.keyring import read_keyring
    from fogward.scenario.reader import load_scenario

    if keys is not None and not observers:
        raise InputError("--keys has no effect without --node; name the node whose view you want")
    scenario = None if truth is None else load_scenario(truth)
    findings = examine(Audit(transcript, None if keys is None else read_keyring(keys)), observers, scenario)
    deliver(findings.to_dict(), json_target, lambda console: show_findings(console, findings))
