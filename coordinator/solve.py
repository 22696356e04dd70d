"""One solve over the network: lock-step questions and answers, and who is holding them up."""

import math
from collections.abc import Sequence

from coordinator.exchange import Exchange
from coordinator.options import Options
from coordinator.supervisor import Progress, Status, Supervisor
from coordinator.timing import Timing
from protocol.messages import Ask, Post, Relay, Reply, Step

# A step's last answers may take this long after half are in, or three times what that half took,
# before the wait is charged to the nodes that cause it.
GRACE_SECONDS = 0.1


class Solve:
    questions: Sequence[Ask | Relay]
    waiting: set[int]
    _charged_from: float

    def __init__(
        self, epoch: int, number: int, exchange: Exchange, options: Options, timing: Timing, now: float
    ) -> None:
        self.epoch, self.number, self.exchange, self.options = epoch, number, exchange, options
        self.topology = exchange.topology
        self.started = now
        self.step = 0
        self._timing = timing
        self._supervisor: Supervisor | None = None
        self._lag = [0.0] * len(self.topology.names)
        self._allowed_seconds = timing.patience_seconds
        self._ask(now)

    @property
    def history(self) -> list[Progress]:
        return self._supervisor.history if self._supervisor else []

    @property
    def status(self) -> Status | None:
        return self._supervisor.status if self._supervisor else None

    def awaits(self, name: str, answer: Step) -> bool:
        current = (answer.epoch, answer.solve, answer.step) == (self.epoch, self.number, self.step)
        return current and self.topology.position.get(name) in self.waiting

    def accept(self, name: str, answer: Reply | Post, now: float) -> None:
        node = self.topology.position[name]
        self.exchange.accept(node, answer)
        self.waiting.remove(node)
        if now > self._charged_from:
            self._lag[node] += now - self._charged_from
        elif self._charged_from == math.inf and 2 * len(self.waiting) <= len(self._lag):
            self._charged_from = now + max(GRACE_SECONDS, 3 * (now - self.asked_at))
            self.deadline = self._overdue_at(max((self._lag[node] for node in self.waiting), default=0.0))

    def complete(self, now: float) -> bool:
        """Finish the step that everyone has answered. Says whether it ended a round."""
        totals = self.exchange.complete(self.step)
        if totals is None:
            return False
        if self._supervisor is None:
            self._supervisor = Supervisor(len(self._lag), self.exchange.total_demand, self.options)
        self.exchange.follow(self._supervisor.review(totals, now - self.started))
        return True

    def overruns(self, now: float) -> bool:
        """True when the solve first outlasts `patience_seconds`, and then each time its age has doubled."""
        if now < self.started + self._allowed_seconds:
            return False
        self._allowed_seconds = 2 * (now - self.started)
        return True

    def advance(self, now: float) -> None:
        self.step += 1
        self._ask(now)

    def overdue(self, now: float) -> list[str]:
        """The nodes that have used up their allowance of waiting."""
        due = {node: self._overdue_at(self._lag[node]) for node in sorted(self.waiting)}
        self.deadline = min(due.values())
        return [self.topology.names[node] for node, time in due.items() if time <= now]

    def _overdue_at(self, lag: float) -> float:
        timing = self._timing
        silent = self.asked_at + timing.drop_seconds + timing.slow_seconds
        return min(self._charged_from + timing.slow_seconds - lag, silent)

    def _ask(self, now: float) -> None:
        self.questions = self.exchange.questions(self.epoch, self.number, self.step)
        self.waiting = set(range(len(self.questions)))
        self.asked_at, self._charged_from = now, math.inf
        self.deadline = self._overdue_at(0.0)
