"""What sleep saves over a day of varying demand, beside always-on and a utilisation threshold.

    python -m benchmarks.energy_day [SCENARIO] [--idle-w 9.3] [--full-w 25]

The default watts are those of a GMKtec NucBox G3 Plus, as measured by Jeff Geerling (sbc-reviews, MIT
licence). The constants below are assumed, as is that the machine serves the scenario's service_rate at full
load, that its draw is linear between, and that switching is free.
"""

import argparse
import math
from dataclasses import replace
from functools import cache, partial

import msgspec
import numpy as np

import fogward
from benchmarks.networks import scenario_folder
from fogward.scenario.generate import generated_city

PUE = 1.2
SLEEP_SHARE = 0.1  # of the idle draw
NIGHT_SHARE = 0.1  # of the scenario's demand, at 04:00; it rises on a cosine to all of it at 16:00
WEIGHTS = (30, 100, 300, 1000)
THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6)


def demand_share(hour):
    rise = (1 - math.cos(2 * math.pi * (hour - 4) / 24)) / 2
    return round(NIGHT_SHARE + (1 - NIGHT_SHARE) * rise, 6)


def changed(scenario, change):
    sites = (msgspec.structs.replace(site, **change(site)) for site in scenario.sites)
    return replace(scenario, sites=tuple(sites))


def on_machine(scenario, idle_w, full_w):
    """A request in the cloud is given the energy of one on a full server, which favours neither."""
    return changed(
        scenario,
        lambda site: {
            "pue": PUE,
            "static_w": idle_w,
            "dynamic_j": (full_w - idle_w) / site.service_rate,
            "cloud_j": PUE * full_w / site.service_rate,
            "can_sleep": True,
            "sleep_w": SLEEP_SHARE * idle_w,
        },
    )


def always_on(scenario):
    return fogward.solve(changed(scenario, lambda site: {"can_sleep": False}))


def by_threshold(scenario, threshold):
    """Shut the idlest quarter of the servers under `threshold`, plan again for speed, and repeat.

    Shutting them all at once would leave none at night.
    """
    shut = set()
    while True:
        result = fogward.solve(changed(scenario, lambda site: {"max_load": 0.0} if site.id in shut else {}))
        busy = {site.id: result.nodes[site.id].load / site.service_rate for site in scenario.sites}
        idle = sorted((name for name in busy if name not in shut and busy[name] < threshold), key=busy.get)
        if not idle:
            return result
        shut.update(idle[: math.ceil(len(idle) / 4)])


def day(scenario, policy):
    """Each hour is planned as a steady state."""
    at = cache(
        lambda share: policy(changed(scenario, lambda site: {"arrival_rate": share * site.arrival_rate}))
    )
    shares = [demand_share(hour) for hour in range(24)]
    hours = [at(share) for share in shares]
    asleep = np.array([[node.asleep for node in hour.nodes.values()] for hour in hours])
    return {
        "kwh": sum(hour.total_w for hour in hours) / 1000,
        "ms": np.average([hour.mean_response_ms for hour in hours], weights=shares),
        "joules": np.average([hour.joules_per_request for hour in hours], weights=shares),
        "asleep": asleep.sum(axis=1).mean(),
        "wakes": (np.roll(asleep, 1, axis=0) & ~asleep).sum(),
        "gap": max(hour.gap for hour in hours),
        "rounds": [hour.rounds for hour in hours],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scenario", nargs="?", type=scenario_folder, help="default: a generated city")
    parser.add_argument("--idle-w", type=float, default=9.3, help="each server's draw with no load")
    parser.add_argument("--full-w", type=float, default=25, help="and at full load")
    given = parser.parse_args()
    if not 0 < given.idle_w <= given.full_w < math.inf:
        parser.error("--idle-w must be above 0, and --full-w at least as much")
    scenario = on_machine(given.scenario or generated_city(), given.idle_w, given.full_w)

    print(f"{scenario.name}: {given.idle_w:g} W idle, {given.full_w:g} W at full load\n")
    print("| Policy | kWh a day | Saved | Mean response, ms | Asleep, mean | Wakes a day |")
    print("| --- | --- | --- | --- | --- | --- |")
    policies = {"Always on": always_on}
    policies |= {f"Threshold {share:.0%}": partial(by_threshold, threshold=share) for share in THRESHOLDS}
    simple = list(policies)
    policies |= {f"Weight {weight}": partial(fogward.solve, energy_weight=weight) for weight in WEIGHTS}
    days = {}
    for name, policy in policies.items():
        got = days[name] = day(scenario, policy)
        saved = 1 - got["kwh"] / days["Always on"]["kwh"]
        cells = f"{got['kwh']:.1f} | {saved:.1%} | {got['ms']:.2f} | {got['asleep']:.0f} | {got['wakes']}"
        print(f"| {name} | {cells} |", flush=True)

    print(
        "\n| Weight | Objective, ms | Best simple rule | Its objective | Worst gap | Rounds, median / most |"
    )
    print("| --- | --- | --- | --- | --- | --- |")
    for weight in WEIGHTS:
        objective = {name: got["ms"] + weight * got["joules"] for name, got in days.items()}
        own, rival = f"Weight {weight}", min(simple, key=objective.get)
        rounds = f"{np.median(days[own]['rounds']):.0f} / {max(days[own]['rounds'])}"
        cells = f"{objective[own]:.2f} | {rival} | {objective[rival]:.2f} | {days[own]['gap']:.2%} | {rounds}"
        print(f"| {weight} | {cells} |")


if __name__ == "__main__":
    main()
