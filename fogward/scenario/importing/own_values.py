"""The capacities, round trips and other fields of a site that a list states for itself."""

from dataclasses import replace

import numpy as np

from fognode.model.site import Site
from fogward.scenario.fields import fields_of, stated
from fogward.scenario.importing.account import Account
from fogward.scenario.tables.grid import Batch, Grid
from fogward.scenario.tables.header import spelling
from fogward.scenario.tables.text import quoted
from protocol.solver.arrays import Floats, Indices, sum_by

_FOUND_OTHERWISE = ("id", "arrival_rate", "lat", "lon", "area")
# Other headers, each with a unit: "capacity" alone may count anything, and "cloud latency" be seconds.
_ALIASES = {
    "service_rate": ("capacity_rps", "throughput_rps"),
    "cloud_rtt_ms": ("cloud_latency_ms", "rtt_to_cloud_ms", "cloud_ping_ms"),
    "user_rtt_ms": ("user_latency_ms",),
}
_ADDED = ("demand", "service_rate", "max_load", "workers", "static_w", "sleep_w", "power_budget_w")
_FIELDS = [field for field in fields_of(Site) if field.name not in _FOUND_OTHERWISE]

OWN_COLUMNS = [
    replace(field.column, required=False, headers=(field.name, *_ALIASES.get(field.name, ())))
    for field in _FIELDS
]


def own_values(batch: Batch) -> dict[str, Floats]:
    """The fields that these rows have a column for, with NaN for an empty cell."""
    table = batch.table
    # In a list that says nothing else of servers, workers are people.
    fields = [f for f in _FIELDS if f.name in table and (f.name != "workers" or "service_rate" in table)]
    rows = stated(batch, fields) if fields else []
    return {field.name: np.array([row.get(field.name, np.nan) for row in rows], float) for field in fields}


def merged_values(values: dict[str, Floats], site: Indices, sites: int) -> dict[str, Floats]:
    """For rows that are one site: demand and capacity are added, and the rest is as first stated."""
    merged = {}
    for name, column in values.items():
        given = np.flatnonzero(~np.isnan(column))
        merged[name] = np.full(sites, np.nan)
        stating, first = np.unique(site[given], return_index=True)
        sums = sum_by(site[given], column[given], sites)
        merged[name][stating] = sums[stating] if name in _ADDED else column[given][first]
    return merged


def note_units(table: Grid, account: Account) -> None:
    for name, factor in table.factors.items():
        if factor != 1 and (quantity := table.columns[name].quantity):
            account.note("Read", f"{quoted(table.heading(name))} is converted to {quantity.unit}")


def warn_of_unclear(table: Grid, account: Account) -> None:
    """Name a column that may be a capacity or a round trip, but does not say so plainly enough to be used."""
    unused = [cell for place, cell in enumerate(table.header) if place not in table.places.values()]
    for column in OWN_COLUMNS:
        slip = next((cell for cell in unused if spelling(cell) in column.stems), None)
        if slip and column.name in _ALIASES and column.name not in table and column.quantity:
            account.warnings.append(
                f"{table.label}: the column {quoted(slip)} is not used, as its unit is not known; "
                f"if it holds {column.quantity.unit}, rename it {column.name}"
            )
