"""One metric of a Prometheus page, as a reading. Its name gives the unit."""

import itertools
import re
from collections.abc import Mapping

from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.samples import Sample

from fognode.energy.meters.meter import WATT_HOUR, MeterError
from fognode.model.draw import Reading

MOST_SERIES = 1000  # of one metric. A host has a few, and each takes about 45 µs to parse
SUGGESTIONS = 6

_PREFIXES = {"": 1.0, "kilo": 1e3, "milli": 1e-3, "micro": 1e-6}
_UNIT = re.compile(r"[_:](kilo|milli|micro|)(watts?_?hour|watt|joule)s?(?![a-z])")
# NVIDIA's names have no unit in them. These are from dcgm-exporter's own list of counters.
_DCGM = {
    "DCGM_FI_DEV_POWER_USAGE": "_watts",
    "DCGM_FI_DEV_POWER_USAGE_INSTANT": "_watts",
    "DCGM_FI_DEV_TOTAL_ENERGY_CONSUMPTION": "_millijoules",
}
# Each of RAPL's zones that holds others, and those others.
_ZONES_WITHIN = {"package": {"core", "uncore"}, "psys": {"package", "core", "uncore", "dram"}}


def page_reading(body: bytes, metric: str, labels: Mapping[str, str]) -> Reading:
    """The sum of those series of `metric` that have `labels`."""
    page = "\n" + body.decode(errors="replace")
    every = _series(page, metric)
    if not every:
        raise MeterError(f"has no such metric; {_suggestion(page)}")
    chosen = [one for one in every if all(one.labels.get(key, "") == labels[key] for key in labels)]
    if not chosen:
        known = sorted({f"{key}={one.labels.get(key, '')!r:.60}" for one in every for key in labels})
        raise MeterError(f"has no series with those labels; it has {', '.join(known[:SUGGESTIONS])}")
    zones = {one.labels.get("zone", "") for one in chosen}
    for whole, parts in _ZONES_WITHIN.items():
        if whole in zones and zones & parts:
            raise MeterError(f'has zones that overlap; choose one, by adding {{zone="{whole}"}}')
    declared = re.search(rf"\n# TYPE {metric} (\w+)", page)
    return _in_units(sum(one.value for one in chosen), metric, declared[1] if declared else "untyped")


def _series(page: str, metric: str) -> list[Sample]:
    """The library's parser is slow, so it is given only this metric's lines."""
    found = re.finditer(rf"\n{metric}[{{ \t].*", page)
    lines = [line[0] for line in itertools.islice(found, MOST_SERIES + 1)]
    if len(lines) > MOST_SERIES:
        raise MeterError(f"has over {MOST_SERIES:,} series; name a metric of the whole host")
    try:
        families = list(text_string_to_metric_families("".join(lines)))
        return [one._replace(value=float(one.value)) for family in families for one in family.samples]
    except (ValueError, LookupError, OverflowError):
        raise MeterError("has a line that is not in Prometheus's text format; check the exporter") from None


def _in_units(value: float, metric: str, kind: str) -> Reading:
    unit = _unit(metric)
    if unit is None:
        raise MeterError("has no unit in its name; name a metric of watts or joules, or use a command")
    value *= _PREFIXES[unit[1]]
    if unit[2] == "watt":
        if kind == "counter":
            raise MeterError("is a counter of watts; name a gauge of watts, or a counter of joules")
        return Reading(value)
    if kind == "gauge" and "total" not in metric.lower():
        raise MeterError("is not a running total; name a gauge of watts, or a counter of joules")
    return Reading(None, value if unit[2] == "joule" else WATT_HOUR * value)


def _unit(metric: str) -> re.Match[str] | None:
    return _UNIT.search(_DCGM.get(metric, metric.lower()))


def _suggestion(page: str) -> str:
    names = dict.fromkeys(re.findall(r"\n([a-zA-Z_:][\w:]{0,200})[{ \t]", page, re.ASCII))
    likely = [name for name in names if _unit(name)]
    likely.sort(key=lambda name: not re.search("host|node|platform|dcmi", name))  # not one process's
    if not likely:
        return "nor any of watts or joules, so check the URL, and that the exporter can read its sensor"
    return f"those of power or energy include {', '.join(likely[:SUGGESTIONS])}"
