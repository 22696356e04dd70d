"""Fogward against threshold autoscalers and hindsight, over a simulated week with wakes of two minutes.

    python -m benchmarks.week AzureLLMInferenceTrace_code.csv [--seed 1] [--load 0.5] [--days 7]

The trace is from Microsoft's AzurePublicDataset. Fogward is given a target of --slack over the mean with
every server awake. Each autoscaler is then tuned on the same week, to the highest load that matches Fogward.
"""

import argparse
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np

from benchmarks.week.fleet import Fleet
from benchmarks.week.planned import Planned
from benchmarks.week.rivals import Hindsight, Threshold, Tuning
from benchmarks.week.world import drawn_world, read_bursts
from fognode.energy.machine import Pacing
from fognode.energy.switching import hints_of

PACING = Pacing(dwell_seconds=120, drain_seconds=10)  # the defaults
PLAN_SECONDS = 300  # a running network plans far more often, but a week of that would take a day
WINDOWS, HOLDS = (300, 1800), (300, 1200, 3600)
HALVINGS = 6


def furthest(run, low, high, holds):
    """The greatest setting between the two whose outcome `holds`, and that outcome; or None."""
    found = None
    for _ in range(HALVINGS):
        if holds(outcome := run(middle := (low + high) / 2)):
            found, low = (middle, outcome), middle
        else:
            high = middle
    return found


def tuned_thresholds(world, weight, holds_by_name):
    """For each condition, a row for the autoscaler that meets it with the least energy."""

    @cache
    def run(tuning, utilisation):
        fleet = Fleet(world)
        return fleet.run(Threshold(fleet, tuning, utilisation))

    tunings = [Tuning(True, window, hold, weight) for window, hold in product(WINDOWS, HOLDS)]
    tunings += [Tuning(True, WINDOWS[-1], HOLDS[1], 0.0), Tuning(False, WINDOWS[-1], HOLDS[1], weight)]
    for name, holds in holds_by_name.items():
        found = {own: furthest(lambda share, own=own: run(own, share), 0.2, 1.0, holds) for own in tunings}
        if not (met := {own: result for own, result in found.items() if result}):
            print(f"| Threshold, {name} | none |")
            continue
        best = min(met, key=lambda own: met[own][1].watts)
        yield (
            f"Threshold, {name}: {met[best][0]:.0%}, {best.window:g} s window, {best.hold:g} s hold",
            met[best][1],
        )


def rows(world, slack):
    yield "Always on", (always_on := Fleet(world).run(lambda fleet: None))
    fleet, target_ms = Fleet(world), (1 + slack) * always_on.mean_ms
    yield (
        f"Fogward, target {target_ms:,.0f}",
        (own := fleet.run(Planned(fleet, target_ms, PACING, PLAN_SECONDS))),
    )

    def is_as_quick(outcome):
        return outcome.mean_ms <= own.mean_ms

    hint = float(np.median([hints_of(site).weight for site in fleet.sites]))
    conditions = {
        "same mean and p99": lambda outcome: is_as_quick(outcome) and outcome.p99_ms <= own.p99_ms,
        "same mean": is_as_quick,
    }
    yield from tuned_thresholds(world, hint / 4, conditions)
    if found := furthest(Hindsight(world, hint / 4).run, 0.0, 2 * hint, is_as_quick):
        yield "Hindsight, same mean", found[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("trace", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--load", type=float, default=0.5, help="at a weekday's peak, as a share of capacity")
    parser.add_argument("--days", type=float, default=7)
    parser.add_argument("--areas", type=int, default=5, help="of ten servers each")
    parser.add_argument("--slack", type=float, default=0.08)
    given = parser.parse_args()
    world = drawn_world(read_bursts(given.trace), given.seed, given.load, given.days, given.areas)
    print(f"{len(world.scenario.sites)} servers, {len(world.requests.time):,} requests\n")
    print(
        "| Policy | kWh | Mean, ms | p99, ms | Wakes | In the cloud |\n| --- | --- | --- | --- | --- | --- |"
    )
    for name, got in rows(world, given.slack):
        figures = f"{got.watts * given.days * 0.024:,.0f} | {got.mean_ms:,.0f} | {got.p99_ms:,.0f}"
        print(f"| {name} | {figures} | {got.wakes:,} | {got.cloud_share:.1%} |", flush=True)


if __name__ == "__main__":
    main()
