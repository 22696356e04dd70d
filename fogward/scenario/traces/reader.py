"""Reading request traces into a few numbers for each request."""

from array import array
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fogward.scenario.tables.grid import Batch, Grid
from fogward.scenario.tables.header import Column
from fogward.scenario.tables.text import file_source, quoted
from fogward.scenario.tables.units import RATE, TIME
from fogward.scenario.traces.clock import Clock
from fogward.scenario.traces.logs import MAX_TRACE_ROWS, trace_grid
from fogward.scenario.traces.zones import Zones
from protocol.errors import InputError
from protocol.names import MAX_NAME_LENGTH, MAX_NODES
from protocol.solver.arrays import Floats

_TIMES = (
    # Beside one of the names before it, a column called time is often how long a request took.
    "timestamp timestamp_utc arrival_time arrived_at arrival start_time start_utc time_iso8601 time_local "
    "time_utc datetime datetime_utc unix_time unix_timestamp time ts t seconds offset "
    "event_time created_at epoch date"
)
_COUNTS = ("count", "requests", "request_count", "num_requests")
_COLUMNS = (
    Column(
        "time",
        "seconds, or a date and time such as 2026-03-02T08:15:00.25Z",
        required=True,
        numeric=True,
        headers=tuple(_TIMES.split()),
        quantity=TIME,
        option="--trace-column time=HEADER",
    ),
    Column("date", headers=("date", "day")),
    Column("site", "the id of a node", headers=("site", "site_id", "node", "node_id")),
    Column("service", "the name of a service"),
    Column("class", "the name of a class"),
    Column("size", "a number of 0 or more", numeric=True, headers=("size", "work", "bytes", "size_bytes")),
    Column("count", "a whole number of requests", numeric=True, headers=_COUNTS),
    Column("side"),
    Column("reason"),
)
ROLES = ("time", "site", "service", "class", "size", "count")
_LABELS = ("site", "service", "class")
_MAX_SIZE = 1e30


@dataclass(frozen=True, eq=False)
class Labels:
    """A name for each request, as its place among `names`. `first` says where each name is first met."""

    names: list[str]
    first: list[str]
    codes: NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Trace:
    """Requests in order of arrival, at seconds from the first. `labels` has what it knows of the three.

    If its clock is coarse, `tick` is that clock's step in seconds, and otherwise 0.
    """

    time: Floats
    labels: dict[str, Labels]  # by site, service and class
    size: Floats | None
    tick: float
    warnings: list[str]


def read_trace(paths: Sequence[Path], named: Mapping[str, str] | None = None) -> Trace:
    """The requests of one or more files on one clock. `named` gives the header of any of the `ROLES`."""
    reader = _Reader(named or {})
    for path in paths:
        if len(paths) > 1 and not file_source(path).head().strip():  # an idle site's log, just rotated
            reader.warn(f"{path} is empty, and adds no requests")
        else:
            reader.add(path)
    return reader.trace(" and ".join(map(str, paths[:3])))


class _Reader:
    """Keeps only numbers: eight bytes for a time or a size, and four for a name."""

    def __init__(self, named: Mapping[str, str]) -> None:
        self._columns = [
            replace(column, headers=(named[column.name],), required=True) if column.name in named else column
            for column in _COLUMNS
        ]
        self._time, self._size = array("d"), array("d")
        self._idle = array("d")  # the times of rows that count no request
        self._zones = Zones()
        self._codes = {role: array("i") for role in _LABELS}
        self._names: dict[str, dict[str, int]] = {role: {} for role in _LABELS}
        self._first: dict[str, list[str]] = {role: [] for role in _LABELS}
        self._roles: set[str] | None = None
        self._warnings: list[str] = []

    def warn(self, message: str) -> None:
        self._warnings.append(message)

    def add(self, path: Path) -> None:
        table = trace_grid(path, self._columns)
        clock, roles = Clock(table, self._zones), {role for role in ROLES if role in table}
        if self._roles is not None and roles != self._roles:
            raise InputError(
                f"{table.label} and the trace before it differ in having a {min(roles ^ self._roles)}; "
                "give files with the same columns"
            )
        self._roles = roles
        for batch in table.batches():
            counts = self._counts(batch)
            if len(self._time) + counts.sum() > MAX_TRACE_ROWS:
                raise table.error(
                    batch.lines[-1],
                    f"there are more than {MAX_TRACE_ROWS:,} requests, the limit; cut it down",
                )
            repeats, seconds = counts.astype(np.intp), clock.seconds(batch)
            self._time.frombytes(seconds.repeat(repeats).tobytes())
            if "count" in roles:
                self._idle.frombytes(seconds[repeats == 0].tobytes())
            if "size" in roles:
                size = batch.numbers("size")
                batch.refuse("size", ~((size >= 0) & (size < _MAX_SIZE)))
                self._size.frombytes(size.repeat(repeats).tobytes())
            for role in roles.intersection(_LABELS):
                self._codes[role].frombytes(self._coded(batch, role).repeat(repeats).tobytes())
        self._warnings += table.warnings + _unused_rates(table)
        if clock.assumed_seconds and table.heading("time").lower() != "seconds":
            self._warnings.append(
                f"{table.label}: {quoted(table.heading('time'))} names no unit, and was read as seconds; "
                "to say which, head it time_s or time_ms"
            )

    def trace(self, label: str) -> Trace:
        time = np.frombuffer(self._time)
        if len(time) < 2 or time.min() == time.max():
            raise InputError(f"{label} has no two requests at different times; give a longer trace")
        self._warnings += self._zones.warnings
        steps = np.diff(np.union1d(time, self._idle)) if self._idle else None
        time -= time.min()
        order = np.argsort(time, kind="stable") if (time[1:] < time[:-1]).any() else slice(None)
        time, roles = time[order], self._roles or set()
        gaps = np.diff(time)
        if len(time) > 100 and gaps.max() > 0.9 * time[-1] and np.count_nonzero(gaps) > 10:
            self._warnings.append(
                f"{label}: one gap of {gaps.max():,.0f} s is most of the trace; check for a stray time"
            )
        labels = {
            role: Labels(list(self._names[role]), self._first[role], np.frombuffer(codes, np.int32)[order])
            for role, codes in self._codes.items()
            if role in roles
        }
        size = np.frombuffer(self._size)[order] if "size" in roles else None
        tick = _tick(gaps, counted="count" in roles) if steps is None else float(steps.min())
        return Trace(time, labels, size, tick, self._warnings)

    def _counts(self, batch: Batch) -> Floats:
        """How many requests each row stands for.

        In Fogward's own logs a forwarded request appears twice, and an incomplete one reached no server.
        """
        counts = np.ones(len(batch))
        if "count" in batch.table:
            counts = batch.numbers("count")
            batch.refuse("count", np.isnan(counts) | (counts < 0) | (np.floor(counts) != counts))
        if "side" in batch.table:
            entries = zip(batch.texts("side"), batch.texts("reason"), strict=True)
            counts = counts * np.array([side != "peer" and why != "incomplete" for side, why in entries])
        return counts

    def _coded(self, batch: Batch, role: str) -> NDArray[np.int32]:
        names, cells = self._names[role], batch.texts(role)
        for row in range(len(cells)) if not names.keys() >= set(cells) else ():
            if cells[row] not in names:
                if len(names) == MAX_NODES or len(cells[row]) > MAX_NAME_LENGTH:
                    raise batch.error(
                        row, role, "there are too many such names, or it is too long; rename the column"
                    )
                names[cells[row]] = len(names)
                self._first[role].append(batch.table.where(batch.lines[row]))
        return np.fromiter(map(names.__getitem__, cells), np.int32, len(cells))


def _unused_rates(table: Grid) -> list[str]:
    """A table of rates over time looks like a trace of a few requests."""
    if "count" in table:
        return []
    return [
        f"{table.label}: {quoted(header)} is not used, and each row was read as one request; if a row stands "
        "for several, give their number in a column headed count"
        for header in table.header
        if RATE.split(header)[1] is not None
    ][:1]


def _tick(gaps: Floats, *, counted: bool) -> float:
    """The step of a clock that gives many requests one time: a second, a minute, or a row of counts."""
    if gaps.all():
        return 0.0
    steps = gaps[gaps > 0]
    if counted:
        return float(steps.min())
    whole = (
        step for step in (60.0, 1.0) if np.allclose(steps / step, np.rint(steps / step), rtol=0, atol=1e-6)
    )
    return next((step for step in whole if steps.min() > step / 2 and (step == 1 or len(steps) > 3)), 0.0)
