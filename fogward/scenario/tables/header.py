"""Recognising column names however they are spelt."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import takewhile
from operator import ne

from fogward.scenario.tables.units import PERCENT, Quantity, bracketed_unit

_DEGREES = re.compile(r"[(\[]\s*(deg\w*|°|wgs ?84)\s*[)\]]\s*$", re.IGNORECASE)
_MEASUREMENT = re.compile(r"\d[.,]\d{3}")  # marks a row of data, where "Long Lane" is no longitude


@dataclass(frozen=True)
class Column:
    """A column to look for. Its header is `name` or, if `headers` are given, the first of them present.

    Failing those, the first header with one of `words` in it is taken, as GPS_Lat has "lat".
    `hint` completes "give ..." in an error message. With a `quantity`, the header may end in any unit
    of it, and the values are converted. With `share_of`, they may be percentages of that other column.
    A header with no unit beats one with a unit, unless `headers` are `ranked`: then the earlier wins.
    `option` is how a command's user names another header.
    """

    name: str
    hint: str = "a value"
    required: bool = False
    numeric: bool = False
    headers: tuple[str, ...] = ()
    words: tuple[str, ...] = ()
    quantity: Quantity | None = None
    share_of: str | None = None
    ranked: bool = False
    option: str = ""

    @cached_property
    def stems(self) -> list[str]:
        """The spellings of its headers, with and without their units: rttms and rtt."""
        names = self.headers or (self.name,)
        bare = [self.quantity.split(name)[0] for name in names] if self.quantity else []
        return [stem for stem in dict.fromkeys(map(spelling, (*names, *bare))) if stem]

    def stem_of(self, header: str) -> str | None:
        """The spelling of `header` without its unit, if it ends in one that this column can convert."""
        for quantity in filter(None, (self.quantity, self.share_of and PERCENT)):
            stem, factor = quantity.split(header)
            if factor is not None:
                return spelling(stem)
        return None

    def has_wrong_unit(self, header: str) -> bool:
        """Whether `header` is this column's name, with a unit that cannot be converted."""
        unit = bracketed_unit(header) if self.numeric else None
        return unit is not None and spelling(unit[0]) in self.stems and self.stem_of(header) is None


def spelling(header: str) -> str:
    """What is left of a header without case, accents, punctuation and a note that it is in degrees."""
    plain = unicodedata.normalize("NFKD", _DEGREES.sub("", header)).casefold()
    plain = plain.replace("%", "percent").replace("‰", "permille")
    return "".join(character for character in plain if character.isalnum())


def locate(columns: Iterable[Column], cells: Sequence[str]) -> dict[str, list[int]]:
    """Where each of `columns` stands among a header's `cells`. More than one place is a repeat."""
    places: dict[str, list[int]] = {}
    for place, cell in enumerate(cells):
        places.setdefault(spelling(cell) or cell.strip(), []).append(place)
    found = {}
    for column in columns:
        names = column.headers or (column.name,)
        named = next((key for name in names if (key := spelling(name) or name) in places), None)
        ahead = [] if named and not column.ranked else takewhile(partial(ne, named), column.stems)
        with_unit = _with_unit(column, ahead, cells, places)
        if located := with_unit or (places[named] if named else _worded(column, cells)):
            found[column.name] = located
    return found


def _with_unit(
    column: Column, stems: Iterable[str], cells: Sequence[str], places: dict[str, list[int]]
) -> list[int]:
    for stem in stems if column.quantity else ():
        alike = (k for key, some in places.items() if key.startswith(stem) for k in some)
        if found := sorted(k for k in alike if column.stem_of(cells[k]) == stem):
            return found
    return []


def _worded(column: Column, cells: Sequence[str]) -> list[int]:
    worded = [k for k, cell in enumerate(cells) if column.words and {*column.words} & {*words(cell)}]
    return [] if worded and any(map(_MEASUREMENT.search, cells)) else worded[:1]


def words(header: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", header[:200])]


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` is probably a slip for."""
    key, by_key = spelling(word), {spelling(candidate): candidate for candidate in candidates}
    close = difflib.get_close_matches(key, by_key, n=1, cutoff=0.78)
    close = close or [other for other in by_key if len(key) > 4 and other.startswith(key)]
    return by_key[close[0]] if close else None
