"""The result of an audit, as `fogward audit --json` writes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from fogward.audit.observers import Audit, Estimates
from fogward.audit.scoring import Score, Truth
from fogward.scenario.model import Scenario
from protocol.messages import Privacy

AUDIT_FORMAT = 1


@dataclass(frozen=True)
class View:
    estimates: Estimates
    score: Score | None

    def to_dict(self) -> dict[str, Any]:
        score = msgspec.to_builtins(self.score) or {}
        return {"nodes": len(self.estimates), **score, "estimates": msgspec.to_builtins(self.estimates)}


@dataclass(frozen=True)
class Findings:
    privacy: Privacy
    messages: int
    observers: tuple[str, ...]
    views: dict[str, View]  # "coordinator", and with observers "neighbour" and "together"

    def to_dict(self) -> dict[str, Any]:
        """The coordinator's view is at the top level, and any other under its name."""
        views = {name: view.to_dict() for name, view in self.views.items()}
        about = {"format": AUDIT_FORMAT, "privacy": self.privacy, "messages": self.messages}
        return (
            about | views.pop("coordinator") | ({"observers": list(self.observers), **views} if views else {})
        )


def examine(audit: Audit, observers: Sequence[str] = (), scenario: Scenario | None = None) -> Findings:
    recording, observers = audit.recording, tuple(dict.fromkeys(observers))
    truth = None if scenario is None else Truth(scenario, recording.names, recording.objective)
    others = (
        {"neighbour": audit.neighbour(observers), "together": audit.together(observers)} if observers else {}
    )
    found = {"coordinator": audit.coordinator(), **others}
    views = {name: View(seen, truth.score(seen) if truth else None) for name, seen in found.items()}
    return Findings(recording.privacy, recording.messages, observers, views)
