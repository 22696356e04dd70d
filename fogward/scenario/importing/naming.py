"""Ids for sites: the file's own wherever they will do."""

import re
import unicodedata
from collections import Counter

from fogward.scenario.importing.account import Account, counted
from fogward.scenario.tables.text import quoted
from protocol.names import MAX_NAME_LENGTH, name_fault

_UNFIT = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]+")


def printable(text: str) -> str:
    return _UNFIT.sub(" ", text).strip(" \u200b\ufeff").strip()


def distinct_ids(given: list[str], account: Account) -> list[str]:
    """`given`, with a new id for any that is empty, repeated or unfit."""
    reserved = {unicodedata.normalize("NFC", name) for name in given}
    used: set[str] = set()
    copies: Counter[str] = Counter()
    ids = []
    for number, name in enumerate(given, 1):
        if name_fault(name) or name != printable(name) or unicodedata.normalize("NFC", name) in used:
            stem = printable(printable(name)[: MAX_NAME_LENGTH - 10]) or f"site-{number}"
            name = stem
            while (key := unicodedata.normalize("NFC", name)) in used or key in reserved:
                copies[stem] += 1
                name = f"{stem}-{copies[stem] + 1}"
        used.add(unicodedata.normalize("NFC", name))
        ids.append(name)
    if changed := [new for new, old in zip(ids, given, strict=True) if new != old]:
        account.note(
            "Assumed",
            f"new ids, such as {quoted(changed[0])}, for {counted(len(changed), 'site')} "
            "whose own was absent, repeated or unfit",
        )
    return ids
