"""The node's state machine: a message and the time in; effects and the next deadline out."""

from collections import Counter
from dataclasses import dataclass
from typing import Literal

from fognode.control.contribution import Contribution, Server
from fognode.control.enforcement import Enforcement, Proxy
from fognode.control.promise import Remember, StoredHold
from fognode.control.reservation import Phase, Reservation, hold_seconds
from fognode.control.routes import Routes
from fognode.model.profile import Profile
from fognode.model.standalone import Standalone
from fognode.solver.participant import Participant
from fognode.solver.sealed.trust import Distrust
from protocol.codec import Refused, decode_from_coordinator
from protocol.deadlines import earliest, is_due
from protocol.keys import KeyPair
from protocol.messages import (
    Ask,
    EnergyHints,
    FromCoordinator,
    FromNode,
    Goodbye,
    Heartbeat,
    Hello,
    Lease,
    Place,
    Plan,
    Poll,
    Refusal,
    Relay,
)
from protocol.solver.rounds import Objective
from protocol.traffic import Report

HELLO_SECONDS = 1.0


@dataclass(frozen=True)
class Notice:
    """A line for the log."""

    level: Literal["info", "warning", "error"]
    text: str


Effect = FromNode | Routes | Remember | Notice


class NodeMachine:
    """One node's side of the protocol, for one service.

    Call `tick` at `deadline`, and carry out `drain` in order after every call. With `enforced`, a plan
    is acknowledged only once `confirm` has shown that the proxy follows it.

    A node that may be restarted is given the `hold_seconds` that it last stored, or 0. It answers a
    lease that asks for a longer hold only once `remembered` says that the new one is stored.
    """

    def __init__(
        self,
        profile: Profile,
        keys: KeyPair,
        session: int,
        now: float,
        hold_seconds: float | None = None,
        enforced: bool = False,
    ) -> None:
        self.profile = profile
        self.session = session
        self.refused: Counter[str] = Counter()
        self.reservation = Reservation(now + (hold_seconds or 0.0))
        self.standalone = Standalone(profile.site, Objective(), profile.demands)
        self._participant, self._contribution = Participant(keys), Contribution(keys)
        self.of_site = [self]  # the machines of all the site's services, whose servers count in a sum
        self._started, self._hold = now, StoredHold(hold_seconds, now)
        self._earlier_promises_end = now  # of those made before this epoch
        self._unanswered: Lease | None = None  # until its hold is stored
        self.revision = 1
        self.available = True
        self.report: Report | None = None  # goes with each heartbeat; or if sealed, into the sums
        self.hints: EnergyHints | None = None  # likewise
        self.lease: Lease | None = None
        self._hello_at: float | None = now  # None once it has left
        self._enforced, self._enforcement = enforced, Enforcement(now)
        self._effects: list[Effect] = []
        self._last_notice = ""
        self.reservation.expire(now)
        self.routes = self._current_routes()
        self._issue(now)

    @property
    def deadline(self) -> float:
        return earliest(self._hello_at, self.reservation.deadline)

    @property
    def silence_seconds(self) -> float:
        """After this long without a message, the connection should be made anew."""
        return 5.0 if self.lease is None else 1.25 * self.lease.drop_seconds

    def drain(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def tick(self, now: float) -> None:
        if is_due(self.reservation.deadline, now):
            self.reservation.expire(now)
            self._reroute(now)
        if is_due(self._hello_at, now):
            self.greet(now)

    def greet(self, now: float) -> None:
        """Say hello now, as on a new connection."""
        profile, site = self.profile, self.profile.site
        self._hello_at = now + HELLO_SECONDS
        self._effects.append(
            Hello(
                session=self.session,
                name=site.id,
                revision=self.revision,
                stamp=now - self._started,
                privacy=profile.privacy,
                sources=tuple(profile.sources),
                targets=profile.targets,
                demand=site.arrival_rate if profile.privacy == "standard" else None,
                place=Place(site.lat, site.lon, site.area and site.area[:128]),
                returning=self._hold.seconds > 0,
                mask_peers=profile.unlinked_peers,
                min_mask_peers=profile.min_mask_peers,
                classes=profile.open_classes if profile.privacy == "standard" else (),
                class_count=len(profile.demands) if profile.privacy == "sealed" else None,
                coupled=profile.allows_coupled,
                discreet=profile.is_discreet if profile.privacy == "sealed" else None,
            )
        )

    def update(self, profile: Profile, now: float) -> None:
        """Take new values. If they differ, the coordinator learns that they changed, and plans again."""
        if profile != self.profile:
            self.profile, self.revision = profile, self.revision + 1
            self.standalone = Standalone(profile.site, self.standalone.objective, profile.demands)
            self._reroute(now)
            self.greet(now)

    def set_available(self, available: bool, now: float) -> None:
        """While the server is not available, it gets none of this site's work and no gate to it opens."""
        if available != self.available:
            self.available = available
            self._reroute(now)
            self._beat(now)

    def confirm(self, routes: Routes | None, now: float) -> None:
        """The proxy now follows `routes`; or with None, it is down. The coordinator hears of it at once."""
        before = self._acknowledgement()
        self._enforcement.confirm(routes, now)
        if self._acknowledgement() != before:
            self._beat(now)

    def remembered(self, hold_seconds: float, now: float) -> None:
        """What a Remember asked for has been stored."""
        self._hold.note_stored(hold_seconds)
        lease, self._unanswered = self._unanswered, None
        if lease is not None:
            self._take(lease, now)

    def leave(self, now: float) -> None:
        self.reservation.stand_alone()
        self._reroute(now)
        self._effects.append(Goodbye(session=self.session))
        self._hello_at = None

    def receive(self, data: bytes, now: float) -> None:
        try:
            message = decode_from_coordinator(data)
        except Refused as refusal:
            self._refuse(refusal)
        else:
            self._take(message, now)

    def _take(self, message: FromCoordinator, now: float) -> None:
        if now >= self.deadline:
            self.tick(now)
        if message.session != self.session:
            return
        try:
            if isinstance(message, Lease):
                self._take_lease(message, now)
            elif isinstance(message, Refusal):
                self._notify("error", f"the coordinator refuses this node: {message.reason}")
            elif (answer := self._answer(message, now)) is not None:
                self._effects.append(answer)
        except Refused as refusal:
            self._refuse(refusal)

    def _answer(self, question: Ask | Relay | Poll, now: float) -> FromNode | None:
        if self.lease is None or question.epoch != self.lease.epoch:
            return None
        if not isinstance(question, Poll):
            return self._participant.answer(question, self.profile)
        servers = [
            Server(own.hints, own.routes.mode == "planned" and not own.reservation.planned_load)
            for own in self.of_site
        ]
        return self._contribution.answer(question, self.profile, self.report, servers, now)

    def _refuse(self, refusal: Refused) -> None:
        self.refused[refusal.reason] += 1
        self._notify("error", f"refused a message: {refusal}")
        if isinstance(refusal, Distrust) and self._participant.complaint is not None:
            self._effects.append(self._participant.complaint)

    def _take_lease(self, lease: Lease, now: float) -> None:
        last, reservation = self.lease, self.reservation
        # An older epoch is heard only once the newer has been silent so long that nothing of it is left.
        stale = last is not None and (lease.epoch, lease.serial) <= (last.epoch, last.serial)
        if last is not None and stale and (lease.epoch == last.epoch or reservation.phase is not Phase.FREE):
            return
        if (remember := self._hold.ask(hold_seconds(lease), now)) is not None:
            self._effects.append(remember)
        if hold_seconds(lease) > self._hold.seconds:
            self._unanswered = lease
            return
        if last is None or lease.epoch != last.epoch:
            self._earlier_promises_end = reservation.reserved_until
            reservation.acknowledged = 0
            self._notify("info", f"in contact with the coordinator, epoch {lease.epoch}")
        self.lease = lease
        if lease.objective != self.standalone.objective:
            self.standalone = Standalone(self.profile.site, lease.objective, self.profile.demands)
        held = reservation.acknowledged
        if lease.plan is not None and lease.version != held:
            self._adopt(lease, lease.plan)
        reservation.renew(lease, min(self._started + lease.echo, now), now)
        self._reroute(now)
        if reservation.acknowledged != held:
            self._enforcement.begin_plan(self.routes)
        self._enforcement.expire(lease.seconds, now)
        if lease.revision == self.revision:
            self._hello_at = now + lease.drop_seconds / 2
        self._beat(now)

    def _adopt(self, lease: Lease, plan: Plan) -> None:
        if plan.sealed is not None:
            share = self._participant.sealed_share(lease.epoch, *plan.sealed)
            if share is not None:
                self.reservation.adopt(lease.version, plan, share)
        elif plan.share is not None and self.profile.privacy == "sealed":
            raise Refused("privacy", "this node is set to sealed privacy and was sent an open plan")
        else:
            self.reservation.adopt(lease.version, plan, plan.share)

    def _beat(self, now: float) -> None:
        if self.lease is not None:
            self._contribution.watch(self.report, now)
            version, fits = self._acknowledgement()
            self._effects.append(
                Heartbeat(
                    session=self.session,
                    epoch=self.lease.epoch,
                    stamp=now - self._started,
                    echo=self.lease.stamp,
                    version=version,
                    fits=fits,
                    earlier_hold=self._hold.seconds if now < self._earlier_promises_end else 0.0,
                    price_hint=self.standalone.price_hint if self.profile.privacy == "standard" else None,
                    report=self.report if self.profile.privacy == "standard" else None,
                    waking=self.profile.privacy == "standard" and self._is_waking,
                    hints=self.hints if self.profile.privacy == "standard" else None,
                )
            )

    def _acknowledgement(self) -> tuple[int, bool]:
        """The plan that this node is within, and whether its server can take what that plan sends it."""
        room = 0.0 if self._enforcement.proxy is Proxy.DOWN else self._cap
        version = self.reservation.acknowledged if self._enforcement.has_plan else 0
        return version, self.reservation.inflow <= room

    @property
    def _is_waking(self) -> bool:
        return not self.available and self.reservation.planned_load > 0

    @property
    def _cap(self) -> float:
        return self.standalone.cap if self.available else 0.0

    def _current_routes(self) -> Routes:
        return self.reservation.routes(self.profile, self._cap, self.standalone)

    def _reroute(self, now: float) -> None:
        routes = self._current_routes()
        if routes != self.routes:
            if routes.mode != self.routes.mode:
                planned = routes.mode == "planned"
                self._notify(
                    "info" if planned else "warning", "following the plan" if planned else "standing alone"
                )
            self.routes = routes
            self._issue(now)

    def _issue(self, now: float) -> None:
        self._effects.append(self.routes)
        self._enforcement.issue(self.routes, now)
        if not self._enforced:
            self._enforcement.confirm(self.routes, now)

    def _notify(self, level: Literal["info", "warning", "error"], text: str) -> None:
        if text != self._last_notice:
            self._last_notice = text
            self._effects.append(Notice(level, text))
