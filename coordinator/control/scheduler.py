"""When to solve, with whom, and when a solve's best plan is worth publishing."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

from coordinator.control.effects import Effect, Event, Published
from coordinator.control.members import Members
from coordinator.exchange.interface import Exchange
from coordinator.exchange.mask_peers import mask_peers
from coordinator.exchange.sealed import SealedExchange, why_not_coupled
from coordinator.exchange.solve import Solve
from coordinator.exchange.standard import StandardExchange
from coordinator.membership.member import Member, Topology
from coordinator.membership.quarantine import LONGEST_TERM, Quarantine
from protocol.codec import Refused
from protocol.deadlines import earliest, is_due
from protocol.messages import Complaint, Plan, Post, Reply
from protocol.sums import FEWEST_PEERS

LONGEST_GATHER = 8  # times gather_seconds: how long a change waits, however many more keep coming
CUT_SHORT_GATHER = 4  # the same, before a solve that a departure ends is published as it is
REGROUP_SECONDS = 0.02  # before a solve goes on without a member, since others may be leaving with it
REST_SHARE = 3.0  # times a revision's length, before the next. Demand never stops, and nodes have other work
EARLY_GAP = 0.02  # a slow solve publishes on the way once it is this close


@dataclass(frozen=True)
class Proposal:
    """A plan that is ready to be published. A member with no part in it stands alone.

    `summary` gets its version when it is published.
    """

    parts: dict[Member, Plan]
    summary: Published


class Scheduler:
    """The sequence of solves. Each starts from the prices of the last, so a change loses no progress.

    `propose` is called when there is a `proposal`, and nothing more is asked until `resume`. With
    `wait_for_all`, nothing is solved until every enrolled node has joined, and only the end is proposed.
    """

    def __init__(
        self,
        members: Members,
        emit: Callable[[Effect], None],
        propose: Callable[[float], None],
        wait_for_all: bool,
    ) -> None:
        self.solve: Solve | None = None
        self.proposal: Proposal | None = None
        self.quarantine = Quarantine()
        self.exposed: set[str] = set()  # left out of sealed solves, for want of mask peers
        self._members, self._emit, self._propose, self._wait_for_all = members, emit, propose, wait_for_all
        self._solves, self._has_warned = 0, False
        self._uncoupled: str | None = None  # why the last sealed solve was not coupled, though asked to be
        self._earlier: Exchange | None = None
        self.cut: dict[frozenset[str], float] = {}  # links in dispute, and until when
        self._expected: set[str] = set()
        self._expected_until = 0.0
        self._solve_at: float | None = None
        self._rests_until = -math.inf
        self._changed_at: float | None = None  # the oldest change that no solve has taken up
        self._unplanned_since: float | None = None  # the oldest that no plan has

    @property
    def deadline(self) -> float | None:
        if self.proposal is not None:
            return None
        if self.solve is not None:
            return self.solve.deadline
        return None if self._solve_at is None else max(self._solve_at, self._rests_until)

    @property
    def replanning(self) -> bool:
        """Whether there are changes that no solve has yet taken up."""
        return self._solve_at is not None

    @property
    def ready(self) -> list[Member]:
        present = (self._members.present.get(name) for name in self._members.enrolled)
        return [each for each in present if each and each.confirmed and each.name not in self.quarantine]

    def expect(self, names: Collection[str], until: float) -> None:
        """Wait for these nodes before the first solve: after a restart most are about to come back."""
        self._expected, self._expected_until = set(names), until

    def replan(self, now: float) -> None:
        gather = self._members.timing.gather_seconds
        self._changed_at = earliest(self._changed_at, now)
        self._unplanned_since = earliest(self._unplanned_since, now)
        self._solve_at = min(now + gather, self._changed_at + LONGEST_GATHER * gather)
        if self._expected:
            self._solve_at = max(self._solve_at, self._expected_until)

    def note_change(self, name: str, gone: bool, now: float) -> None:
        self._expected.discard(name)
        if not gone:
            self.replan(now)
            return
        self.quarantine.note_departure(name)
        self._rests_until = now
        if self._go_on_without(name, now) and self.quarantine.note_spoiled_solve(name):
            self.leave_out(name, "it keeps leaving in the middle of a solve", now)

    def leave_out(self, name: str, why: str, now: float) -> None:
        term = self.quarantine.add(name, self._members.timing.bench_seconds, now)
        self._emit(Event("slow", name, f"left out for {term:g} s: {why}"))
        if self._go_on_without(name, now):
            self.quarantine.note_spoiled_solve(name)

    def tick(self, now: float) -> None:
        if self.solve is not None and is_due(self.deadline, now):
            for name in self.solve.overdue(now):
                self.leave_out(name, "it holds up the solve", now)
        if self.solve is None and is_due(self.deadline, now):
            self._start(now)

    def beat(self, now: float) -> None:
        """Let back in what was left out, and repeat the questions that have no answer."""
        if any(name in self._members.present for name in self.quarantine.release(now)):
            self.replan(now)
        for pair in [pair for pair, until in self.cut.items() if until <= now]:
            del self.cut[pair]
            self.replan(now)
        if self.solve is not None and now >= self.solve.asked_at + self._members.timing.heartbeat_seconds / 2:
            self._ask(self.solve)

    def resume(self, now: float) -> None:
        self.proposal = None
        if self.solve is not None:
            self._advance(self.solve, now)

    def take_answer(self, name: str, answer: Reply | Post | Complaint, now: float) -> None:
        solve = self.solve
        if solve is None or (node := solve.awaited(name, answer)) is None:
            return
        if isinstance(answer, Complaint):
            self._take_complaint(solve, name, answer, now)
            return
        solve.accept(node, answer, now)
        if not solve.waiting:
            self._complete_step(solve, now)

    def _start(self, now: float) -> None:
        members, options = self._members, self._members.options
        self._changed_at = self._solve_at = None
        self._expected.clear()
        if self._wait_for_all and len(members.present) < len(members.enrolled):
            return
        ready = self.ready
        if self._wait_for_all and len(ready) < len(members.enrolled):
            return
        sealed = options.privacy == "sealed"
        if sealed:
            peers = mask_peers(ready, self.cut)
            self._note_exposed({member.name for member in ready} - peers.keys())
            ready = [member for member in ready if member.name in peers]
            self._note_lax(ready)
        if not ready:
            self._offer(Proposal({}, Published(0, "optimal", [], {}, 0.0, [], 0.0, now)), now)
            return
        topology = Topology(ready, self.cut)
        self._earlier = (
            SealedExchange(topology, options, peers, self._may_couple(ready))
            if sealed
            else StandardExchange(topology, options, self._earlier)
        )
        self._solves += 1
        hints = [members.summed_hints, *(member.hints for member in ready)]
        is_revision = bool(options.energy_weight) and any(own and own.wake_seconds for own in hints)
        self.solve = Solve(
            members.epoch, self._solves, self._earlier, options, members.timing, now, is_revision
        )
        self._ask(self.solve)

    def _may_couple(self, ready: Collection[Member]) -> bool:
        if self._members.options.metric != "coupled":
            return False
        earlier, self._uncoupled = self._uncoupled, why_not_coupled(ready)
        if self._uncoupled not in (None, earlier):
            self._emit(Event("distrust", None, f"planning with the diagonal metric: {self._uncoupled}"))
        return self._uncoupled is None

    def _note_lax(self, ready: Collection[Member]) -> None:
        lax = [member.name for member in ready if member.hello.min_mask_peers < FEWEST_PEERS]
        if lax and not (self._has_warned or self._wait_for_all):
            text = f"{len(lax):,} of the nodes, such as {lax[0]!r}, would answer a solve too small to hide in"
            self._emit(Event("lax", None, f"{text}; their owners should set min_mask_peers = {FEWEST_PEERS}"))
            self._has_warned = True

    def _note_exposed(self, names: set[str]) -> None:
        why = "left out: too few of the nodes whose keys it pins are here to hide its figures among"
        for name in sorted(names - self.exposed):
            self._emit(Event("distrust", name, why))
        self.exposed = names

    def _ask(self, solve: Solve) -> None:
        members, questions = solve.topology.members, solve.questions
        self._members.send_each((members[node], questions[node]) for node in solve.waiting)

    def _advance(self, solve: Solve, now: float) -> None:
        solve.advance(now)
        self._ask(solve)

    def _complete_step(self, solve: Solve, now: float) -> None:
        for name, refusal in solve.reject_unsound():
            self._members.refuse(name, refusal, now)
        if solve.waiting:
            return
        try:
            ended_round = solve.complete(now)
        except Refused as refusal:
            self._emit(Event("distrust", None, f"gave up a solve: {refusal}"))
            self.solve, self._solve_at = None, now + self._members.timing.patience_seconds
            return
        if ended_round:
            self._emit(solve.history[-1])
            self._review(solve, now)
        else:
            self._advance(solve, now)

    def _review(self, solve: Solve, now: float) -> None:
        """After a round: stop, publish the best so far and go on, or just go on."""
        hurried = self.replanning and now >= solve.started + self._members.timing.patience_seconds
        if solve.absent and solve.has_useful_plan:
            self._cut_short(solve, now)
        elif solve.absent:
            self._advance(solve, now)
        elif solve.status is not None or (hurried and solve.has_plan):
            self.solve = None
            if solve.is_revision or self._members.forbids_rest:
                rest = min(REST_SHARE * (now - solve.started), self._members.timing.patience_seconds)
                self._rests_until = now + rest
            self.quarantine.clear(solve.topology.names)
            self._offer_best(solve, now)
        elif solve.has_plan and not self._wait_for_all and (solve.overruns(now) or self._is_good(solve, now)):
            self._offer_best(solve, now)
        else:
            self._advance(solve, now)

    def _is_good(self, solve: Solve, now: float) -> bool:
        """Whether a solve that a distant node or sheer size slows down has a first plan worth having."""
        close = solve.history[-1].gap <= EARLY_GAP
        return close and not solve.plans_given and self._has_waited(LONGEST_GATHER, now)

    def _has_waited(self, gathers: int, now: float) -> bool:
        return is_due(self._unplanned_since, now - gathers * self._members.timing.gather_seconds)

    def _go_on_without(self, name: str, now: float) -> bool:
        """Plan without a node. Says whether it was in the running solve.

        A solve with no plan to show yet is first run on until it has one, or steady churn would starve it.
        """
        self.replan(now)
        solve = self.solve
        if solve is None or not solve.includes(name):
            return False
        if solve.has_useful_plan or self.proposal is not None or not solve.stand_in_for(name):
            self._cut_short(solve, now)
        elif not solve.waiting:
            self._complete_step(solve, now)
        return True

    def _cut_short(self, solve: Solve, now: float) -> None:
        """Hand over to a solve among those now present. If a plan is overdue, publish this one's best."""
        self.solve, self._solve_at = None, now + REGROUP_SECONDS
        overdue = not self._wait_for_all and self._has_waited(CUT_SHORT_GATHER, now)
        if overdue and solve.has_plan and self.proposal is None:
            self._offer_best(solve, now)

    def _take_complaint(self, solve: Solve, name: str, complaint: Complaint, now: float) -> None:
        """Go on without the links in dispute. A node with no such link to name is left out itself."""
        hello = self._members.present[name].hello
        if hello.revision != solve.topology.revisions[solve.topology.position[name]]:
            self.solve = None  # its links or peers changed as the solve began
            self.replan(now)
            if self.quarantine.note_spoiled_solve(name):
                self.leave_out(name, "its links keep changing as solves begin", now)
            return
        linked = {*hello.sources, *hello.targets, *hello.mask_peers} & solve.topology.position.keys()
        pairs = {frozenset((name, other)) for other in complaint.about if other in linked} - self.cut.keys()
        if not pairs:
            self.leave_out(name, "it refuses the set-up of the solve; see its log", now)
            return
        self.cut.update(dict.fromkeys(pairs, now + LONGEST_TERM * self._members.timing.bench_seconds))
        others = ", ".join(sorted(repr(other) for pair in pairs for other in pair - {name})[:10])
        self._emit(Event("distrust", name, f"cannot open boxes from {others}; check its pinned keys"))
        self.solve = None
        self.replan(now)

    def _offer_best(self, solve: Solve, now: float) -> None:
        exchange = solve.exchange
        summary = Published(
            version=0,
            status=solve.status or "time_limit",
            names=solve.topology.names,
            flows=exchange.flows(),
            total_demand=exchange.total_demand,
            history=list(solve.history),
            solve_seconds=now - solve.started,
            at=now,
            class_flows=exchange.class_flows(),
        )
        parts = {member: plan for member, plan in solve.give_plans() if member.name not in self.quarantine}
        self._offer(Proposal(parts, summary), now)

    def _offer(self, proposal: Proposal, now: float) -> None:
        self._unplanned_since = now if self.replanning or self.solve is not None else None
        self.proposal = proposal
        self._propose(now)
