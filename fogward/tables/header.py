"""Recognising column names however they are spelt."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_UNIT = re.compile(r"[(\[]\s*((req\w*|1)\s*(/|per)\s*s\w*|rps|deg\w*|°|wgs ?84)\s*[)\]]\s*$", re.IGNORECASE)
_MEASUREMENT = re.compile(r"\d[.,]\d{3}")  # marks a row of data, where "Long Lane" is no longitude


@dataclass(frozen=True)
class Column:
    """A column to look for. Its header is `name` or, if `headers` are given, the first of them present.

    Failing those, the first header with one of `words` in it is taken, as GPS_Lat has "lat".
    `hint` completes "give ..." in an error message.
    """

    name: str
    hint: str = "a value"
    required: bool = False
    numeric: bool = False
    headers: tuple[str, ...] = ()
    words: tuple[str, ...] = ()


def spelling(header: str) -> str:
    """What is left of a header without case, accents, punctuation and a unit that changes nothing."""
    plain = unicodedata.normalize("NFKD", _UNIT.sub("", header)).casefold()
    return "".join(character for character in plain if character.isalnum())


def locate(columns: Iterable[Column], cells: Sequence[str]) -> dict[str, list[int]]:
    """Where each of `columns` stands among a header's `cells`. More than one place is a repeat."""
    places: dict[str, list[int]] = {}
    for place, cell in enumerate(cells):
        places.setdefault(spelling(cell) or cell.strip(), []).append(place)
    found = {}
    for column in columns:
        for name in column.headers or (column.name,):
            if (key := spelling(name) or name) in places:
                found[column.name] = places[key]
                break
        else:
            worded = [k for k, cell in enumerate(cells) if column.words and {*column.words} & {*words(cell)}]
            if worded and not any(map(_MEASUREMENT.search, cells)):
                found[column.name] = worded[:1]
    return found


def words(header: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", header[:200])]


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` is probably a slip for."""
    key, by_key = spelling(word), {spelling(candidate): candidate for candidate in candidates}
    close = difflib.get_close_matches(key, by_key, n=1, cutoff=0.78)
    close = close or [other for other in by_key if len(key) > 4 and other.startswith(key)]
    return by_key[close[0]] if close else None
