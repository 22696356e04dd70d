"""The three observers: the coordinator, some nodes, and the two together."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from fogward.experiments.audit.evidence import Evidence
from fogward.experiments.audit.methods import Estimate, estimate, with_likes
from fogward.experiments.audit.open_view import coordinators_evidence, neighbours_evidence
from fogward.experiments.audit.recording import read_recording
from fogward.experiments.audit.sealed_view import SealedView
from protocol.codec import Refused
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.names import DEFAULT

Estimates = dict[str, Estimate]


class Audit:
    """One service of a transcript, as each observer sees it. Raises InputError if the file is damaged.

    `keys` are secret keys by node, which the views of nodes need at the sealed level.
    """

    def __init__(self, path: Path, keys: Mapping[str, KeyPair] | None = None, service: str = DEFAULT) -> None:
        self.service, self.recording = service, read_recording(path, service)
        self._path, self._keys = path, keys or {}
        self._sealed = self.recording.privacy == "sealed"

    def coordinator(self) -> Estimates:
        """About every node."""
        return self._with_relays(self.recording.names, ())

    def neighbour(self, observers: Sequence[str]) -> Estimates:
        """About the nodes linked to `observers`, from the messages that those sent and received."""
        linked = self._linked(observers)
        if self._sealed:
            view = SealedView(self.recording, self._keys_of(observers), relays=False)
            return self._estimates(linked, lambda: view.evidence(linked))
        return self._estimates(linked, lambda: neighbours_evidence(self.recording, observers))

    def together(self, observers: Sequence[str]) -> Estimates:
        """About the same nodes, when the coordinator and `observers` pool all that they have."""
        return self._with_relays(self._linked(observers), observers)

    def _with_relays(self, about: Sequence[str], observers: Sequence[str]) -> Estimates:
        recording = self.recording
        present = [name for name in about if name in recording.dialogues]
        if self._sealed:
            view = SealedView(recording, self._keys_of(observers), relays=True)
            found = self._estimates(about, lambda: view.evidence(present))
        else:
            found = self._estimates(about, lambda: coordinators_evidence(recording, present))
        return with_likes(found, recording.hints)

    def _estimates(self, about: Iterable[str], gather: Callable[[], list[Evidence]]) -> Estimates:
        estimates = dict.fromkeys(about, Estimate())
        # Ciphertext read as numbers overflows and divides by zero. What comes of it is NaN: unknown.
        with np.errstate(all="ignore"):
            try:
                for evidence in gather():
                    if evidence.node in estimates:
                        estimates[evidence.node] = estimate(evidence, self.recording.objective)
            except Refused as refusal:
                raise InputError(f"{self._path} is damaged: {refusal}; record it again") from None
        return estimates

    def _linked(self, observers: Sequence[str]) -> list[str]:
        dialogues, neighbours = self.recording.dialogues, self.recording.neighbours
        for name in observers:
            if name not in dialogues:
                example = next(iter(dialogues))
                raise InputError(
                    f"no node {name!r} takes part in {self._path}; give an id such as {example!r}"
                )
        linked = dict.fromkeys(other for name in observers for other in neighbours.get(name, ()))
        return [name for name in linked if name in dialogues and name not in observers]

    def _keys_of(self, observers: Sequence[str]) -> dict[str, KeyPair]:
        for name in observers:
            if name not in self._keys:
                raise InputError(
                    f"{self._path} is sealed, so the view of {name!r} needs its secret key; "
                    "give --keys with the file that `fogward run --keys FILE` wrote"
                )
        return {name: self._keys[name] for name in observers}
