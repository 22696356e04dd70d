"""What the audit finds at each level of privacy, and what sealing costs.

    python -m benchmarks.privacy [CASE ...] [--scenarios FOLDER ...] [--repeats 5]

The cases are leak, neighbours, live, coupled and cost. Only `cost` depends on the clock.
Solves with tight caps or sleep take another path on a processor that rounds a sum another way.
"""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import fogward
from benchmarks.cases import read_arguments
from benchmarks.networks import generated
from benchmarks.sampling import compared, interleaved, print_table
from protocol.transcript import read_transcript
from tests.fogward.experiments.audit.lived import Lived
from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.private import KINDS

LEVELS = ("standard", "sealed")
SITES, SEED = 40, 7  # of the small networks, one of each kind, that stand beside those given
LIVE_SITES = 8
COUPLED = {"privacy": "sealed", "metric": "coupled"}
LIVE = {
    "standard": {"discreet": False},
    "sealed, not discreet": {"privacy": "sealed", "discreet": False},
    "sealed": {"privacy": "sealed"},
    "sealed and coupled": COUPLED,
}
OTHER_METHODS = {
    "diagonal": {"metric": "diagonal"},
    "fixed": {"metric": "fixed"},
    "fixed, one round": {"metric": "fixed", "max_rounds": 1},
    "subgradient": {"algorithm": "subgradient"},
}


def with_each_kind(networks):
    for scenario in networks:
        yield scenario.name, scenario, {}
    for kind, (draw, options) in KINDS.items():
        yield f"generated: {kind}", draw(SITES, SEED), options


def found(score):
    """Cells for μ, the cloud's round trip, links' round trips, caps, and errors not marked as guesses."""
    return (
        f"{score['service_rate_recovered']} ({score['service_rate_solved']})",
        score["cloud_rtt_recovered"],
        f"{score['rtt_recovered']:,} of {score['links']:,}",
        score["max_load_recovered"],
        score["wrong"],
    )


def leak(networks, folder, _repeats):
    """Values that the coordinator finds to 1%. In brackets, the service rates that are not guesses."""

    def row(name, scenario, options):
        runs = [Recorded(scenario, folder, privacy=level, **options) for level in LEVELS]
        standard, sealed = (run.score(run.audit.coordinator()) for run in runs)
        nodes, (plain, hidden) = len(scenario.sites), (run.result for run in runs)
        anything = sum(count for key, count in sealed.items() if key.endswith("recovered"))
        return (
            name,
            nodes,
            *found(standard),
            anything,
            f"{plain.rounds}, {hidden.rounds}",
            f"{hidden.gap:.3%}",
        )

    def method_row(name, options):
        run = Recorded(networks[0], folder, **options)
        return name, *found(run.score(run.audit.coordinator()))

    values = ("μ", "c", "τ", "χ", "Wrong")
    header = ("Network", "Nodes", *values, "Any, when sealed", "Rounds: standard, sealed", "Sealed gap")
    print_table(header, (row(*network) for network in with_each_kind(networks)))
    print_table(
        (f"{networks[0].name} by", *values), (method_row(*method) for method in OTHER_METHODS.items())
    )


def neighbours(networks, folder, _repeats):
    """Service rates found to 1%, over every fifth node and each node linked to it."""

    def row(name, scenario):
        standard, sealed = (Recorded(scenario, folder, privacy=level) for level in LEVELS)
        some = standard.names[::5]
        views = (
            (standard, (standard.audit.neighbour([node]) for node in some)),
            (sealed, (sealed.audit.neighbour([node]) for node in some)),
            (sealed, (sealed.audit.together([node]) for node in some)),
            (sealed, map(sealed.surrounded, some)),
        )
        scores = [run.score(*estimates) for run, estimates in views]
        return name, *(f"{score['service_rate_recovered']} of {score['nodes']}" for score in scores)

    cases = {
        f"generated: {kind}": KINDS[kind][0](SITES, SEED) for kind in ("city", "scattered", "light load")
    }
    cases |= {scenario.name: scenario for scenario in networks}
    header = "Network", "One node, standard", "One node, sealed", "With the coordinator", "All peers with it"
    print_table(header, (row(*case) for case in cases.items()))


def live(_networks, folder, repeats):
    """Of the other sites' service rates, caps and power figures: solved for / guessed to 1% / within 10%."""

    def cell(score):
        hits = sum(score[f"{key}_recovered"] for key in ("service_rate", "max_load", "power"))
        return f"{score['solved']} / {hits - score['solved']} / {score['near']}"

    def row(name, options):
        alone, together = Counter(), Counter()
        for seed in range(SEED, SEED + repeats):
            run = Lived(LIVE_SITES, seed, folder, **options)
            alone.update(run.score(run.audit.neighbour(run.names[:1])))
            together.update(run.score(run.audit.together(run.names[:1])))
        figures = together["nodes"] + together["caps"] + together["power_figures"]
        return name, figures, cell(alone), cell(together)

    header = "Network", "Figures", "One site alone", "With the coordinator"
    print_table(header, (row(*each) for each in LIVE.items()))


def coupled(networks, folder, repeats):
    """Rounds to a gap of 0.1%, and what the audit finds. Every fifth node pools with the coordinator."""

    def row(name, scenario, options):
        run, standard = Recorded(scenario, folder, **options, **COUPLED), fogward.solve(scenario, **options)
        alone = run.score(run.audit.coordinator())
        pooled = run.score(*(run.audit.together([node]) for node in run.names[::5][:10]))
        anything = sum(count for key, count in alone.items() if key.endswith("recovered"))
        found = f"{pooled['service_rate_recovered']} ({pooled['near']}) of {pooled['nodes']}"
        return name, standard.rounds, run.result.rounds, anything, found

    header = "Network", "Standard", "Coupled", "Any, by the coordinator", "μ with a node (within 10%)"
    print_table(header, (row(*network) for network in with_each_kind(networks)))
    ratios = [
        fogward.solve(scenario, **options, **COUPLED).rounds / fogward.solve(scenario, **options).rounds
        for kind, (draw, options) in KINDS.items()
        if kind not in ("sleep", "floors")  # which end in a search, and not at the gap
        for scenario in (draw(SITES, seed) for seed in range(100, 100 + repeats))
    ]
    print(
        f"Over {len(ratios)} more networks, {min(ratios):.2f} to {max(ratios):.2f} times standard's rounds."
    )


def cost(networks, folder, repeats):
    """With a process for each node. The levels take turns."""
    for scenario in networks:
        print_cost(scenario, folder, repeats)


def print_cost(scenario, folder, repeats):
    standard, sealed = interleaved(
        repeats, *(partial(fogward.run_cluster, scenario, privacy=level) for level in LEVELS)
    )
    rows = [
        compared(what, [get(r) for r in sealed], "standard", [get(r) for r in standard], unit)
        for what, get, unit in (
            ("Rounds", lambda result: result.rounds, ""),
            ("Solve", lambda result: result.solve_seconds, "s"),
        )
    ]
    print_table((scenario.name, "Sealed", "Beside", "Baseline", "Ratio"), rows)
    for level in LEVELS:
        sizes = [
            len(record.data) for record in read_transcript(Recorded(scenario, folder, privacy=level).path)
        ]
        print(f"{level}: {len(sizes):,} messages, {sum(sizes) / 1e6:.1f} MB")


CASES = {case.__name__: case for case in (leak, neighbours, live, coupled, cost)}


def main():
    given = read_arguments("benchmarks.privacy", __doc__, CASES)
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases:
            print(f"## {name}\n\n{CASES[name].__doc__}\n")
            CASES[name](given.scenarios or generated("city-200"), Path(scratch), given.repeats)


if __name__ == "__main__":
    main()
