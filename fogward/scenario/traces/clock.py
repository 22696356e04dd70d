"""The times of a trace as seconds, however its log writes them."""

import math
import re
from datetime import date, datetime
from functools import cached_property, lru_cache

import numpy as np

from fogward.scenario.tables.grid import Batch, Grid
from fogward.scenario.tables.text import quoted
from fogward.scenario.traces.zones import NO_ZONE, UTC, Zones, seconds_east
from protocol.solver.arrays import Floats

_HOUR, _DAY = 3600, 86_400
_EPOCH = datetime(1970, 1, 1)
_UNIX_RANGE = (5e8, 5e9)  # 1985 to 2128, in seconds. No unit's range overlaps another's.
_UNIX_FACTORS = (1, 1e-3, 1e-6, 1e-9)
_SERIAL_DAYS = (35_000, 60_000)  # 1995 to 2064, as a spreadsheet counts
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_STAMP = re.compile(
    r"(?P<date>.{6,30}?\d[\s,T:_@]+)?(?P<hour>\d+):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d(?:[.,]\d+)?))?"
    r"\s*(?P<half>[AaPp][Mm])?\s*(?P<name>[A-Z]{0,4})\s*"
    r"(?:(?P<sign>[+-])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?(?: [A-Z]{3,5}| \([^()]+\))?"
    r"|(?<= )(?P<year>\d{4}))?"
)
_COMPACT = re.compile(r"((?:19|20)\d{6})(\d{6}(?:\.\d+)?)")
_SHORTENED = re.compile(r"\d([.,]\d{1,5})?E\+\d\d")  # as a spreadsheet shows a long number, and saves it
_DAY_AND_MONTH = re.compile(r"(\d\d?)([./-])(\d\d?)[./-](\d{4}|\d\d)(?!\d)")


def is_moment(cell: str) -> bool:
    return bool(_STAMP.fullmatch(cell))


def _unix_factors(values: Floats) -> Floats:
    """What turns each Unix time into seconds, and 0 for a number that is none."""
    fits = [
        (_UNIX_RANGE[0] < values * factor) & (values * factor < _UNIX_RANGE[1]) for factor in _UNIX_FACTORS
    ]
    return np.select(fits, _UNIX_FACTORS, 0.0)


class Clock:
    """The reader of a grid's column `time`, to which a column `date` may add the day.

    A time with no zone is taken as UTC. Only the gaps between times matter.
    """

    def __init__(self, table: Grid, zones: Zones) -> None:
        self._table, self._zones = table, zones
        self._day_of = lru_cache(maxsize=1024)(self._day)
        self._factor: float | None = None
        self._column, self._unix = "time", False
        self._midnights, self._last_of_day = 0, math.nan
        self._short_dates: dict[int, int] = {}  # the last number of 26-03-02, by its first
        self._line = 0
        self.assumed_seconds = False

    def seconds(self, batch: Batch) -> Floats:
        if self._factor is None:
            self._factor = self._unit(batch)
        if self._unix:
            values = batch.numbers("time")
            factors = _unix_factors(values)  # logs that were joined may differ in their unit
            return values * np.where(factors, factors, self._factor)
        if self._factor:
            return self._factor * batch.numbers("time")
        values = np.array(list(map(self._moment, self._stamps(batch), batch.lines)))
        batch.refuse(self._column, np.isnan(values))
        return values

    @property
    def _has_days(self) -> bool:
        return self._table.places.get("date") not in (None, self._table.places[self._column])

    def _unit(self, first: Batch) -> float:
        """What turns the column's numbers into seconds, or 0 if it holds dates."""
        cell = first.texts("time")[0]
        if ":" in cell or _COMPACT.fullmatch(cell) or re.match(r"\d{8}T", cell):
            return 0
        values = first.numbers("time")
        usual = np.median(values)
        unix = float(_unix_factors(np.array([usual]))[0])
        if unix and all(map(_SHORTENED.fullmatch, first.texts("time"))):
            advice = (
                "a spreadsheet has cut its digits off; export the times again, formatted as whole numbers"
            )
            raise first.error(0, "time", advice)
        if self._has_days and not unix:
            day = first.texts("date")[0]
            if is_moment(day) and not day.endswith("T00:00:00"):  # so `time` is how long a request took
                self._column = "date"
                return 0
            time, days = (quoted(self._table.heading(name)) for name in ("time", "date"))
            advice = "if they start again each day, add the days to them"
            self._table.warn_once("days", 0, f"the times are those of {time}, without {days}; {advice}")
        if "time" in self._table.factors or cell[-1:].isalpha():
            return 1e-3  # the grid has made them milliseconds
        if (
            _SERIAL_DAYS[0] < usual < _SERIAL_DAYS[1]
            and np.ptp(values) < 0.001 * usual
            and (values % 1).any()
        ):
            advice = (
                "that may be seconds or a spreadsheet's count of days; head the column time_s or time_days"
            )
            raise first.error(0, "time", advice)
        self._unix, self.assumed_seconds = bool(unix), not unix
        if unix:
            self._meet(UTC, first.lines[0])
        return unix or 1

    def _meet(self, zone: str, line: int) -> None:
        if zone not in self._zones:
            self._zones.meet(zone, self._table.where(line))

    def _stamps(self, batch: Batch) -> list[str]:
        times = batch.texts(self._column)
        if not self._has_days:
            return times
        days = (day.removesuffix("T00:00:00") for day in batch.texts("date"))
        return [f"{day} {time}" if ":" in time[:3] else time for day, time in zip(days, times, strict=True)]

    def _moment(self, cell: str, line: int) -> float:
        if compact := _COMPACT.fullmatch(cell):
            cell = f"{compact[1]}T{compact[2]}"
        try:
            if cell[:4].isdigit() and len(cell) > 12:
                moment = datetime.fromisoformat(cell)
                self._meet(UTC if moment.tzinfo else NO_ZONE, line)
                return moment.timestamp() if moment.tzinfo else (moment - _EPOCH).total_seconds()
        except ValueError:
            pass
        stamp = _STAMP.fullmatch(cell.strip("[]")) if len(cell) < 100 else None
        if stamp is None:
            return math.nan
        hour = int(stamp["hour"])
        if stamp["half"]:
            hour = hour % 12 + 12 * (stamp["half"].lower() == "pm")
        second = 3600 * hour + 60 * int(stamp["minute"]) + float((stamp["second"] or "0").replace(",", "."))
        if stamp["sign"]:
            second -= int(stamp["sign"] + "1") * (
                3600 * int(stamp["zone"]) + 60 * int(stamp["zone_minute"] or 0)
            )
        else:
            second -= seconds_east(stamp["name"])
        self._meet(UTC if stamp["sign"] else stamp["name"], line)
        if not stamp["date"]:
            return self._undated(second, line)
        self._line = line
        day = self._day_of(f"{stamp['date']} {stamp['year']}" if stamp["year"] else stamp["date"])
        return day * _DAY + second if hour <= 24 else math.nan

    def _undated(self, second: float, line: int) -> float:
        """A leap back of half a day is midnight. A late row, or a log newest first, leaps forward."""
        step, self._last_of_day = second - self._last_of_day, second
        days = (step < -_DAY / 2) - (step > (_DAY / 2 if self._midnights > 0 else _DAY - _HOUR))
        if days and abs(step) < _DAY - _HOUR:
            guess = (
                f"this time has no date, and was taken to be on the {'next' if days > 0 else 'previous'} day"
            )
            self._table.warn_once("midnight", line, f"{guess}; if that is wrong, sort the rows or add dates")
        self._midnights += days
        return self._midnights * _DAY + second

    def _day(self, text: str) -> float:
        """Days since 1970, or NaN."""
        parts = list(map(int, re.findall(r"\d+", text)))
        named = [_MONTHS.index(word) + 1 for word in re.findall("[a-z]{3}", text.lower()) if word in _MONTHS]
        if named and len(parts) == 2:
            (year, day), month = parts if parts[0] > 31 else parts[::-1], named[0]
        elif len(parts) == 3 and _DAY_AND_MONTH.match(text):
            day, month, year = parts if self._day_first else (parts[1], parts[0], parts[2])
            if year < 100:
                self._check_year_is_last(text, parts[0], year)
        elif len(parts) == 3:
            year, month, day = parts
        else:
            return math.nan
        try:
            return (date(year + 2000 * (year < 100), month, day) - _EPOCH.date()).days
        except (ValueError, OverflowError):
            return math.nan

    def _check_year_is_last(self, text: str, first: int, last: int) -> None:
        """A year that changes before the day or the month does is no year."""
        if self._short_dates.setdefault(first, last) != last and len(self._short_dates) == 1:
            cell = quoted(text.rstrip(" ,T:_@"))
            raise self._table.error(
                self._line, f"the date {cell} may have its year first or last; write it as 2026-03-02"
            )

    @cached_property
    def _day_first(self) -> bool:
        """Whether 01/02 is the first of February. If every row has one date, it does not matter."""
        seen: dict[str, int] = {}
        for batch in self._table.batches():
            for line, found in zip(batch.lines, map(_DAY_AND_MONTH.match, self._stamps(batch)), strict=True):
                if found and (found[2] == "." or max(int(found[1]), int(found[3])) > 12):
                    return found[2] == "." or int(found[1]) > 12
                if found:
                    seen.setdefault(found[0], line)
        if len(seen) > 1:
            cell, line = list(seen.items())[1]
            raise self._table.error(
                line, f"the date {quoted(cell)} may have its day or its month first; write it as 2026-03-02"
            )
        return True
