"""What became of the requests of a course with deadlines, and the table that shows it."""

from statistics import fmean
from typing import NamedTuple

from benchmarks.race.courses import CLASS_HEADER
from fogward.experiments.demo.users import Reply

_LEGEND = """\
Each cell: % in time / answered late / refused, and the % of errors if there were any.
In brackets is the % in time of the class with the tight deadline, and of that with the loose one.
A rival has one setting for all requests. Refusal: the mean ms that Fogward took to refuse.
Lead: the points in time by which Fogward leads the best rival, or trails it.
Late: the mean ms by which requests left late, at worst. It grows on a busy machine.
"""


class Shares(NamedTuple):
    """Of all the measured requests. A deadline runs from when its request was due to leave."""

    in_time: float
    answered_late: float
    refused: float
    errors: float
    in_time_by_class: list[float]
    refusal_ms: float | None
    late_ms: float  # by which requests left on average

    @classmethod
    def of(cls, replies: list[Reply], deadlines: dict[str, int]) -> "Shares":
        classes: dict[str, list[bool]] = {name: [] for name in deadlines}
        for reply in replies:
            name = (reply.call.headers or {})[CLASS_HEADER]
            classes[name].append(reply.served_by is not None and 1000 * reply.seconds <= deadlines[name])
        in_time = sum(map(sum, classes.values()))
        answered = sum(reply.served_by is not None for reply in replies)
        refusals = [1000 * reply.seconds for reply in replies if reply.refused]
        return cls(
            in_time / len(replies),
            (answered - in_time) / len(replies),
            len(refusals) / len(replies),
            (len(replies) - answered - len(refusals)) / len(replies),
            [fmean(each) for each in classes.values()],
            fmean(refusals) if refusals else None,
            1000 * fmean(reply.late for reply in replies),
        )


def heading(names: list[str]) -> str:
    columns = ["Course", "Load", *names, "Refusal", "Lead", "Late"]
    return f"{_LEGEND}\n| {' | '.join(columns)} |\n{'| --- ' * len(columns)}|"


def lead(shares: list[Shares]) -> float:
    """In points. Fogward's shares come first."""
    ours, *rivals = shares
    return 100 * (ours.in_time - max(rival.in_time for rival in rivals))


def row(kind: str, load: float, shares: list[Shares]) -> str:
    refusal = "none" if shares[0].refusal_ms is None else f"{shares[0].refusal_ms:.0f}"
    cells, late_ms = " | ".join(map(_cell, shares)), max(each.late_ms for each in shares)
    return f"| {kind} | {load} | {cells} | {refusal} | {lead(shares):+.1f} | {late_ms:.1f} |"


def _cell(shares: Shares) -> str:
    parts = [f"{100 * share:.1f}" for share in (shares.in_time, shares.answered_late, shares.refused)]
    if len(shares.in_time_by_class) > 1:
        parts[0] += f" ({', '.join(f'{100 * share:.1f}' for share in shares.in_time_by_class)})"
    return " / ".join(parts) + (f" / {100 * shares.errors:.2f}" if shares.errors else "")
