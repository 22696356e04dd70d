"""Prometheus metrics made from counts that the state machines already keep."""

from collections.abc import Mapping, Sequence
from typing import Any

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric


def labelled(
    kind: type[CounterMetricFamily] | type[GaugeMetricFamily],
    name: str,
    description: str,
    labels: Sequence[str],
    values: Mapping[Any, float],
) -> Metric:
    """`values` is keyed by the value of the one label, or by a tuple of them."""
    family = kind(name, description, labels=labels)
    for key, value in values.items():
        family.add_metric(key if isinstance(key, tuple) else [key], value)
    return family
