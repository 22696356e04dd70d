"""The demand of earlier days, which shows a rise that no trend foretells: a shop that opens at nine."""

import math
from itertools import pairwise
from statistics import fmean, median, median_low

SLOT_SECONDS, SLOTS = 300, 288  # a day's
KEPT_DAYS = 7
ENOUGH_DAYS = 4  # to believe in a rise of one slot
SURE = 4.0  # times the mean change from slot to slot. At 3, a real trace's bursts pass four times as often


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
        """Today's rate before this slot, with the rise from there that most earlier days had.

        The fewer days there are to agree, the longer a rise must have lasted, or bursts would be replayed.
        """
        rates = self.rates
        backs = [back for back in range(SLOTS, KEPT_DAYS * SLOTS + 1, SLOTS) if slot - 1 - back in rates]
        if not backs:
            return 0.0
        lasting, before = max(ENOUGH_DAYS + 1 - len(backs), 1), [self._before(slot - back) for back in backs]
        rises = [
            median_low(rates.get(each - back, 0.0) - own for back, own in zip(backs, before, strict=True))
            for each in range(slot, last + lasting)
        ]
        rise = max(min(rises[first : first + lasting]) for first in range(last + 1 - slot))
        noise = median(self._noise(slot - back) for back in backs)
        return self._before(slot) + rise if rise > SURE * noise else 0.0

    def _before(self, slot: int) -> float:
        """A median, so that the end of one lull is no rise."""
        return median(self._latest(slot, 3) or [0.0])

    def _noise(self, slot: int) -> float:
        return fmean([abs(a - b) for a, b in pairwise(self._latest(slot, 24))] or [0.0])

    def _latest(self, slot: int, count: int) -> list[float]:
        return [self.rates[past] for past in range(slot - count, slot) if past in self.rates]
