"""The coordinator's state machine: a message and the time in; effects and the next deadline out.

`Members` knows who is here, the `Scheduler` runs the solves, the `Journal` has each plan stored, and
the `Rollout` then brings it into force.
"""

import dataclasses
from collections.abc import Mapping

from coordinator.control.effects import Effect, Event, Published
from coordinator.control.inheritance import Inheritance
from coordinator.control.journal import Journal
from coordinator.control.members import Members
from coordinator.control.rollout import Rollout
from coordinator.control.scheduler import Scheduler
from coordinator.control.summing import Summing
from coordinator.control.target import Target
from coordinator.exchange.solve import Solve
from coordinator.membership.member import Member
from coordinator.solver.options import Options
from coordinator.store.state import State, succeeding
from coordinator.timing import Timing
from protocol.codec import Refused, decode_from_node
from protocol.deadlines import earliest, is_due
from protocol.messages import CLOCK_MARGIN, Heartbeat, Hello, Part, Plan, Step

NEWS_SECONDS = 0.01  # acknowledgements that come together open their gates together


class CoordinatorMachine:
    """One coordinator's term of office, for one service.

    Call `tick` at `deadline`, and carry out `drain` in order after every call. When a State among the
    effects has been stored, call `stored`; until then leases go on, and new plans wait.

    `epoch` must be greater than any before, and already stored. A leader among standbys is given
    `overlap_seconds`: how long one may go on after it last knew that it led. With `wait_for_all` this
    is a single run, which stores nothing, and solves once every enrolled node has joined.
    """

    def __init__(
        self,
        options: Options,
        timing: Timing,
        epoch: int,
        stored: State | None,
        now: float,
        wait_for_all: bool = False,
        overlap_seconds: float = 0.0,
    ) -> None:
        self.epoch = epoch
        self.published: Published | None = None
        self.target: Target | None = None  # which `Services` follows, for all services as one
        self._effects: list[Effect] = []
        emit, first = self._effects.append, stored or succeeding(None, epoch)
        self.inherited, self._began = first, (now, wait_for_all, overlap_seconds)
        self._inheritance = Inheritance(first, timing.lease_seconds, overlap_seconds, now)
        self._journal = Journal(epoch, first, self._inheritance, None if wait_for_all else emit)
        self.rollout = Rollout(first.version, self._inheritance)
        self.members = Members(epoch, self.rollout, options, timing, emit, self._note_change)
        self.scheduler = Scheduler(self.members, emit, self._propose, wait_for_all)
        self.scheduler.expect({name for name, _ in first.holders}, now + timing.drop_seconds / 2)
        is_summed = options.privacy == "sealed" and not wait_for_all
        self.summing = Summing(self.members, emit, now) if is_summed else None
        self._recipients: list[Member] = []  # of the proposal that is being stored
        self._beat_at = now
        self._news_at: float | None = None
        self._silence_at: float | None = None
        self._term_ends: float | None = None

    @property
    def deadline(self) -> float:
        return earliest(self._beat_at, self.scheduler.deadline, self._news_at, self._silence_at)

    @property
    def solve(self) -> Solve | None:
        return self.scheduler.solve

    def sibling(self, stored: State, now: float) -> "CoordinatorMachine":
        """A machine for another service, as it would be had it begun this term with this one."""
        members = self.members
        other = CoordinatorMachine(members.options, members.wanted_timing, self.epoch, stored, *self._began)
        other._term_ends, other.members.forbids_rest = self._term_ends, members.forbids_rest
        other.summing = None  # the default service's sums are of the whole site
        other.enrol(members.enrolled, now)
        return other

    def drain(self) -> list[Effect]:
        effects = self._effects.copy()
        self._effects.clear()
        return effects

    def lead_until(self, time: float) -> None:
        """Do nothing from `time` on, as there may be a successor by then. Discard the machine after it."""
        self._term_ends = time

    def enrol(self, keys: Mapping[str, bytes], now: float) -> None:
        self.members.enrol(keys, now)
        self._schedule_news(now)

    def reconfigure(self, options: Options, timing: Timing, now: float) -> None:
        """Take new settings, and plan again if the options differ. The level of privacy must not."""
        members = self.members
        if timing != members.wanted_timing:
            lease_seconds = members.timing.lease_seconds
            self._journal.note_leases(lease_seconds, now + CLOCK_MARGIN * lease_seconds)
            members.announce(timing, now)
            self._write_journal(now)
            self._beat_at = now
        if options != members.options:
            members.options = options
            self.scheduler.replan(now)

    def stored(self, state: State, now: float) -> None:
        self._silence_at = self.members.drop_silent(now)
        self._journal.note_stored(state)
        self._publish_if_stored(now)
        self._schedule_news(now)

    def suspect(self, name: str, time: float) -> None:
        """A connection of this node has closed. If a solve may be waiting for it, try it at `time`."""
        if self.solve is not None and self.solve.includes(name):
            self.rollout.remind(name)
            self._news_at = earliest(self._news_at, time)

    def unreachable(self, name: str, route: bytes, now: float) -> None:
        """The connection that a message was for has closed."""
        member = self.members.present.get(name)
        if member is not None and member.route == route and not is_due(self._term_ends, now):
            self.members.drop(member, "its connection closed", now)
            self._schedule_news(now)

    def receive(self, name: str, route: bytes, data: bytes, now: float) -> None:
        """Take a message from the node that is enrolled as `name`, on the connection `route`."""
        members = self.members  # a round passes here once for each node, so calls are kept few
        if self._term_ends is not None and now >= self._term_ends:
            return
        if self._silence_at is not None and now >= self._silence_at:
            self._silence_at = members.drop_silent(now)
        try:
            members.admit(name, len(data), now)
            message = decode_from_node(data)
            member = members.present.get(name)
            if isinstance(message, Hello):
                self._inheritance.vet(name, message.returning)
                members.greet(name, route, message, now)
            elif member is None or member.hello.session != message.session:
                pass
            elif isinstance(message, Step):
                self.scheduler.take_answer(name, message, now)
                return
            elif isinstance(message, Heartbeat):
                members.hear(member, route, message, now)
                self._silence_at = earliest(self._silence_at, members.alive_until(member))
            elif isinstance(message, Part):
                if self.summing is not None:
                    self.summing.take(name, message, now)
            else:
                members.drop(member, None, now)
        except Refused as refusal:
            members.refuse(name, refusal, now)
        self._schedule_news(now)

    def tick(self, now: float) -> None:
        if is_due(self._term_ends, now):
            return
        if now >= earliest(self._silence_at, self._beat_at):
            self._silence_at = self.members.drop_silent(now)
        if now >= self._beat_at:
            self._beat(now)
        self.scheduler.tick(now)
        if is_due(self._news_at, now):
            self._send_news(now)
        self._schedule_news(now)

    def _beat(self, now: float) -> None:
        members, scheduler = self.members, self.scheduler
        if self._journal.is_stored and members.adopt_timing(now):
            self._silence_at = members.drop_silent(now)
        timing = members.timing
        self._beat_at = now + timing.heartbeat_seconds
        if self._inheritance.expire(now):
            self._write_journal(now)
        self.rollout.expire(now)
        for name in self.rollout.silent(since=now - timing.drop_seconds - timing.heartbeat_seconds):
            if name not in scheduler.quarantine:
                scheduler.leave_out(name, "it does not take up the plan", now)
        self.rollout.take_news()
        for member in members.present.values():
            members.grant(member, now)
        scheduler.beat(now)
        if self.summing is not None:
            self.summing.beat(scheduler.ready, scheduler.cut, now)

    def _note_change(self, name: str, gone: bool, now: float) -> None:
        self.scheduler.note_change(name, gone, now)

    def _propose(self, now: float) -> None:
        self._recipients = [member for member in self.members.present.values() if member.confirmed]
        self._write_journal(now)
        self._publish_if_stored(now)

    def _write_journal(self, now: float) -> None:
        members, rollout = self.members, self.rollout
        version = rollout.version + (self.scheduler.proposal is not None)
        holders = [*rollout.holders, *(member.process for member in self._recipients)]
        lease_seconds = max(members.timing.lease_seconds, members.wanted_timing.lease_seconds)
        self._journal.write(version, holders, lease_seconds, members.options.energy_weight or 0.0, now)

    def _publish_if_stored(self, now: float) -> None:
        proposal, present = self.scheduler.proposal, self.members.present
        if proposal is None or not self._journal.is_stored or is_due(self._term_ends, now):
            return
        recipients, self._recipients = self._recipients, []
        staying = (member for member in recipients if present.get(member.name) is member)
        self.rollout.publish({member.process: proposal.parts.get(member, Plan()) for member in staying}, now)
        self.published = plan = dataclasses.replace(proposal.summary, version=self.rollout.version, at=now)
        text = f"plan {plan.version}: {len(plan.names)} nodes, {len(plan.history)} rounds, gap {plan.gap:.3%}"
        self._effects += [plan, Event("planned", None, text)]
        self._news_at = now
        if self.solve is not None:  # its next question would take a sealed node past the plan's round
            self._send_news(now)
        self.scheduler.resume(now)

    def _send_news(self, now: float) -> None:
        self._news_at = None
        for name in self.rollout.take_news():
            if name in self.members.present:
                self.members.grant(self.members.present[name], now)

    def _schedule_news(self, now: float) -> None:
        if self._news_at is None and self.rollout.has_news:
            self._news_at = now + NEWS_SECONDS
