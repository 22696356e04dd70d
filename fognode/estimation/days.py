"""The demand of earlier days, which shows a rise that no trend foretells: a shop that opens at nine."""

import math
from itertools import pairwise
from statistics import median, median_low

SLOT_SECONDS, SLOTS = 300, 288  # a day's
KEPT_DAYS = 7
SURE = 3.0  # times the usual change from one slot to the next


class EarlierDays:
    """`rates` has each slot's mean by its number. They are of local time, as habits are."""

    def __init__(self) -> None:
        self.rates: dict[int, float] = {}
        self.expected = 0.0  # the rate that earlier days say is coming, or 0 if they show no rise
        self._slots, self._events, self._seconds = (0, 0), 0.0, 0.0

    def add(self, events: float, seconds: float, local_time: float, lead: float) -> None:
        slot, last = (math.floor(time / SLOT_SECONDS) for time in (local_time, local_time + lead))
        if slot != self._slots[0]:
            if self._seconds >= SLOT_SECONDS / 2:
                self.rates[self._slots[0]] = self._events / self._seconds
            oldest = slot - KEPT_DAYS * SLOTS - 1
            self.rates = {past: rate for past, rate in self.rates.items() if oldest <= past < slot}
            self._events = self._seconds = 0.0
        if (slot, last) != self._slots:
            self._slots, self.expected = (slot, last), self._expect(slot, last)
        self._events, self._seconds = self._events + events, self._seconds + seconds

    def _expect(self, slot: int, last: int) -> float:
        """Today's rate before this slot, with the rise from there that most earlier days had."""
        rates, rises = self.rates, []
        for back in range(SLOTS, KEPT_DAYS * SLOTS + 1, SLOTS):
            if (before := rates.get(slot - 1 - back)) is not None:
                rises.append(max(rates.get(each - back, 0.0) for each in range(slot, last + 1)) - before)
        if not rises or (rise := median_low(rises)) <= 0:
            return 0.0
        recent = [rates[past] for past in range(slot - 12, slot) if past in rates]
        noise = median([abs(a - b) for a, b in pairwise(recent)] or [0.0])
        return sum(recent[-1:]) + rise if rise > SURE * noise else 0.0
