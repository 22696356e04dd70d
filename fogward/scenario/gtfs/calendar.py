"""Which services run on which day, and the choice of a day to plan for."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from fogward.scenario.gtfs.feed import Feed, required
from fogward.scenario.tables.grid import Batch
from protocol.errors import InputError
from protocol.solver.arrays import Floats

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DATE = "a date as YYYYMMDD, such as 20260302"


@dataclass(frozen=True)
class _Weekly:
    first: int
    last: int
    weekdays: tuple[bool, ...]

    def includes(self, day: int) -> bool:
        return self.first <= day <= self.last and self.weekdays[(day - 1) % 7]


class Calendar:
    """calendar.txt with the exceptions of calendar_dates.txt. Days are ordinals, as `date.toordinal`."""

    def __init__(self, feed: Feed) -> None:
        self._label = feed.label
        self._weekly: dict[str, _Weekly] = {}
        self._exceptions: dict[tuple[str, int], bool] = {}
        columns = required("service_id") + required(*_WEEKDAYS, hint="0 or 1")
        for batch in feed.batches("calendar.txt", columns + required("start_date", "end_date", hint=_DATE)):
            weekdays = zip(*(batch.flags(name).tolist() for name in _WEEKDAYS), strict=True)
            periods = map(_Weekly, _days(batch, "start_date"), _days(batch, "end_date"), weekdays)
            self._weekly.update(zip(batch.texts("service_id"), periods, strict=True))
        columns = required("service_id") + required("date", hint=_DATE)
        columns += required("exception_type", hint="1 for added or 2 for removed")
        for batch in feed.batches("calendar_dates.txt", columns):
            kind = batch.numbers("exception_type")
            batch.refuse("exception_type", (kind != 1) & (kind != 2))
            keys = zip(batch.texts("service_id"), _days(batch, "date"), strict=True)
            self._exceptions.update(zip(keys, (kind == 1).tolist(), strict=True))

    @property
    def services(self) -> set[str]:
        return self._weekly.keys() | {service for service, _ in self._exceptions}

    def runs(self, service: str, day: int) -> bool:
        return self._exceptions.get((service, day), self._usually_runs(service, day))

    def choose_day(
        self, trips: Mapping[str, int], wanted: date | None, today: date
    ) -> tuple[date, str | None]:
        """A day with service, given each service's number of `trips`, and a warning if one is due.

        With no day `wanted` it is the first with the most trips, whatever the date is `today`.
        """
        daily = self._daily(trips)
        served = np.flatnonzero(daily)
        if not len(served):
            raise InputError(
                f"{self._label}: no trip runs on any day; check service_id in trips.txt against "
                "calendar.txt and calendar_dates.txt"
            )
        first, last = date.fromordinal(served[0]), date.fromordinal(served[-1])
        if wanted is None:
            day = date.fromordinal(int(daily.argmax()))
            expired = f"the feed expired on {last}; using its busiest day, {day:%A} {day}"
            return day, expired if last < today else None
        if first <= wanted <= last:
            if daily[wanted.toordinal()]:
                return wanted, None
            near = date.fromordinal(served[np.abs(served - wanted.toordinal()).argmin()])
            raise InputError(f"{self._label}: no trip runs on {wanted:%A} {wanted}; try --date {near}")
        alike = served[(served - wanted.toordinal()) % 7 == 0]
        alike = alike if len(alike) else served
        day = date.fromordinal(alike[daily[alike].argmax()])
        cause = f"expired on {last}" if wanted > last else f"starts on {first}"
        return day, f"the feed {cause} and has no service on {wanted}; using {day:%A} {day}"

    def _usually_runs(self, service: str, day: int) -> bool:
        return service in self._weekly and self._weekly[service].includes(day)

    def _daily(self, trips: Mapping[str, int]) -> Floats:
        """The number of trips on each day, by ordinal."""
        last = max([w.last for w in self._weekly.values()] + [day for _, day in self._exceptions], default=0)
        # Marking where each weekly run starts and stops keeps a calendar that ends in 9999 cheap.
        steps: Counter[int] = Counter()
        for service, weekly in self._weekly.items():
            for day in range(weekly.first, weekly.first + 7):
                if weekly.includes(day):
                    steps[day] += trips.get(service, 0)
                    steps[day + ((weekly.last - day) // 7 + 1) * 7] -= trips.get(service, 0)
        daily = np.zeros((last // 7 + 3) * 7)
        daily[list(steps)] = list(steps.values())
        daily = daily.reshape(-1, 7).cumsum(axis=0).ravel()
        for (service, day), added in self._exceptions.items():
            daily[day] += (added - self._usually_runs(service, day)) * trips.get(service, 0)
        return daily


def _days(batch: Batch, name: str) -> list[int]:
    days = []
    for row, cell in enumerate(batch.texts(name)):
        try:
            days.append(date.fromisoformat(cell).toordinal())
        except ValueError:
            raise batch.error(row, name) from None
    return days
