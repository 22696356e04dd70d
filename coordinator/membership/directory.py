"""The directory of sites that find their own links: where each is, and which of them have chosen which."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping

from protocol.admission import MOST_SITES
from protocol.codec import Refused
from protocol.joining import Announce, Neighbours

FORGET_SECONDS = 600.0  # a site that has been silent for so long loses its links
LEAST_PAUSE_SECONDS = 0.1  # between two announcements of a site


class Directory:
    """Nothing here is stored. Sites say it all again each second, and keep their links meanwhile."""

    def __init__(self, now: float) -> None:
        self._started = now
        self._enrolled: Mapping[str, bytes] = {}
        self._sites: dict[str, Announce] = {}
        self._heard_at: dict[str, float] = {}  # the longest silent first
        self._choosers: defaultdict[str, set[str]] = defaultdict(set)
        self._roster: tuple[str, dict[str, str]] | None = None

    def enrol(self, enrolled: Mapping[str, bytes]) -> None:
        self._enrolled = enrolled
        for name in [name for name, site in self._sites.items() if enrolled.get(name) != site.card.key]:
            self._forget(name)

    def answer(self, name: str, site: Announce, now: float) -> Neighbours | None:
        """Two sites are neighbours if either has chosen the other, and the other allows it."""
        if site.card.key != self._enrolled.get(name):
            raise Refused("impostor", "its card has another key than the one that it is enrolled with")
        if name in self._heard_at and now < self._heard_at[name] + LEAST_PAUSE_SECONDS:
            return None
        self._note(name, site, now)
        choosers = self._choosers.get(name, set())
        wanted = {
            each
            for each in site.chosen
            if each in self._sites and (self._sites[each].open or each in choosers)
        }
        linked = (wanted | choosers if site.open else wanted) - {name}
        members = {each for each, key in site.linked.items() if self._enrolled.get(each) == key}
        mark, roster = self._current_roster()
        return Neighbours(
            cards={each: self._sites[each].card for each in sorted(linked)},
            awaited=tuple(members - self._sites.keys()) if now < self._started + FORGET_SECONDS else (),
            removed=tuple(site.linked.keys() - members),
            roster_mark=mark,
            roster=None if mark == site.roster_mark else roster,
        )

    def _note(self, name: str, site: Announce, now: float) -> None:
        while self._heard_at and now >= self._heard_at[oldest := next(iter(self._heard_at))] + FORGET_SECONDS:
            self._forget(oldest)
        before, roster = self._sites.get(name), self._roster
        if before is None and len(self._sites) >= MOST_SITES:
            raise Refused("oversized", f"{MOST_SITES:,} sites already find their own links; state this one's")
        if before is not None:
            self._forget(name)
        self._sites[name], self._heard_at[name] = site, now
        for chosen in site.chosen:
            self._choosers[chosen].add(name)
        as_before = before is not None and (before.card.address, before.open) == (
            site.card.address,
            site.open,
        )
        self._roster = roster if as_before else None

    def _forget(self, name: str) -> None:
        for chosen in set(self._sites.pop(name).chosen):
            self._choosers[chosen].discard(name)
            if not self._choosers[chosen]:
                del self._choosers[chosen]
        del self._heard_at[name]
        self._roster = None

    def _current_roster(self) -> tuple[str, dict[str, str]]:
        if self._roster is None:
            roster = {name: site.card.address for name, site in sorted(self._sites.items()) if site.open}
            self._roster = hashlib.sha256(repr(roster).encode()).hexdigest()[:16], roster
        return self._roster
