"""Recognising column names however they are spelt."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_UNIT = re.compile(r"[(\[]\s*((req\w*|1)\s*(/|per)\s*s\w*|rps|deg\w*|°|wgs ?84)\s*[)\]]\s*$", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """A column to look for. Of several headers present, `name` wins, then the earliest alias.

    `hint` completes "give ..." in an error message.
    """

    name: str
    hint: str = "a value"
    required: bool = False
    numeric: bool = False
    aliases: tuple[str, ...] = ()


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
        for name in (column.name, *column.aliases):
            if (key := spelling(name) or name) in places:
                found[column.name] = places[key]
                break
    return found


def nearest(word: str, candidates: Iterable[str]) -> str | None:
    """The candidate that `word` is probably a slip for."""
    key, by_key = spelling(word), {spelling(candidate): candidate for candidate in candidates}
    close = difflib.get_close_matches(key, by_key, n=1, cutoff=0.78)
    close = close or [other for other in by_key if len(key) > 4 and other.startswith(key)]
    return by_key[close[0]] if close else None
