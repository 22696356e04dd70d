"""Usage by day (UTC). Times are Unix times, from a clock that may step by years either way.

So no day is dropped for its date, and a day is only ever added to. A gap is not stored: it is the part of a
day that has no figure, whether a meter was silent or a daemon was not running.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from protocol.energy.usage import AccountId, Tally, Usage, summed

LEDGER_FORMAT = 1
DAY_SECONDS = 86_400
MOST_DAYS = 732  # two years. Past that, the day that was begun longest ago is left only in the total
LONGEST_SPREAD = 31 * DAY_SECONDS  # what is older when it is heard of is likewise only in the total
MOST_CLOSED = 1000

DayNumber = Annotated[int, Meta(ge=0, le=2_932_896)]  # since 1970, up to the year 9999
Time = Annotated[float, Meta(ge=0, le=2_932_896 * DAY_SECONDS)]


class Day(Struct, frozen=True, array_like=True):
    servers: Annotated[int, Meta(ge=0, le=2**53)] = 0  # the most that should have had figures
    usage: Usage = Usage()


class Row(NamedTuple):
    day: int
    usage: Usage
    gap_seconds: float  # summed over servers


class Ledger(Struct, kw_only=True):
    """A node calls `add`. A coordinator calls `merge`, which counts nothing twice if this is stored whole."""

    format: int
    account: AccountId
    began: Time | None = None
    added_at: Time = 0.0
    servers: Annotated[int, Meta(ge=0, le=2**53)] = 0
    total: Usage = Usage()
    days: dict[DayNumber, Day] = {}  # in the order in which they were begun
    marks: dict[str, Tally] = {}  # of each node, the last that was merged
    closed: list[AccountId] = []  # accounts that were merged, and that their nodes have since replaced

    def add(self, usage: Usage, seconds: float, now: float) -> None:
        """`usage` is spread evenly over the last `seconds`."""
        start = max(now - min(seconds, LONGEST_SPREAD), 0.0)
        self.began, self.added_at = start if self.began is None else min(self.began, start), now
        self.total += usage
        first, last = int(start // DAY_SECONDS), int(now // DAY_SECONDS)
        for number in range(first, last + 1):
            within = min(now, (number + 1) * DAY_SECONDS) - max(start, number * DAY_SECONDS)
            day, share = self.days.get(number, Day()), 1.0 if first == last else within / seconds
            self.days[number] = Day(max(day.servers, self.servers), day.usage + usage * share)
        while len(self.days) > MOST_DAYS:
            del self.days[next(iter(self.days))]

    def merge(self, tallies: Mapping[str, Tally], now: float) -> Usage:
        """Add what each node has used since its last tally, and return the sum.

        A new account counts from its beginning, unless it has been merged before, as under another name.
        """
        news, known = defaultdict[int, list[Usage]](list), None
        for name, tally in tallies.items():
            if (mark := self.marks.get(name)) is not None and mark.total is tally.total:
                continue
            if mark is not None and mark.account == tally.account:
                new = tally.total.since(mark.total)
            else:
                known = known or {*self.closed, *(each.account for each in self.marks.values())}
                new = Usage() if tally.account in known else tally.total
                self.closed = [*self.closed, mark.account][-MOST_CLOSED:] if mark else self.closed
            self.marks[name] = Tally(tally.account, tally.servers, tally.total)  # its watts are not kept
            if new != Usage() and new.is_sound:
                news[math.ceil(new.seconds / max(tally.servers, 1))].append(new)
        sums = {seconds: summed(each) for seconds, each in news.items()}
        for seconds in sorted(sums, reverse=True):
            self.add(sums[seconds], seconds, now)
        return summed(sums.values())

    def forget_nodes(self) -> None:
        if self.marks:
            self.closed = [*self.closed, *(mark.account for mark in self.marks.values())][-MOST_CLOSED:]
            self.marks = {}

    def rows(self, now: float) -> Iterator[Row]:
        """By date, with the days up to `now` that have no figure. Years of those are a step of the clock."""
        numbers, today = sorted(self.days), int(now // DAY_SECONDS)
        for number, following in zip(numbers, [*numbers[1:], math.inf], strict=False):
            day, end = self.days[number], int(min(following, today + 1))
            yield self._row(number, day, now)
            if end - number <= MOST_DAYS:
                yield from (self._row(empty, Day(day.servers), now) for empty in range(number + 1, end))

    def _row(self, number: int, day: Day, now: float) -> Row:
        length = min(now, (number + 1) * DAY_SECONDS) - max(self.began or 0.0, number * DAY_SECONDS)
        return Row(number, day.usage, max(day.servers * length - day.usage.seconds, 0.0))
