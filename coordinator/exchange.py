"""What a solve needs from a level of privacy: the messages of each step, and the totals they give."""

from typing import Protocol

from coordinator.membership import Topology
from coordinator.plan import NodePlan
from protocol.messages import Ask, Plan, Post, Relay, Reply
from protocol.rounds import Directive, Totals


class Exchange(Protocol):
    topology: Topology
    total_demand: float  # known by the time of the first totals

    def questions(self, epoch: int, solve: int, step: int) -> list[Ask] | list[Relay]:
        """A message for each member."""

    def accept(self, node: int, answer: Reply | Post) -> None:
        """Take one member's answer, or raise Refused."""

    def complete(self, step: int) -> Totals | None:
        """Every member has answered. Gives the totals if that ends a round."""

    def follow(self, directive: Directive) -> None: ...

    def plans(self, solve: int) -> list[Plan]:
        """What to tell each member once the solve has stopped."""

    def flows(self) -> dict[str, NodePlan]:
        """The best plan, as far as the coordinator may know it."""
