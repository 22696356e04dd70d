"""What the audit finds at each level of privacy, and what sealing costs.

    python -m benchmarks.privacy [leak] [neighbours] [cost] [--repeats 5]

Only `cost` depends on the clock. Exits 1 if `leak` misses a target for the audit or the certificate.
"""

import argparse
import sys
import tempfile
from functools import partial
from pathlib import Path

import fogward
from benchmarks.sampling import compared, interleaved, print_table, shared
from protocol.transcript import read_transcript
from tests.privacy.networks import KINDS
from tests.privacy.recorded import Recorded

LEVELS = ("standard", "sealed")
SHARED = (
    "melbourne-125",
    "dublin-200",
    "mixed-200",
    "overload-200",
    "dense-200",
    "far-cloud-200",
    "dublin-1018",
)
SITES, SEED = 40, 7  # of the generated networks
OTHER_METHODS = {
    "diagonal": {"metric": "diagonal"},
    "fixed": {"metric": "fixed"},
    "fixed, one round": {"metric": "fixed", "max_rounds": 1},
    "subgradient": {"algorithm": "subgradient"},
}


def networks():
    for name in SHARED:
        yield name, shared(name), {}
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


def leak(folder, _repeats):
    """Values that the coordinator finds to 1%. In brackets, the service rates that are not guesses."""
    missed = []

    def row(name, scenario, options):
        runs = [Recorded(scenario, folder, privacy=level, **options) for level in LEVELS]
        standard, sealed = (run.score(run.audit.coordinator()) for run in runs)
        nodes, (plain, hidden) = len(scenario.sites), (run.result for run in runs)
        if (
            standard["service_rate_recovered"] < 0.8 * nodes
            or sealed["service_rate_recovered"] > nodes / 30
            or hidden.status not in ("optimal", plain.status)
        ):
            missed.append(name)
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
        run = Recorded(shared("dublin-200"), folder, **options)
        return name, *found(run.score(run.audit.coordinator()))

    values = ("μ", "c", "τ", "χ", "Wrong")
    header = ("Network", "Nodes", *values, "Any, when sealed", "Rounds: standard, sealed", "Sealed gap")
    print_table(header, (row(*network) for network in networks()))
    print_table(("dublin-200 by", *values), (method_row(*method) for method in OTHER_METHODS.items()))
    return missed


def neighbours(folder, _repeats):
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
    cases["dublin-200"] = shared("dublin-200")
    header = "Network", "One node, standard", "One node, sealed", "With the coordinator", "All peers with it"
    print_table(header, (row(*case) for case in cases.items()))


def cost(folder, repeats):
    """dublin-200 with a process for each node. The levels take turns."""
    scenario = shared("dublin-200")
    standard, sealed = interleaved(
        repeats, *(partial(fogward.run_cluster, scenario, privacy=level) for level in LEVELS)
    )
    rows = [
        compared(what, [get(r) for r in sealed], "standard", [get(r) for r in standard], unit, most)
        for what, get, unit, most in (
            ("Rounds", lambda result: result.rounds, "", 3),
            ("Solve", lambda result: result.solve_seconds, "s", 5),
        )
    ]
    print_table(("What", "Sealed", "Beside", "Baseline", "Ratio", "Target"), rows)
    for level in LEVELS:
        sizes = [
            len(record.data) for record in read_transcript(Recorded(scenario, folder, privacy=level).path)
        ]
        print(f"{level}: {len(sizes):,} messages, {sum(sizes) / 1e6:.1f} MB")


CASES = {case.__name__: case for case in (leak, neighbours, cost)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=5)
    given, missed = parser.parse_args(), []
    if unknown := [name for name in given.cases if name not in CASES]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(CASES)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in given.cases or CASES:
            print(f"## {name}\n\n{CASES[name].__doc__}\n")
            missed += CASES[name](Path(scratch), given.repeats) or []
    if missed:
        sys.exit(f"FAILED: {', '.join(missed)}")


if __name__ == "__main__":
    main()
