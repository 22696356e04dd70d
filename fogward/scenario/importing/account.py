"""What an import read, merged, dropped and assumed."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Account:
    """Sentences for a person under their headings, and the same in `figures` for a program."""

    entries: list[tuple[str, str]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    figures: dict[str, Any] = field(default_factory=dict)
    dropped: dict[str, int] = field(default_factory=dict)

    def note(self, heading: str, sentence: str, **figures: Any) -> None:
        self.entries.append((heading, sentence))
        self.figures |= figures

    def drop(self, cause: str, count: int, sentence: str) -> None:
        if count:
            self.dropped[cause] = count
            self.note("Dropped", sentence)

    def by_heading(self) -> dict[str, list[str]]:
        order = ("Read", "Merged", "Dropped", "Assumed", "Made")
        return {heading: [text for under, text in self.entries if under == heading] for heading in order}

    def as_json(self) -> dict[str, Any]:
        notes = {heading.lower(): sentences for heading, sentences in self.by_heading().items()}
        return {**self.figures, "dropped": self.dropped, "notes": notes, "warnings": self.warnings}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
