"""Recent events as a person wants them: a crowd of one kind takes one line, and so pushes out no other."""

from collections import deque
from dataclasses import dataclass, field

from msgspec import Struct, structs

from coordinator.control.effects import Event

MOST_LINES = 60
LEAST_CROWD = 4
CROWD_PAUSE_SECONDS = 60  # after which the same kind of event is news again


class Line(Struct):
    """An event. With a `count` over 1 it is the last of that many nodes' events, or of that many plans."""

    time: float
    kind: str
    node: str | None
    text: str
    count: int = 1


@dataclass
class _Run:
    last: Line
    by_node: dict[str, Line] = field(default_factory=dict)  # the latest of each, oldest first
    plans: int = 0

    def takes(self, line: Line) -> bool:
        last = self.last
        if line.kind == "planned":
            return last.kind == "planned"
        alike = last.kind == line.kind and last.node is not None and line.node is not None
        return alike and line.time - last.time < CROWD_PAUSE_SECONDS

    def lines(self) -> list[Line]:
        if 0 < len(self.by_node) < LEAST_CROWD:
            return list(self.by_node.values())
        return [structs.replace(self.last, count=max(self.plans, len(self.by_node), 1))]


class Timeline:
    def __init__(self) -> None:
        self._runs: deque[_Run] = deque(maxlen=MOST_LINES)

    def add(self, event: Event, time: float) -> None:
        line = Line(time, event.kind, event.node, event.text)
        if not (self._runs and self._runs[-1].takes(line)):
            self._runs.append(_Run(line))
        run = self._runs[-1]
        run.last = line
        run.plans += event.kind == "planned"
        if event.node is not None:
            run.by_node.pop(event.node, None)
            run.by_node[event.node] = line

    def lines(self) -> list[Line]:
        """The newest first."""
        return [line for run in reversed(self._runs) for line in reversed(run.lines())][:MOST_LINES]
