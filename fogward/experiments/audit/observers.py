"""The three observers: the coordinator, some nodes, and the two together."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path

import numpy as np
from msgspec import structs

from fogward.experiments.audit import totals
from fogward.experiments.audit.evidence import Evidence
from fogward.experiments.audit.methods import (
    Estimate,
    estimate,
    plausible,
    pooled_estimate,
    power_line,
    with_likes,
)
from fogward.experiments.audit.open_view import coordinators_evidence, neighbours_evidence
from fogward.experiments.audit.recording import Recording, read_history
from fogward.experiments.audit.sealed_view import SealedView
from protocol.codec import Refused
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.names import DEFAULT

MOST_SOLVES = 48  # are read link by link: the longest. The totals of all are used

Estimates = dict[str, Estimate]
Found = Iterator[tuple[str, Estimate]]


class Audit:
    """One service of a transcript, as each observer sees it. Raises InputError if the file is damaged.

    `keys` are secret keys by node, which the views of nodes need at the sealed level. `recording` is the
    longest solve.
    """

    def __init__(self, path: Path, keys: Mapping[str, KeyPair] | None = None, service: str = DEFAULT) -> None:
        self.service, self.history = service, read_history(path, service)
        self.recording = max(reversed(self.history.solves), key=lambda solve: solve.length)
        self._path, self._keys = path, keys or {}
        self._sealed = self.recording.privacy == "sealed"

    def coordinator(self) -> Estimates:
        """About every node."""
        return self._with_relays(self.history.names, ())

    def neighbour(self, observers: Sequence[str]) -> Estimates:
        """About the nodes linked to `observers`, from the messages that those sent and received."""
        linked = self._linked(observers)
        return self._pooled(linked, self._from_solves(linked, observers, relays=False))

    def together(self, observers: Sequence[str]) -> Estimates:
        """When the coordinator and `observers` pool all that they have.

        It is about the same nodes; or with several solves, whose totals may tell of any, about all others.
        """
        about = self._linked(observers)
        if len(self.history.solves) > 1:
            about = [name for name in self.history.names if name not in observers]
        return self._with_relays(about, observers)

    def _with_relays(self, about: Sequence[str], observers: Sequence[str]) -> Estimates:
        history = self.history
        over_time: Iterable[tuple[str, Estimate]]
        if self._sealed:
            over_time = chain(
                totals.from_sums(history, self._keys_of(observers)), totals.from_solves(history)
            )
        else:
            over_time = ((name, plausible(power_line(draws))) for name, draws in history.draws.items())
        found = self._pooled(about, chain(over_time, self._from_solves(about, observers, relays=True)))
        return with_likes(found, history.hints)

    def _from_solves(self, about: Sequence[str], observers: Sequence[str], relays: bool) -> Found:
        solves = [each for each in self.history.solves if relays or each.dialogues.keys() >= set(observers)]
        longest = sorted(range(len(solves)), key=lambda place: solves[place].length)[-MOST_SOLVES:]
        for solve in (solves[place] for place in sorted(longest)):
            for evidence in self._evidence(solve, about, observers, relays):
                found, hello = estimate(evidence, solve.objective), solve.hellos.get(evidence.node)
                if hello is not None and hello.discreet:  # it plans with blurred power figures
                    found = structs.replace(found, guessed=(*found.guessed, "static_w", "dynamic_j"))
                yield evidence.node, found

    def _evidence(
        self, solve: Recording, about: Sequence[str], observers: Sequence[str], relays: bool
    ) -> list[Evidence]:
        present = [name for name in about if name in solve.dialogues]
        if solve.privacy == "sealed":
            keys = self._keys_of([name for name in observers if name in solve.dialogues])
            return SealedView(solve, keys, relays).evidence(present)
        return coordinators_evidence(solve, present) if relays else neighbours_evidence(solve, observers)

    def _pooled(self, about: Iterable[str], found: Iterable[tuple[str, Estimate]]) -> Estimates:
        estimates = defaultdict[str, list[Estimate]](list)
        # Ciphertext read as numbers overflows and divides by zero. What comes of it is NaN: unknown.
        with np.errstate(all="ignore"):
            try:
                for name, own in found:
                    estimates[name].append(own)
            except Refused as refusal:
                raise InputError(f"{self._path} is damaged: {refusal}; record it again") from None
        return {name: pooled_estimate(estimates[name]) for name in about}

    def _linked(self, observers: Sequence[str]) -> list[str]:
        solves = self.history.solves
        present = dict.fromkeys(name for solve in solves for name in solve.dialogues)
        for name in observers:
            if name not in present:
                raise InputError(
                    f"no node {name!r} takes part in {self._path}; give an id such as {next(iter(present))!r}"
                )
        hellos = (solve.hellos[name] for solve in solves for name in observers if name in solve.hellos)
        linked = dict.fromkeys(other for hello in hellos for other in (*hello.sources, *hello.targets))
        return [name for name in linked if name in present and name not in observers]

    def _keys_of(self, observers: Sequence[str]) -> dict[str, KeyPair]:
        for name in observers:
            if name not in self._keys:
                raise InputError(
                    f"{self._path} is sealed, so the view of {name!r} needs its secret key; "
                    "give --keys with its node.key, or the file that `fogward run --keys FILE` wrote"
                )
        return {name: self._keys[name] for name in observers}
