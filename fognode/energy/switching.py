"""What the planner is told of a server that sleeps, beside its power: what a switch costs, and the scales.

A stop and a wake use their joules once, and a plan is in watts. So that energy is spread over the time for
which the new state can be expected to last, which is taken to be as long as the present one has lasted.
A server that has just switched is therefore dear to switch back, and one that has settled is not.
"""

import math
from typing import NamedTuple

from fognode.energy.machine import SleepMachine
from fognode.model.capacity import to_half_a_doubling
from fognode.model.power import Switch
from fognode.model.site import Site
from protocol.messages import EnergyHints

LEAST_SHARE = 0.2  # of what sleep saves. Smaller gains are within the noise of what is measured
LEAST_WEIGHT = 0.7  # of `_even_weight`, on a wake. Or at a low weight, noise in demand would undo each sleep
STEP = 4  # by which the time in a state must grow before the planner hears of it


class Wake(NamedTuple):
    seconds: float
    joules: float  # of a stop and a wake together, above the sleeping draw


def likely_wake(site: Site, dwell_seconds: float, seconds: float | None, joules: float | None) -> Wake:
    """Until one is measured, a wake is taken to last half the dwell time, and to draw as a full load."""
    seconds = dwell_seconds / 2 if seconds is None else seconds
    return Wake(seconds, seconds * max(_full_w(site) - site.sleep_w, 0.0) if joules is None else joules)


def switch_of(site: Site, machine: SleepMachine, wake: Wake, now: float) -> Switch | None:
    """None while the server's state is not known. One that drains can still be kept for nothing."""
    if machine.state in ("checking", "down"):
        return None
    cycle = machine.pacing.dwell_seconds + wake.seconds
    lasts = cycle * STEP ** math.floor(math.log(1 + machine.age(now) / cycle, STEP))
    watts, is_awake = site.pue * wake.joules / lasts, machine.state not in ("stopping", "asleep", "failed")
    least_cost = 0.0 if is_awake else watts * LEAST_WEIGHT * _even_weight(site) / 1000
    return Switch(is_awake, max(watts, LEAST_SHARE * site.pue * (site.static_w - site.sleep_w)), least_cost)


def hints_of(site: Site, wake_seconds: float = 0.0, dwell_seconds: float = 0.0) -> EnergyHints | None:
    weight = min(to_half_a_doubling(_even_weight(site)), 2**29)
    hints = EnergyHints(weight, min(to_half_a_doubling(wake_seconds), 2**19), dwell_seconds)
    return hints if hints != EnergyHints() else None


def _even_weight(site: Site) -> float:
    """A request's time over its energy, with the server full; or 0 if its power is not known."""
    full_w = site.pue * _full_w(site) * (site.service_rate > 0)
    return 1000 * site.workers * site.batch_gain / full_w if full_w > 1e-9 else 0.0


def _full_w(site: Site) -> float:
    return site.static_w + site.dynamic_j * site.service_rate
