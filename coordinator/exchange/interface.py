"""What a solve needs from a level of privacy: the messages of each step, and the totals they give."""

from typing import Protocol

from coordinator.membership.member import Topology
from coordinator.solver.plan import Flow, NodePlan
from protocol.codec import Refused
from protocol.messages import Ask, Plan, Post, Relay, Reply
from protocol.solver.rounds import Directive, Totals


class Exchange(Protocol):
    """The messages of one solve, at one level of privacy."""

    topology: Topology
    total_demand: float  # known by the time of the first totals

    def questions(self, epoch: int, solve: int, step: int) -> list[Ask] | list[Relay]:
        """A message for each member."""

    def accept(self, node: int, answer: Reply | Post) -> None:
        """Take one member's answer, or raise Refused."""

    def unsound(self, step: int) -> dict[int, Refused]:
        """Every member has answered. Gives those whose numbers no node can have, and why."""

    def stand_in_for(self, node: int) -> bool:
        """Answer for a member from now on, as a site with no server would. False if that cannot be done."""

    def complete(self, step: int) -> Totals | None:
        """Every answer is sound. Gives the totals if that ends a round."""

    def follow(self, directive: Directive) -> None: ...

    def plans(self, solve: int) -> list[Plan]:
        """What to tell each member once the solve has stopped."""

    def flows(self) -> dict[str, NodePlan]:
        """The best plan, as far as the coordinator may know it."""

    def class_flows(self) -> list[Flow]:
        """The same for each class, or nothing if no member names one."""
