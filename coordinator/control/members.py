"""Joining, staying and leaving: the part of the coordinator that runs whether or not it is solving."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from msgspec import structs

from coordinator.control.effects import Effect, Event, Send
from coordinator.control.rollout import Rollout
from coordinator.membership.member import Member, TokenBucket
from coordinator.solver.options import Options
from coordinator.timing import Timing
from protocol.codec import Refused
from protocol.messages import (
    CLOCK_MARGIN,
    Ask,
    EnergyHints,
    Heartbeat,
    Hello,
    Lease,
    Poll,
    Refusal,
    Relay,
    Rest,
    SleepTerms,
)

REPEAT_SECONDS = 30.0  # between reports of the same fault; every one is still counted


class Members:
    """The nodes that may join and those that are here, with the leases that keep them so.

    `on_change` is told the name of each node that joins, changes or goes, and whether it went.
    """

    def __init__(
        self,
        epoch: int,
        rollout: Rollout,
        options: Options,
        timing: Timing,
        emit: Callable[[Effect], None],
        on_change: Callable[[str, bool, float], None],
    ) -> None:
        self.epoch, self.options, self.timing = epoch, options, timing
        self.wanted_timing = timing  # which differs from `timing` while a change is being announced
        self._announced_at = self._stale_before = 0.0
        self._longest_lease = timing.lease_seconds
        self.forbids_rest = False
        self.summed_hints: EnergyHints | None = None  # of a sealed network's usual server
        self.enrolled: Mapping[str, bytes] = {}
        self.present: dict[str, Member] = {}
        self.refused: Counter[tuple[str, str]] = Counter()  # by node and reason
        self._rollout, self._emit, self._on_change = rollout, emit, on_change
        self._buckets: dict[str, TokenBucket] = {}
        self._reported: dict[tuple[str, str], float] = {}
        self._serial = 0

    def enrol(self, keys: Mapping[str, bytes], now: float) -> None:
        """Replace the list of nodes that may join, and drop those that it no longer has."""
        self.enrolled = keys
        for member in list(self.present.values()):
            if keys.get(member.name) != member.key:
                self.drop(member, "its key was revoked or replaced", now)
        self._buckets = {name: self._buckets.get(name) or TokenBucket(now) for name in keys}

    def announce(self, timing: Timing, now: float) -> None:
        """Begin a change of timing. Servers must promise to keep room for longer before leases grow.

        Until `adopt_timing`, leases ask for a promise that covers both the old timing and the new.
        """
        old = self.timing
        self.wanted_timing, self._announced_at = timing, now
        self.timing = structs.replace(
            timing,
            heartbeat_seconds=min(old.heartbeat_seconds, timing.heartbeat_seconds),
            drop_seconds=old.drop_seconds,
            lease_seconds=min(old.lease_seconds, timing.lease_seconds),
        )

    def adopt_timing(self, now: float) -> bool:
        """End a change of timing, once a member that has not echoed its announcement has been dropped."""
        if self.timing == self.wanted_timing or now < self._announced_at + self.timing.drop_seconds:
            return False
        self.timing, self._stale_before = self.wanted_timing, self._announced_at
        self._longest_lease = max(self._longest_lease, self.timing.lease_seconds)
        return True

    def alive_until(self, member: Member) -> float:
        return member.heard_at + self.timing.drop_seconds

    def admit(self, name: str, size: int, now: float) -> None:
        if not self._buckets[name].spend(now, size):
            raise Refused("too_frequent", "it sends far more messages than it is asked for")

    def refuse(self, name: str, refusal: Refused, now: float) -> None:
        fault = name, refusal.reason
        self.refused[fault] += 1
        if now >= self._reported.get(fault, now):
            self._reported[fault] = now + REPEAT_SECONDS
            self._emit(Event("refused", name, f"refused a message: {refusal}"))

    def send_each(self, messages: Iterable[tuple[Member, Lease | Ask | Relay | Poll]]) -> None:
        """Send messages that call for an answer, which the rate limit then allows."""
        for member, message in messages:
            name = member.hello.name
            self._buckets[name].earn()
            self._emit(Send(name, member.route, message))

    def greet(self, name: str, route: bytes, hello: Hello, now: float) -> None:
        try:
            self._vet(name, hello, now)
        except Refused as refusal:
            self._emit(Send(name, route, Refusal(session=hello.session, reason=str(refusal))))
            raise
        member = self.present.get(name)
        if member is None or (member.session != hello.session and not member.confirmed):
            member = Member(hello, self.enrolled[name], route, hello.stamp, now, now)
            self.present[name] = member
        elif member.session != hello.session:
            self.grant(member, now)  # if that process has died, this send fails and makes way at once
            return
        elif hello.stamp >= member.stamp:
            member.route, member.stamp = route, hello.stamp
        if hello.revision > member.hello.revision:
            member.hello = hello
            if member.confirmed:
                self._on_change(name, False, now)
        self.grant(member, now)

    def hear(self, member: Member, route: bytes, beat: Heartbeat, now: float) -> None:
        if (
            beat.epoch != self.epoch
            or beat.stamp < member.stamp
            or not self._stale_before <= beat.echo <= now
        ):
            return
        if not member.confirmed and beat.echo + self.timing.drop_seconds <= now:
            return
        member.route, member.stamp = route, beat.stamp
        member.price_hint = beat.price_hint or member.price_hint
        member.report, member.hints = beat.report, beat.hints
        # Counted from the lease that it echoes, which the node is known to have: its promises outlast this.
        member.heard_at = max(member.heard_at, beat.echo) if member.confirmed else beat.echo
        self._rollout.note_earlier_hold(member.name, beat.earlier_hold, now)
        self._rollout.acknowledge(member.process, beat.version, beat.fits, beat.waking)
        if not member.confirmed:
            member.confirmed = True
            self._emit(Event("joined", member.name, "joined"))
            self._on_change(member.name, False, now)

    def grant(self, member: Member, now: float) -> None:
        timing, wanted = self.timing, self.wanted_timing
        unused = member.confirmed and now >= member.joined_at + CLOCK_MARGIN * self._longest_lease
        terms = self._rollout.terms(member.process, now + CLOCK_MARGIN * timing.lease_seconds, unused)
        announced = wanted.drop_seconds + (wanted.lease_seconds - timing.lease_seconds)
        is_weighed = self.options.energy_weight or self.forbids_rest
        self._serial += 1
        lease = Lease(
            session=member.session,
            epoch=self.epoch,
            serial=self._serial,
            stamp=now,
            echo=member.stamp,
            revision=member.hello.revision,
            seconds=timing.lease_seconds,
            drop_seconds=max(timing.drop_seconds, announced),
            objective=self.options.objective,
            version=terms.version,
            plan=terms.plan,
            gates=terms.gates,
            settled=terms.settled,
            sleep=SleepTerms(self._rest(member), self._longest_wake(member)) if is_weighed else None,
        )
        self.send_each([(member, lease)])

    def _rest(self, member: Member) -> Rest:
        """In a swap of two servers, the one must be up before the other goes."""
        if self.forbids_rest:
            return Rest.FORBIDDEN
        if not (member.hints and member.hints.wake_seconds) and self.options.privacy == "standard":
            return Rest.ALLOWED
        unready = self._rollout.unready
        if unready:
            users = (
                self.present[name] for name in (member.name, *member.hello.sources) if name in self.present
            )
            if any(user.name in unready or not unready.isdisjoint(user.hello.targets) for user in users):
                self._rollout.cover(member.name)
                return Rest.NOT_YET
        return Rest.ALLOWED

    def _longest_wake(self, member: Member) -> float:
        if self.summed_hints is not None:
            return self.summed_hints.wake_seconds
        servers = (self.present.get(name) for name in member.hello.targets)
        return max((each.hints.wake_seconds for each in servers if each and each.hints), default=0.0)

    def drop_silent(self, now: float) -> float | None:
        """Drop the nodes whose time is up, and give the time at which the next one's may be."""
        for member in [member for member in self.present.values() if self.alive_until(member) <= now]:
            self.drop(member, f"silent for {self.timing.drop_seconds:g} s", now)
        return min(map(self.alive_until, self.present.values()), default=None)

    def drop(self, member: Member, why: str | None, now: float) -> None:
        """Remove a member. `why` is None for a node that said goodbye."""
        del self.present[member.name]
        self._rollout.drop(member.process, stopped=why is None)
        if member.confirmed:
            self._emit(
                Event("left", member.name, "left")
                if why is None
                else Event("lost", member.name, f"lost: {why}")
            )
            self._on_change(member.name, True, now)

    def _vet(self, name: str, hello: Hello, now: float) -> None:
        if hello.name != name:
            raise Refused(
                "impostor", f"this key is enrolled as {name!r}, not as {hello.name!r}; correct the id"
            )
        if hello.privacy != self.options.privacy:
            raise Refused(
                "privacy",
                f"the node is set to {hello.privacy} privacy and the coordinator to {self.options.privacy}; "
                "give both the same",
            )
        if hello.privacy == "standard" and hello.demand is None:
            raise Refused("malformed", "a hello at the standard level must state the demand")
        if len({own.name for own in hello.classes}) < len(hello.classes):
            raise Refused("malformed", "two classes have the same name")
        member = self.present.get(name)
        if member is None or member.session == hello.session:
            return
        if member.rival is None or member.rival[0] != hello.session:
            member.rival = hello.session, now
        elif member.confirmed and now > member.rival[1] + self.timing.drop_seconds:
            raise Refused(
                "duplicate", f"two live daemons use the key of {name!r}; stop one, or give it its own key"
            )
