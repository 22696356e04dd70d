"""The account as people and programs are shown it. A figure that is not known is None, never 0."""

import contextlib
import re
from datetime import UTC, date, datetime
from typing import Any

from protocol.energy.ledger import DAY_SECONDS, Ledger
from protocol.energy.usage import JOULES_PER_KWH, Usage, summed
from protocol.errors import InputError

METHOD = (
    "Always on is an estimate for the same requests: what each server drew while awake, its idle draw while "
    "not, and dynamic_j for each request that went to the cloud only because of sleep or the energy weight. "
    "What those requests used in the cloud, at cloud_j each, is taken off the saving."
)

Document = dict[str, Any]


def figures(usage: Usage, gap_seconds: float) -> Document:
    def kwh(joules: float, seconds: float = usage.seconds) -> float | None:
        return joules / JOULES_PER_KWH if seconds or joules else None

    return {
        "kwh": kwh(usage.joules),
        "always_on_kwh": kwh(usage.always_on_joules),
        "cloud_kwh": kwh(usage.cloud_joules),
        "saved_kwh": kwh(usage.saved_joules),
        "would_save_kwh": kwh(usage.would_save_joules, usage.observed_seconds),
        "estimated_kwh": kwh(usage.estimated_joules),
        "measured_seconds": max(usage.seconds - usage.estimated_seconds, 0.0),
        "estimated_seconds": usage.estimated_seconds,
        "gap_seconds": gap_seconds,
        "asleep_seconds": usage.asleep_seconds,
        "wakes": round(usage.wakes),
        "simulated": usage.simulated_seconds > 0,
    }


def running_totals(ledger: Ledger, now: float) -> Document:
    gap_seconds = sum(row.gap_seconds for row in ledger.rows(now))
    return figures(ledger.total, gap_seconds) | {"began": ledger.began}


def by_day(ledger: Ledger, now: float, first: int | None = None) -> Document:
    """With no `first` day, the total also has what is too old to be listed."""
    rows = [row for row in ledger.rows(now) if row.day >= (first or 0)]
    total = ledger.total if first is None else summed(row.usage for row in rows)
    return {
        "format": 1,
        "method": METHOD,
        "account": ledger.account,
        "began": ledger.began,
        "as_of": now,
        "days": [{"day": _date(row.day)} | figures(row.usage, row.gap_seconds) for row in rows],
        "total": figures(total, sum(row.gap_seconds for row in rows)),
    }


def first_day(since: str | None, now: float) -> int | None:
    """Of a span such as 7d, which is today and the six days before; or of a date."""
    if since is None:
        return None
    if span := re.fullmatch(r"([1-9][0-9]{0,5})([hdwy])", since):
        count, unit = int(span[1]), span[2]
        if unit == "h":
            return int((now - 3600 * count) // DAY_SECONDS)
        return int(now // DAY_SECONDS) + 1 - count * {"d": 1, "w": 7, "y": 365}[unit]
    with contextlib.suppress(ValueError):
        return (date.fromisoformat(since) - date(1970, 1, 1)).days
    raise InputError(f"since is {since[:40]!r}; give a time such as 7d or 4w, or a date such as 2026-01-31")


def _date(day: int) -> str:
    return datetime.fromtimestamp(day * DAY_SECONDS, UTC).date().isoformat()
