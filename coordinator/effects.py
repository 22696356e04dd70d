"""What the coordinator's state machine asks of its shell, and what it reports."""

from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

from coordinator.plan import NodePlan
from coordinator.state import State
from coordinator.supervisor import Progress, Status
from protocol.messages import FromCoordinator


class Send(Struct, frozen=True):
    name: str
    route: bytes
    message: FromCoordinator


class Event(Struct, frozen=True):
    """Something that an operator wants in the log."""

    kind: Literal["joined", "left", "lost", "slow", "refused", "distrust", "planned"]
    node: str | None
    text: str


@dataclass(frozen=True, eq=False)
class Published:
    """A finished solve. `flows` is empty in sealed mode."""

    version: int
    status: Status
    names: list[str]
    flows: dict[str, NodePlan]
    total_demand: float
    history: list[Progress]
    solve_seconds: float
    at: float

    @property
    def gap(self) -> float:
        return self.history[-1].gap if self.history else 0.0


# A State must be on disk before anything that follows it is sent. Progress comes after each round.
Effect = Send | State | Event | Progress | Published
