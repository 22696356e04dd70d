"""`fogward loadtest`."""

from pathlib import Path
from typing import Any

import click

from fogward.cli.output import console, deliver, warn
from fogward.cli.trace_options import take_replay
from fogward.cli.traffic import show_summary, traffic_options
from fogward.experiments.demo.stopping import run_until_stopped
from fogward.experiments.loadtest.trial import LoadTest, Trial
from fogward.scenario.reader import load_scenario
from protocol.runtime.validation import validated


@click.command(short_help="Send real requests through HAProxy under a routing policy.")
@click.option("--seconds", type=float, help="How long to measure, after 3 s of warm-up.  [default: 30]")
@click.option(
    "--slow",
    type=float,
    metavar="FACTOR",
    help="Multiply every time and divide every rate.  [default: enough for 200 requests/s in all]",
)
@traffic_options
def loadtest(scenario: Path, json_target: str | None, **options: Any) -> None:
    """Run SCENARIO on loopback, with real HTTP, HAProxy and daemons, under a routing policy.

    \b
    Example:
      fogward loadtest my-network --policy plan --slow 5 --seconds 60
    """
    network = load_scenario(scenario)
    warn(network.warnings)
    replay = take_replay(network, options)
    trial, network = validated(options, Trial), replay.scenario if replay else network
    with console(stderr=True).status("Preparing") as status:
        test = LoadTest(network, trial, replay)
        status.update(f"Sending requests for {test.seconds:g} s")
        finding = run_until_stopped(test.run())
    if finding is None:
        raise click.Abort
    warn(finding.warnings)
    heading = f"{network.name}, live and {finding.slow:g} times as slow"
    result = finding.summary.to_dict() | {"slow": finding.slow}
    deliver(result, json_target, lambda out: show_summary(out, heading, finding.summary))
