"""The node's state machine: a message and the time in; effects and the next deadline out."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Literal

from fognode.allowance import Allowance, hold_seconds
from fognode.profile import Profile
from fognode.routes import Routes
from fognode.solves import Solves
from fognode.standing import Standing
from fognode.trust import Distrust
from protocol.codec import Refused, decode_from_coordinator
from protocol.keys import KeyPair
from protocol.messages import FromNode, Goodbye, Heartbeat, Hello, Lease, Place, Plan, Refusal
from protocol.rounds import Objective

HELLO_SECONDS = 1.0


@dataclass(frozen=True)
class Remember:
    """Store this before sending what follows: after a restart it is the machine's `hold_seconds`."""

    hold_seconds: float


@dataclass(frozen=True)
class Notice:
    level: Literal["info", "warning", "error"]
    text: str


Effect = FromNode | Routes | Remember | Notice


class NodeMachine:
    """Call `tick` at `deadline`, and carry out `drain` in order after every call."""

    def __init__(
        self, profile: Profile, keys: KeyPair, session: int, now: float, hold_seconds: float = 0.0
    ) -> None:
        self.profile = profile
        self.session = session
        self.refused: Counter[str] = Counter()
        self.allowance = Allowance(now + hold_seconds)
        self.standing = Standing(profile.site, Objective())
        self._solves = Solves(keys)
        self._started, self._remembered = now, hold_seconds
        self.revision = 1
        self.available = True
        self._lease: Lease | None = None
        self._hello_at = now
        self._effects: list[Effect] = []
        self._last_notice = ""
        self.allowance.expire(now)
        self.routes = self._current_routes()
        self._effects.append(self.routes)

    @property
    def deadline(self) -> float:
        return min(self._hello_at, self.allowance.deadline)

    @property
    def silence_seconds(self) -> float:
        """After this long without a message, the connection should be made anew."""
        return 5.0 if self._lease is None else 1.25 * self._lease.drop_seconds

    def drain(self) -> list[Effect]:
        effects, self._effects = self._effects, []
        return effects

    def tick(self, now: float) -> None:
        if now >= self.allowance.deadline:
            self.allowance.expire(now)
            self._reroute()
        if now >= self._hello_at:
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
                returning=self._remembered > 0,
                mask_peers=profile.unlinked_peers,
                min_mask_peers=profile.min_mask_peers,
            )
        )

    def update(self, profile: Profile, now: float) -> None:
        """Take new values. If they differ, the coordinator learns that they changed, and plans again."""
        if profile != self.profile:
            self.profile, self.revision = profile, self.revision + 1
            self.standing = Standing(profile.site, self.standing.objective)
            self._reroute()
            self.greet(now)

    def set_available(self, available: bool, now: float) -> None:
        """While the server is not available, it gets none of this site's work and no gate to it opens."""
        if available != self.available:
            self.available = available
            self._reroute()
            self._beat(now)

    def leave(self) -> None:
        self.allowance.stand_alone()
        self._reroute()
        self._effects.append(Goodbye(session=self.session))
        self._hello_at = math.inf

    def receive(self, data: bytes, now: float) -> None:
        if now >= self.deadline:
            self.tick(now)
        try:
            message = decode_from_coordinator(data)
            if message.session != self.session:
                return
            if isinstance(message, Lease):
                self._take_lease(message, now)
            elif isinstance(message, Refusal):
                self._notify("error", f"the coordinator refuses this node: {message.reason}")
            elif self._lease is not None and message.epoch == self._lease.epoch:
                answer = self._solves.answer(message, self.profile)
                if answer is not None:
                    self._effects.append(answer)
        except Refused as refusal:
            self.refused[refusal.reason] += 1
            self._notify("error", f"refused a message: {refusal}")
            if isinstance(refusal, Distrust) and self._solves.complaint is not None:
                self._effects.append(self._solves.complaint)

    def _take_lease(self, lease: Lease, now: float) -> None:
        last, allowance = self._lease, self.allowance
        # An older epoch is heard only once the newer has been silent so long that nothing of it is left.
        stale = last is not None and (lease.epoch, lease.serial) <= (last.epoch, last.serial)
        if last is not None and stale and (lease.epoch == last.epoch or not allowance.forgotten):
            return
        if last is None or lease.epoch != last.epoch:
            allowance.acknowledged = 0
            self._notify("info", f"in contact with the coordinator, epoch {lease.epoch}")
        self._lease = lease
        if hold_seconds(lease) > self._remembered:
            self._remembered = hold_seconds(lease)
            self._effects.append(Remember(self._remembered))
        if lease.objective != self.standing.objective:
            self.standing = Standing(self.profile.site, lease.objective)
        if lease.plan is not None and lease.version != allowance.acknowledged:
            self._adopt(lease, lease.plan)
        allowance.renew(lease, min(self._started + lease.echo, now), now)
        self._reroute()
        if lease.revision == self.revision:
            self._hello_at = now + lease.drop_seconds / 2
        self._beat(now)

    def _adopt(self, lease: Lease, plan: Plan) -> None:
        if plan.sealed is not None:
            share = self._solves.sealed_share(lease.epoch, *plan.sealed)
            if share is not None:
                self.allowance.adopt(lease.version, plan, share)
        elif plan.share is not None and self.profile.privacy == "sealed":
            raise Refused("privacy", "this node is set to sealed privacy and was sent an open plan")
        else:
            self.allowance.adopt(lease.version, plan, plan.share)

    def _beat(self, now: float) -> None:
        if self._lease is not None:
            self._effects.append(
                Heartbeat(
                    session=self.session,
                    epoch=self._lease.epoch,
                    stamp=now - self._started,
                    echo=self._lease.stamp,
                    version=self.allowance.acknowledged,
                    fits=self.allowance.inflow <= self._cap,
                    price_hint=self.standing.price_hint if self.profile.privacy == "standard" else None,
                )
            )

    @property
    def _cap(self) -> float:
        return self.standing.cap if self.available else 0.0

    def _current_routes(self) -> Routes:
        profile, alone = self.profile, (self.standing.load, self.standing.price)
        return self.allowance.routes(profile.site.arrival_rate, self._cap, alone, frozenset(profile.targets))

    def _reroute(self) -> None:
        routes = self._current_routes()
        if routes != self.routes:
            if routes.mode != self.routes.mode:
                planned = routes.mode == "planned"
                self._notify(
                    "info" if planned else "warning", "following the plan" if planned else "standing alone"
                )
            self.routes = routes
            self._effects.append(routes)

    def _notify(self, level: Literal["info", "warning", "error"], text: str) -> None:
        if text != self._last_notice:
            self._last_notice = text
            self._effects.append(Notice(level, text))
