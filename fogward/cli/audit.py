"""`fogward audit`: what a coordinator or a neighbour could work out from the messages of a run."""

from pathlib import Path

import click
from rich.console import Console

from fogward.cli.output import deliver, json_option
from protocol.errors import InputError
from protocol.names import DEFAULT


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
    help="For --node on a sealed transcript: its node.key, or what `run --keys` wrote. Only theirs are used.",
)
@json_option
def audit(
    transcript: Path,
    truth: Path | None,
    observers: tuple[str, ...],
    keys: Path | None,
    json_target: str | None,
) -> None:
    """Estimate each node's service rate, cap, round trips and power from the coordinator's messages alone.

    TRANSCRIPT is a file that `fogward run --transcript` wrote, or a coordinator's transcript_file.

    \b
    Examples:
      fogward run my-city --transcript run.bin
      fogward audit run.bin --truth my-city
      fogward run my-city --privacy sealed --transcript run.bin --keys run.keys
      fogward audit run.bin --truth my-city --node docks --keys run.keys
    """
    from fogward.cli.audit_summary import show_findings
    from fogward.experiments.audit.findings import examine
    from fogward.experiments.audit.observers import Audit
    from fogward.experiments.audit.recording import services_in
    from fogward.planning.keyring import read_keyring
    from fogward.scenario.reader import load_scenario

    if keys is not None and not observers:
        raise InputError("--keys has no effect without --node; name the node whose view you want")
    scenario = None if truth is None else load_scenario(truth)
    ring, services = None if keys is None else read_keyring(keys, observers[0]), services_in(transcript)
    if scenario is not None and scenario.services and all(own.name != DEFAULT for own in scenario.services):
        services = [name for name in services if name != DEFAULT] or services
    found = {name: examine(Audit(transcript, ring, name), observers, scenario) for name in services}
    documents = {name: findings.to_dict() for name, findings in found.items()}

    def show(console: Console) -> None:
        for name, findings in found.items():
            if services != [DEFAULT]:
                console.print(f"\nService {name}", style="bold")
            show_findings(console, findings)

    deliver(
        documents[services[0]] | ({} if services == [DEFAULT] else {"services": documents}), json_target, show
    )
