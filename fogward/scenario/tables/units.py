"""Units of measure as headers and cells spell them, and the factors that turn them into Fogward's own."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

_SIGNS = str.maketrans({"/": " per ", "%": " percent ", "µ": "u", "μ": "u", "°": " deg "})
_TERM = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+|[^\W\d_]+")
_MEGA = re.compile(r"(?<![A-Za-z])M(?=[WJ]\b)")  # the one place where letter case matters: MW is not mW
_BRACKETED = re.compile(r"(.*)[(\[]([^()\[\]]+)[)\]]\s*", re.DOTALL)
_LIKE_A_UNIT = re.compile(r"[/%‰]|\bper\b|000|thousand|million|bps|^\s*([kmg]b?|bytes?)\s*$", re.IGNORECASE)
_AFTER_NUMBER = re.compile(r"(.*\d)\s*([^\d\s.,][^\d]{0,24})")
_MOST_TERMS = 6


@dataclass(frozen=True, eq=False)
class Quantity:
    """Something measured. `unit` names Fogward's own unit for it, and `factors` convert the others."""

    unit: str
    factors: Mapping[str, float]

    def split(self, header: str) -> tuple[str, float | None]:
        """A header's words before its unit, and that unit's factor: None if it ends in no unit of this."""
        terms = _terms(header)
        for start in range(max(len(terms) - _MOST_TERMS, 0), len(terms)):
            if (factor := self.factors.get("".join(terms[start:]).removeprefix("in"))) is not None:
                return " ".join(terms[:start]), factor
        return " ".join(terms), None

    def split_cell(self, cell: str) -> tuple[str, float | None]:
        """The same for a value with its own unit, such as "20 ms"."""
        match = _AFTER_NUMBER.fullmatch(cell) if len(cell) < 60 else None
        factor = match and self.factors.get("".join(_terms(match[2])))
        return (match[1], factor) if match and factor else (cell, None)


def _terms(text: str) -> list[str]:
    return [term.lower() for term in _TERM.findall(_MEGA.sub("mega", text[:200]).translate(_SIGNS))]


def _spelt(factors: Mapping[str, float]) -> dict[str, float]:
    return {name: factor for names, factor in factors.items() for name in names.split()}


_SHORT_MS = _spelt(
    {
        "ns nsec nanos nanoseconds": 1e-6,
        "us usec usecs micros microsecond microseconds": 1e-3,
        "ms msec msecs millis millisecond milliseconds": 1,
        "s sec secs second seconds": 1000,
    }
)
_LONG_MS = _spelt({"min mins minute minutes": 6e4, "h hr hrs hour hours": 3.6e6, "d day days": 8.64e7})
_COUNTS = ("", "1", "r", "req", "reqs", "request", "requests", "queries", "calls", "hits", "frames")
_RATES = {
    f"{count}per{period}": 1000 / ms for count in _COUNTS for period, ms in (_SHORT_MS | _LONG_MS).items()
} | _spelt({"rps qps tps fps hz": 1, "rpm qpm fpm": 1 / 60, "rph qph": 1 / 3600})
_JOULES = _spelt({"j joule joules": 1, "mj": 1e-3, "uj": 1e-6, "kj": 1e3, "wh": 3600, "kwh": 3.6e6})
_DEGREES = ("", "deg", "degrees")

TIME = Quantity("milliseconds", _SHORT_MS | _LONG_MS)
ROUND_TRIP = Quantity("milliseconds", _SHORT_MS)  # where "min" is the least of several, and no minute
RATE = Quantity(
    "requests per second",
    _RATES | {kilo + name: 1000 * factor for kilo in ("k", "thousand") for name, factor in _RATES.items()},
)
POWER = Quantity("watts", _spelt({"w watt watts": 1, "mw milliwatts": 1e-3, "kw kilowatts": 1e3}))
ENERGY = Quantity(
    "joules", {name + each: f for name, f in _JOULES.items() for each in ("", "perreq", "perrequest")}
)
LENGTH = Quantity(
    "kilometres", _spelt({"km kilometres kilometers": 1, "m metres meters": 1e-3, "mi miles": 1.609344})
)
NORTH = Quantity("degrees north", {deg + side: 1 for deg in _DEGREES for side in ("n", "north")})
EAST = Quantity("degrees east", {deg + side: 1 for deg in _DEGREES for side in ("e", "east")})
PERCENT = Quantity("percent", _spelt({"percent pct percentage": 1}))
PRICE = Quantity(
    "a price for a million requests",
    {
        f"per{count}{noun}": factor
        for count, factor in _spelt({"million 1m m": 1, "thousand 1000 1k": 1e3}).items()
        for noun in ("", "req", "requests")
    }
    | {"perrequest": 1e6, "perreq": 1e6},
)


def bracketed_unit(header: str) -> tuple[str, str] | None:
    """A header's name and the unit in brackets after it, of any quantity. A remark, as "(old)", is none."""
    match = _BRACKETED.fullmatch(header[:200])
    if match is None:
        return None
    spelt = "".join(_terms(match[2]))
    known = any(spelt in quantity.factors for quantity in (TIME, RATE, POWER, ENERGY, LENGTH, PERCENT))
    return (match[1], match[2]) if known or _LIKE_A_UNIT.search(match[2]) else None
