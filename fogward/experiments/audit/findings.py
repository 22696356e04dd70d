"""The result of an audit, as `fogward audit --json` writes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from fogward.experiments.audit.observers import Audit, Estimates
from fogward.experiments.audit.scoring import Score, Truth
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.messages import Privacy

AUDIT_FORMAT = 1


@dataclass(frozen=True)
class View:
    """One observer's estimates, and their score if the true scenario was given."""

    estimates: Estimates
    score: Score | None

    def to_dict(self) -> dict[str, Any]:
        score = msgspec.to_builtins(self.score) or {}
        return {"nodes": len(self.estimates), **score, "estimates": msgspec.to_builtins(self.estimates)}


@dataclass(frozen=True)
class Findings:
    """The result of an audit: a view for each observer."""

    privacy: Privacy
    messages: int
    observers: tuple[str, ...]
    views: dict[str, View]  # "coordinator", and with observers "neighbour" and "together"

    def to_dict(self) -> dict[str, Any]:
        """The coordinator's view is at the top level, and any other under its name."""
        views = {name: view.to_dict() for name, view in self.views.items()}
        about = {"format": AUDIT_FORMAT, "privacy": self.privacy, "messages": self.messages}
        document = about | views.pop("coordinator")
        if views:
            document |= {"observers": list(self.observers), **views}
        return document


def examine(audit: Audit, observers: Sequence[str] = (), scenario: Scenario | None = None) -> Findings:
    recording, observers = audit.recording, tuple(dict.fromkeys(observers))
    parts = [] if scenario is None else scenario.apart()
    own = next((part for part in parts if part.each_service()[0].name == audit.service), None)
    if parts and own is None:
        raise InputError(f"--truth has no service {audit.service!r}; give the scenario that was run")
    truth = None if own is None else Truth(own, audit.history.names, recording.objective)
    others = (
        {"neighbour": audit.neighbour(observers), "together": audit.together(observers)} if observers else {}
    )
    found = {"coordinator": audit.coordinator(), **others}
    views = {name: View(seen, truth.score(seen) if truth else None) for name, seen in found.items()}
    return Findings(recording.privacy, audit.history.messages, observers, views)
