"""What the coordinator's state machine asks of its shell, and what it reports."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from msgspec import Struct

from coordinator.solver.plan import Flow, NodePlan
from coordinator.solver.termination import Progress, Status
from coordinator.store.state import State
from protocol.messages import FromCoordinator
from protocol.names import DEFAULT
from protocol.sums import Summed


class Send(Struct, frozen=True, gc=False):
    """A message for the node `name`, on the connection `route`."""

    name: str
    route: bytes
    message: FromCoordinator
    service: str = DEFAULT


class Event(Struct, frozen=True):
    """Something that an operator wants in the log."""

    kind: Literal["joined", "left", "lost", "slow", "refused", "distrust", "lax", "planned", "target"]
    node: str | None
    text: str
    service: str = DEFAULT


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
    class_flows: Sequence[Flow] = ()  # in place of `flows`, where some site names its classes
    service: str = DEFAULT

    @property
    def gap(self) -> float:
        return self.history[-1].gap if self.history else 0.0


# A State is to be stored, in place of any that is still waiting. Progress comes after each round.
Effect = Send | State | Event | Progress | Published | Summed
