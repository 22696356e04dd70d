"""The coordinator's state machine: a message and the time in; effects and the next deadline out.

It decides when to solve and with whom. The roster keeps the members, a `Solve` runs the rounds, and
the rollout brings each plan into force.
"""

import math
from collections.abc import Mapping

from coordinator.bench import LONGEST_TERM, Bench
from coordinator.effects import Effect, Event, Published
from coordinator.exchange import Exchange
from coordinator.mask_peers import mask_peers
from coordinator.membership import Member, Topology
from coordinator.open_exchange import OpenExchange
from coordinator.options import Options
from coordinator.rollout import Rollout
from coordinator.roster import Roster
from coordinator.sealed_exchange import SealedExchange
from coordinator.solve import Solve
from coordinator.state import STATE_FORMAT, State
from coordinator.supervisor import Status
from coordinator.timing import Timing
from protocol.codec import Refused, decode_from_node
from protocol.messages import CLOCK_MARGIN, Complaint, Goodbye, Heartbeat, Hello, Plan, Post, Reply

NEWS_SECONDS = 0.01  # acknowledgements that come together open their gates together
LONGEST_GATHER = 8  # times gather_seconds, however many changes keep coming


class CoordinatorMachine:
    """Call `tick` at `deadline`, and carry out `drain` in order after every call.

    `epoch` must be greater than any before. With `wait_for_all`, nothing is solved until every
    enrolled node has joined.
    """

    def __init__(
        self,
        options: Options,
        timing: Timing,
        epoch: int,
        stored: State | None,
        now: float,
        wait_for_all: bool = False,
    ) -> None:
        self.epoch = epoch
        self.solve: Solve | None = None
        self.published: Published | None = None
        self._effects: list[Effect] = []
        self._longest_lease = max(timing.lease_seconds, stored.lease_seconds if stored else 0.0)
        self._old_leases_end = now + CLOCK_MARGIN * self._longest_lease
        self._wait_for_all = wait_for_all
        vetted = stored.vetted if stored else []
        self._vetted = None if vetted is None else set(vetted)
        self.rollout = Rollout(
            stored.version if stored else 0, stored.members if stored else (), self._old_leases_end
        )
        self.roster = Roster(epoch, self.rollout, options, timing, self._effects.append, self._note_change)
        self._expected = {name for name, _ in stored.members} if stored else set()
        self._expected_until = now + timing.drop_seconds / 2
        self._solves = 0
        self._earlier: Exchange | None = None
        self.bench = Bench()
        self.exposed: set[str] = set()  # left out of sealed solves, for want of mask peers
        self._cut: dict[frozenset[str], float] = {}
        self._changed_at = self._plan_at = self._news_at = self._silence_at = math.inf
        self._beat_at = now
        self._save(now)

    @property
    def deadline(self) -> float:
        planning = self._plan_at if self.solve is None else self.solve.deadline
        return min(planning, self._beat_at, self._news_at, self._silence_at)

    @property
    def replanning(self) -> bool:
        """Whether there are changes that no solve has yet taken up."""
        return self._plan_at < math.inf

    def drain(self) -> list[Effect]:
        effects = self._effects.copy()
        self._effects.clear()
        return effects

    def enrol(self, keys: Mapping[str, bytes], now: float) -> None:
        self.roster.enrol(keys, now)
        self._schedule_news(now)

    def reconfigure(self, options: Options, timing: Timing, now: float) -> None:
        """Take new settings, and plan again if the options differ. The level of privacy must not."""
        if timing.lease_seconds > self._longest_lease:
            self._longest_lease = timing.lease_seconds
            self._save(now)
        self._old_leases_end = max(
            self._old_leases_end, now + CLOCK_MARGIN * self.roster.timing.lease_seconds
        )
        changed = options != self.roster.options
        self.roster.options, self.roster.timing = options, timing
        if changed:
            self._replan(now)

    def unreachable(self, name: str, route: bytes, now: float) -> None:
        """The connection that a message was for has closed."""
        member = self.roster.members.get(name)
        if member is not None and member.route == route:
            self.roster.drop(member, "its connection closed", now)
            self._schedule_news(now)

    def receive(self, name: str, route: bytes, data: bytes, now: float) -> None:
        """Take a message from the node that is enrolled as `name`, on the connection `route`."""
        roster = self.roster
        if now >= self._silence_at:
            self._silence_at = roster.drop_silent(now)
        try:
            roster.admit(name, len(data), now)
            message = decode_from_node(data)
            member = roster.members.get(name)
            if isinstance(message, Hello):
                self._check_past(name, message, now)
                roster.greet(name, route, message, now)
            elif member is None or member.session != message.session:
                return
            elif isinstance(message, Heartbeat):
                roster.hear(member, route, message, now)
                self._silence_at = min(self._silence_at, member.alive_until)
            elif isinstance(message, Goodbye):
                roster.drop(member, None, now)
            elif self.solve is not None and self.solve.awaits(name, message):
                self._take_answer(self.solve, name, message, now)
        except Refused as refusal:
            roster.refuse(name, refusal, now)
        finally:
            self._schedule_news(now)

    def tick(self, now: float) -> None:
        if now >= min(self._silence_at, self._beat_at):
            self._silence_at = self.roster.drop_silent(now)
        if self.solve is not None and now >= self.solve.deadline:
            for name in self.solve.overdue(now):
                self._bench(name, "it holds up the solve", now)
        if now >= self._beat_at:
            self._beat(now)
        if self.solve is None and now >= self._plan_at:
            self._start(now)
        if now >= self._news_at:
            self._news_at = math.inf
            for name in self.rollout.take_news():
                if name in self.roster.members:
                    self.roster.grant(self.roster.members[name], now)
        self._schedule_news(now)

    def _check_past(self, name: str, hello: Hello, now: float) -> None:
        """After a start with no state file, a node that met an earlier coordinator shows that it was lost."""
        if self._vetted is not None and name not in self._vetted and now < self._old_leases_end:
            self._vetted.add(name)
            if hello.returning:
                self.rollout.distrust_until(self._old_leases_end)

    def _beat(self, now: float) -> None:
        roster, timing = self.roster, self.roster.timing
        self._beat_at = now + timing.heartbeat_seconds
        self.rollout.expire(now)
        self.rollout.take_news()
        if now >= self.rollout.published_at + timing.drop_seconds + timing.heartbeat_seconds:
            for name in self.rollout.silent():
                if name not in self.bench:
                    self._bench(name, "it does not take up the plan", now)
        for member in roster.members.values():
            roster.grant(member, now)
        if any(name in roster.members for name in self.bench.release(now)):
            self._replan(now)
        for pair in [pair for pair, until in self._cut.items() if until <= now]:
            del self._cut[pair]
            self._replan(now)
        if self.solve is not None and now >= self.solve.asked_at + timing.heartbeat_seconds / 2:
            self._ask(self.solve)

    def _note_change(self, name: str, gone: bool, now: float) -> None:
        self._expected.discard(name)
        self._replan(now)
        if gone:
            self.bench.note_departure(name)
            if self._abandon_solve_with(name, now) and self.bench.note_spoiled_solve(name):
                self._bench(name, "it keeps leaving in the middle of a solve", now)

    def _abandon_solve_with(self, name: str, now: float) -> bool:
        self._replan(now)
        if self.solve is None or name not in self.solve.topology.position:
            return False
        self.solve = None
        return True

    def _replan(self, now: float) -> None:
        gather = self.roster.timing.gather_seconds
        self._changed_at = min(self._changed_at, now)
        self._plan_at = min(now + gather, self._changed_at + LONGEST_GATHER * gather)
        if self._expected:  # after a restart, most of the old members are about to come back
            self._plan_at = max(self._plan_at, self._expected_until)

    def _bench(self, name: str, why: str, now: float) -> None:
        if self._abandon_solve_with(name, now):
            self.bench.note_spoiled_solve(name)
        term = self.bench.add(name, self.roster.timing.bench_seconds, now)
        self._effects.append(Event("slow", name, f"left out for {term:g} s: {why}"))

    def _start(self, now: float) -> None:
        roster, options = self.roster, self.roster.options
        self._changed_at = self._plan_at = math.inf
        self._expected.clear()
        if self._wait_for_all and len(roster.members) < len(roster.enrolled):
            return
        present = (roster.members.get(name) for name in roster.enrolled)
        ready = [
            member for member in present if member and member.confirmed and member.name not in self.bench
        ]
        if self._wait_for_all and len(ready) < len(roster.enrolled):
            return
        sealed = options.privacy == "sealed"
        if sealed:
            peers = mask_peers(ready, self._cut)
            self._note_exposed({member.name for member in ready} - peers.keys())
            ready = [member for member in ready if member.name in peers]
        if not ready:
            self._publish({}, Published(self.rollout.version + 1, "optimal", [], {}, 0.0, [], 0.0, now), now)
            return
        topology = Topology(ready, self._cut)
        self._earlier = (
            SealedExchange(topology, options, peers)
            if sealed
            else OpenExchange(topology, options, self._earlier)
        )
        self._solves += 1
        self.solve = Solve(self.epoch, self._solves, self._earlier, options, roster.timing, now)
        self._ask(self.solve)

    def _note_exposed(self, names: set[str]) -> None:
        why = "left out: too few of the nodes whose keys it pins are here to hide its figures among"
        self._effects += [Event("distrust", name, why) for name in sorted(names - self.exposed)]
        self.exposed = names

    def _ask(self, solve: Solve) -> None:
        for node in solve.waiting:
            member = solve.topology.members[node]
            self.roster.send(member.name, member.route, solve.questions[node])

    def _take_answer(self, solve: Solve, name: str, answer: Reply | Post | Complaint, now: float) -> None:
        if isinstance(answer, Complaint):
            self._take_complaint(solve, name, answer, now)
            return
        solve.accept(name, answer, now)
        if solve.waiting:
            return
        try:
            ended_round = solve.complete(now)
        except Refused as refusal:
            self._effects.append(Event("distrust", None, f"gave up a solve: {refusal}"))
            self.solve, self._plan_at = None, now + self.roster.timing.patience_seconds
            return
        if ended_round:
            self._effects.append(solve.history[-1])
            overdue = not self._wait_for_all and solve.overruns(now)
            hurried = self.replanning and now >= solve.started + self.roster.timing.patience_seconds
            if solve.status is not None or hurried:
                self.solve = None
                self.bench.clear(solve.topology.names)
            if self.solve is None or overdue:  # a long solve gives its best so far, and goes on
                self._publish_best(solve, solve.status or "time_limit", now)
            if self.solve is None:
                return
        solve.advance(now)
        self._ask(solve)

    def _take_complaint(self, solve: Solve, name: str, complaint: Complaint, now: float) -> None:
        """Go on without the links in dispute. A node with no such link to name is left out itself."""
        hello = self.roster.members[name].hello
        linked = {*hello.sources, *hello.targets, *hello.mask_peers} & solve.topology.position.keys()
        pairs = {frozenset((name, other)) for other in complaint.about if other in linked} - self._cut.keys()
        if not pairs:
            self._bench(name, "it refuses the set-up of the solve; see its log", now)
            return
        self._cut.update(dict.fromkeys(pairs, now + LONGEST_TERM * self.roster.timing.bench_seconds))
        others = ", ".join(sorted(repr(other) for pair in pairs for other in pair - {name})[:10])
        self._effects.append(
            Event("distrust", name, f"cannot open boxes from {others}; check its pinned keys")
        )
        self._abandon_solve_with(name, now)

    def _publish_best(self, solve: Solve, status: Status, now: float) -> None:
        exchange, names = solve.exchange, solve.topology.names
        published = Published(
            version=self.rollout.version + 1,
            status=status,
            names=names,
            flows=exchange.flows(),
            total_demand=exchange.total_demand,
            history=list(solve.history),
            solve_seconds=now - solve.started,
            at=now,
        )
        self._publish(
            dict(zip(solve.topology.members, exchange.plans(solve.number), strict=True)), published, now
        )

    def _publish(self, plans: Mapping[Member, Plan], published: Published, now: float) -> None:
        members = self.roster.members.values()
        self.rollout.publish({m.process: plans.get(m, Plan()) for m in members if m.confirmed}, now)
        self._save(now)
        self.published = published
        text = f"plan {published.version}: {len(plans)} nodes, {len(published.history)} rounds"
        text += f", gap {published.gap:.3%}"
        self._effects += [published, Event("planned", None, text)]
        self._news_at = now

    def _save(self, now: float) -> None:
        if now >= self._old_leases_end:
            self._longest_lease, self._vetted = self.roster.timing.lease_seconds, None
        rollout = self.rollout
        self._effects.append(
            State(
                format=STATE_FORMAT,
                epoch=self.epoch,
                version=rollout.version,
                lease_seconds=self._longest_lease,
                members=rollout.holders,
                vetted=None if self._vetted is None else sorted(self._vetted),
            )
        )

    def _schedule_news(self, now: float) -> None:
        if self.rollout.has_news:
            self._news_at = min(self._news_at, now + NEWS_SECONDS)
