"""`fogward simulate`."""

from pathlib import Path
from typing import Any

import click

from fogward.cli.output import console, deliver, warn
from fogward.cli.traffic import show_summary, traffic_options
from fogward.scenario.reader import load_scenario
from fogward.simulation import experiment
from fogward.simulation.policies import Policies
from protocol.validation import validated


@click.command()
@click.option("--seconds", type=float, help="Simulated time.  [default: about 6,000 requests a site]")
@traffic_options
def simulate(scenario: Path, json_target: str | None, **options: Any) -> None:
    """Simulate each request of SCENARIO under a routing policy.

    \b
    Example:
      fogward simulate my-network --policy plan --surge 1.2
    """
    chosen, network = validated(options, experiment.Experiment), load_scenario(scenario)
    warn(network.warnings)
    with console(stderr=True).status("Simulating"):
        summary = experiment.simulate(Policies(network), chosen)
    deliver(
        summary.to_dict(), json_target, lambda out: show_summary(out, f"{network.name}, simulated", summary)
    )
