"""Gathering a run on the wire, where each service has its own solve, into one history and one plan."""

from collections.abc import Callable

from coordinator.solver.combined import combined_round, combined_status
from coordinator.solver.plan import flows_of_share
from coordinator.solver.termination import Progress
from fogward.planning.problem import Plans, Problem
from fogward.planning.result import Outcome
from protocol.messages import Share


class Gathering:
    """What a run has given so far. `on_round` hears of a round once every service is past it."""

    def __init__(self, problem: Problem, on_round: Callable[[Progress], None]) -> None:
        self._problem, self._on_round = problem, on_round
        self._histories: dict[str, list[Progress]] = {each.service.name: [] for each in problem.networks}
        self._outcomes: dict[str, Outcome] = {}
        self._history: list[Progress] = []
        self.shares: dict[str, dict[str, Share]] = {name: {} for name in problem.names}  # by site and service
        self._missing = len(self.shares) * len(self._histories)

    @property
    def solved(self) -> bool:
        return len(self._outcomes) == len(self._histories)

    @property
    def complete(self) -> bool:
        """Whether every node has its part of every plan."""
        return self.solved and not self._missing

    @property
    def served(self) -> set[str]:
        """The sites that have all their parts."""
        return {name for name, own in self.shares.items() if len(own) == len(self._histories)}

    def add_round(self, progress: Progress) -> None:
        self._histories[progress.service].append(progress)
        self._catch_up()

    def add_outcome(self, service: str, outcome: Outcome) -> None:
        self._outcomes[service] = outcome
        self._catch_up()

    def add_share(self, site: str, service: str, share: Share) -> None:
        self._missing -= service not in self.shares[site]
        self.shares[site][service] = share

    def outcome(self) -> Outcome:
        outcomes = self._outcomes.values()
        seconds = max(outcome.solve_seconds for outcome in outcomes)
        return Outcome(combined_status(outcome.status for outcome in outcomes), self._history, seconds)

    def plans(self) -> Plans:
        shares = ((site, *each) for site, own in self.shares.items() for each in own.items())
        return self._problem.per_link([flow for each in shares for flow in flows_of_share(*each)])

    def _catch_up(self) -> None:
        histories = list(self._histories.values())
        running = [len(history) for name, history in self._histories.items() if name not in self._outcomes]
        demands = [network.total_demand for network in self._problem.networks]
        while len(self._history) < min(running, default=max(map(len, histories))):
            self._history.append(combined_round(len(self._history) + 1, histories, demands))
            self._on_round(self._history[-1])
