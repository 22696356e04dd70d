"""One solve over the network: lock-step questions and answers, and who is holding them up."""

from collections.abc import Iterator, Sequence

from msgspec import structs

from coordinator.exchange.interface import Exchange
from coordinator.membership.member import Member
from coordinator.solver.options import Options
from coordinator.solver.termination import Progress, Status, Termination
from coordinator.timing import Timing
from protocol.codec import Refused
from protocol.deadlines import earliest
from protocol.messages import Ask, Plan, Post, Relay, Reply, Step

# A step's last answers may take this long after half are in, or three times what that half took,
# before the wait counts against the nodes that cause it.
GRACE_SECONDS = 0.1
FIRST_PLAN_ROUND = 2  # the first round costs only the plan that sends everything to the cloud
USEFUL_ROUND = 3  # and the second a plan from a single answer of each node


class Solve:
    """The steps of one solve among a fixed set of members.

    Lateness is judged step by step, so a node that is merely far away stays in. `absent` are those that
    have left, and that the exchange answers for. A revision starts from the states that servers are in.
    """

    questions: Sequence[Ask | Relay]
    waiting: set[int]
    _late_at: float | None  # known once half of the answers are in

    def __init__(
        self,
        epoch: int,
        number: int,
        exchange: Exchange,
        options: Options,
        timing: Timing,
        now: float,
        is_revision: bool = False,
    ) -> None:
        self.epoch, self.number, self.exchange, self.options = epoch, number, exchange, options
        self.topology = exchange.topology
        self.started = now
        self.is_revision = is_revision
        self.step = self.plans_given = 0
        self.absent: set[int] = set()
        self.history: list[Progress] = []
        self._timing = timing
        self._termination: Termination | None = None
        self._allowed_seconds = timing.patience_seconds
        self._ask(now)

    @property
    def status(self) -> Status | None:
        return self._termination.status if self._termination and not self.absent else None

    @property
    def has_plan(self) -> bool:
        return len(self.history) >= FIRST_PLAN_ROUND

    @property
    def has_useful_plan(self) -> bool:
        return len(self.history) >= USEFUL_ROUND

    @property
    def deadline(self) -> float:
        """When those that have not answered this step are overdue."""
        return earliest(self._late_at, self.asked_at + self._timing.drop_seconds) + self._timing.slow_seconds

    def includes(self, name: str) -> bool:
        return name in self.topology.position and self.topology.position[name] not in self.absent

    def awaited(self, name: str, answer: Step) -> int | None:
        """The member's position, if this is an answer that the step still waits for."""
        node = self.topology.position.get(name)
        current = answer.step == self.step and answer.solve == self.number and answer.epoch == self.epoch
        return node if current and node in self.waiting else None

    def accept(self, node: int, answer: Reply | Post, now: float) -> None:
        self.exchange.accept(node, answer)
        self.waiting.remove(node)
        if self._late_at is None and 2 * len(self.waiting) <= len(self.questions):
            self._late_at = now + max(GRACE_SECONDS, 3 * (now - self.asked_at))

    def stand_in_for(self, name: str) -> bool:
        """Go on without a member's answers. False if the solve cannot."""
        node = self.topology.position[name]
        if len(self.absent) + 1 == len(self.questions) or not self.exchange.stand_in_for(node):
            return False
        self.absent.add(node)
        self.waiting.discard(node)
        return True

    def reject_unsound(self) -> list[tuple[str, Refused]]:
        """Once everyone has answered: wait again for those whose answers cannot be used, and name them."""
        unsound = self.exchange.unsound(self.step)
        self.waiting.update(unsound)
        return [(self.topology.names[node], refusal) for node, refusal in unsound.items()]

    def complete(self, now: float) -> bool:
        """Finish the step that everyone has answered. Says whether it ended a round."""
        totals = self.exchange.complete(self.step)
        if totals is None:
            return False
        if self._termination is None:
            nodes, revision = len(self.questions), self.number if self.is_revision else None
            self._termination = Termination(
                nodes, self.exchange.total_demand, self.options, revision, self.topology.is_even
            )
        self.exchange.follow(self._termination.review(totals, now - self.started))
        progress = self._termination.history[-1]
        # Totals that lack a member's part certify nothing.
        self.history.append(structs.replace(progress, bound_ms=0.0) if self.absent else progress)
        return True

    def overruns(self, now: float) -> bool:
        """True when the solve first outlasts `patience_seconds`, and then each time its age has doubled."""
        if now < self.started + self._allowed_seconds:
            return False
        self._allowed_seconds = 2 * (now - self.started)
        return True

    def give_plans(self) -> Iterator[tuple[Member, Plan]]:
        """Each member's part of the best plan so far."""
        self.plans_given += 1
        return zip(self.topology.members, self.exchange.plans(self.number), strict=True)

    def advance(self, now: float) -> None:
        self.step += 1
        self._ask(now)

    def overdue(self, now: float) -> list[str]:
        return [self.topology.names[node] for node in sorted(self.waiting)] if now >= self.deadline else []

    def _ask(self, now: float) -> None:
        self.questions = self.exchange.questions(self.epoch, self.number, self.step)
        self.waiting = set(range(len(self.questions))) - self.absent
        self.asked_at, self._late_at = now, None
