"""`RuntimeConfig` as the entries of a HAProxy map, which can be replaced whole with no reload."""

import math
from collections.abc import Sequence

from fognode.config.proxy import StaticConfig
from fognode.haproxy.names import OWN, backend_of, class_key, code_of, scope_of
from fognode.haproxy.render.capacity import capacity_entries
from fognode.haproxy.render.language import NANO
from fognode.model.measurements import Tier
from fognode.routing.runtime_config import EJECTED_SECONDS, RuntimeConfig

MAP_FORMAT = 2
LONGEST = 10**14  # nanoseconds: about a day, which leaves room to multiply
DICE = 2**16  # sides of the die that decides whether a request is sampled
MANY = 10**6  # requests


def map_lines(wiring: StaticConfig, rules: Sequence[RuntimeConfig], expires: float) -> list[str]:
    """`rules` are those of each service."""
    return [
        f"{scope_of(service)}{key} {value}\n"
        for service, own in zip(wiring.each_service, rules, strict=True)
        for key, value in map_entries(own, expires).items()
    ]


def map_entries(rules: RuntimeConfig, expires: float) -> dict[str, int]:
    """Ejections end at the Unix time `expires`, since with no daemon nothing would lift them."""
    entries = {
        "format": MAP_FORMAT,
        "expires": round(expires * NANO),
        "cloud": _nanoseconds(rules.cloud),
        "cloud.lasting": int(rules.cloud_keeps_connections),
        "uploaded": _thousandths(rules.uploaded),
        "easy": _easy(rules),
        "observing": int(rules.observing),
        "drained": int(rules.drained),
        "sampled.here": math.ceil(DICE * rules.sampled_here),
        "sampled.away": math.ceil(DICE * rules.sampled_away),
    }
    if (line := rules.line) is not None:
        entries |= {
            "open": int(not rules.observing),
            "base": _nanoseconds(line.base),
            "step": _nanoseconds(line.step),
        }
        entries |= {
            "free": _thousandths(line.free),
            "held": _nanoseconds(line.base * line.free / (line.free + 1)),
        }
    if rules.capacity is not None:
        entries |= capacity_entries(rules.capacity)
    if (cap := rules.cap) is not None:
        entries |= {"interval": max(_nanoseconds(1 / cap.rate), 1), "burst": max(_nanoseconds(cap.burst), 1)}
        entries["most_pressure"] = _thousandths(cap.most_pressure)
    if (trial := rules.trial) is not None and (rules.line is not None or trial.destination is not Tier.LOCAL):
        entries |= {"trial": trial.number, "trial.to": code_of(backend_of(trial.destination))}
        entries["trial.users"] = int(trial.users)
    for neighbour, hop in rules.hops.items():
        values = {
            "rtt": _nanoseconds(hop.rtt),
            "wire": _thousandths(hop.on_wire),
            "toll": _nanoseconds(hop.rtt + hop.markup),
        }
        entries |= {f"{backend_of(neighbour)}.{key}": value for key, value in values.items()}
    for name, limits in rules.classes.items():
        entries[f"{class_key(name)}.endurance"] = _thousandths(limits.endurance)
        if limits.refusal is not None:
            entries[f"{class_key(name)}.refusal"] = _nanoseconds(limits.refusal)
    entries |= {f"{backend_of(each)}.ejected": _nanoseconds(EJECTED_SECONDS) for each in rules.ejected}
    return {key.removeprefix(OWN): value for key, value in entries.items()}


def _easy(rules: RuntimeConfig) -> int:
    """With fewer requests than this, the site's own server is cheaper than anywhere else could be."""
    if rules.observing:
        return MANY
    line, nearest = rules.line, min([rules.cloud, *(hop.rtt + hop.markup for hop in rules.hops.values())])
    nearest = min([nearest, *(own.refusal for own in rules.classes.values() if own.refusal is not None)])
    if line is None or line.base >= nearest or rules.cap or rules.trial or Tier.LOCAL in rules.ejected:
        return 0
    return math.ceil(min(line.free + (nearest - line.base) / max(line.step, 1e-12), MANY))


def _nanoseconds(seconds: float) -> int:
    return round(min(seconds * NANO, LONGEST))


def _thousandths(value: float) -> int:
    return round(1000 * min(value, MANY))
