"""`fogward simulate`."""

from pathlib import Path
from typing import Any

import click

from fogward.cli.output import console, deliver, warn
from fogward.cli.trace_options import take_replay
from fogward.cli.traffic import show_summary, traffic_options
from fogward.experiments.simulation import experiment
from fogward.experiments.simulation.policies import Policies
from fogward.experiments.simulation.servers import SERVER_KINDS
from fogward.experiments.simulation.variety import VARIETIES
from fogward.scenario.reader import load_scenario
from fogward.scenario.services import with_deadline
from protocol.runtime.validation import validated


@click.command()
@click.option(
    "--seconds", type=float, help="Simulated time.  [default: about 6,000 requests a site, or all of a trace]"
)
@click.option(
    "--servers",
    type=click.Choice(SERVER_KINDS),
    default="queue",
    show_default=True,
    help="How a server uses its workers: in turn, as cores that all share, in batches, or behind a cache.",
)
@click.option(
    "--requests",
    type=click.Choice(VARIETIES),
    default="alike",
    show_default=True,
    help="paths: long and short ones, and polls. uploads: some large bodies, on thin uplinks. "
    "chat: conversations, at model servers that cache prompts.",
)
@click.option(
    "--learn", is_flag=True, help="Tell the nodes no rates, sizes or times, so that they learn them."
)
@click.option(
    "--deadline-ms", type=float, metavar="MS", help="Give this deadline to every class that has none."
)
@traffic_options
def simulate(scenario: Path, deadline_ms: float | None, json_target: str | None, **options: Any) -> None:
    """Simulate each request of SCENARIO under a routing policy.

    \b
    Example:
      fogward simulate my-network --policy plan --surge 1.2
    """
    network = load_scenario(scenario)
    warn(network.warnings)
    replay = take_replay(network, options)
    chosen, network = validated(options, experiment.Experiment), replay.scenario if replay else network
    network = network if deadline_ms is None else with_deadline(network, deadline_ms)
    with console(stderr=True).status("Simulating"):
        summary = experiment.simulate(Policies(network), chosen, replay)
    deliver(
        summary.to_dict(), json_target, lambda out: show_summary(out, f"{network.name}, simulated", summary)
    )
