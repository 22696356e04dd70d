"""What outlasts a restart of the demand of earlier days."""

import asyncio
import logging
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from fognode.estimation.days import KEPT_DAYS, SLOTS, EarlierDays
from fognode.model.site import Rate
from fognode.storage.files import file_of, read_or_warn
from protocol.errors import FogwardError
from protocol.runtime.stored import Stored, write_stored

log = logging.getLogger("fognode")

DAYS_FORMAT = 1
WRITE_SLOTS = 12  # an hour's, as writes wear a small board's flash memory


class Days(Stored, frozen=True, kw_only=True):
    rates: Annotated[dict[int, Rate], Meta(max_length=(KEPT_DAYS + 1) * SLOTS)]


class DaysFile:
    """It can all be learned again, so neither a damaged file nor a full disk stops anything."""

    def __init__(self, state_file: Path, service: str, days: EarlierDays) -> None:
        self._path, self._days = file_of(state_file, "demand", service), days
        if stored := read_or_warn(self._path, Days, DAYS_FORMAT):
            days.rates = dict(stored.rates)
        self._written = set(days.rates)

    async def remember(self, is_last: bool = False) -> None:
        if len(self._days.rates.keys() - self._written) >= (1 if is_last else WRITE_SLOTS):
            days = Days(format=DAYS_FORMAT, rates=dict(self._days.rates))
            self._written = set(days.rates)
            try:
                await asyncio.to_thread(write_stored, self._path, days)
            except FogwardError as error:
                log.warning("%s", error)
