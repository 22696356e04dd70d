"""The node's half of the safety rule: what it may send, and what it must keep free for others.

As a source it lowers a flow at once and raises one only through an open gate. As a server it keeps
room for the most that neighbours may still be sending, and serves its own demand from what is left.
docs/protocol.md has the argument.
"""

import math
from enum import Enum, auto

from fognode.control.routes import ClassRoutes, Routes
from fognode.model.demand import Demand
from fognode.model.profile import Profile
from fognode.model.standalone import Standalone
from protocol.messages import CLOCK_MARGIN, ClassShare, Gate, Lease, Plan, Share

_UNPLANNED = ClassShare(0.0, 0.0, {})  # a class that was added after the plan was made


class Phase(Enum):
    LEASED = auto()  # it may follow its share of the plan
    RESERVING = auto()  # it has no lease, but neighbours may still have one that lets them send here
    FREE = auto()  # every promise to or by this node has run out


class Reservation:
    """A node's share of the plan, the flows that it may send, and the room that it keeps for neighbours.

    A restarted node has forgotten what it promised, so it keeps its whole cap free until `hold_until`.
    """

    def __init__(self, hold_until: float) -> None:
        self.version = 0
        self.acknowledged = 0  # `version`, unless that came from another epoch
        self.share: Share | None = None
        self.reserved = math.inf
        self._targets: tuple[str, ...] = ()
        self._sending: dict[str, float] = {}
        self.phase = Phase.RESERVING
        self._lease_ends = self.reserved_until = hold_until

    @property
    def deadline(self) -> float | None:
        """When the present phase ends."""
        if self.phase is Phase.FREE:
            return None
        return self._lease_ends if self.phase is Phase.LEASED else self.reserved_until

    @property
    def inflow(self) -> float:
        return sum(self.share.inflow.values()) if self.share else 0.0

    @property
    def planned_load(self) -> float:
        """What the plan gives this site's server, whether or not it is able to take it."""
        return self.share.local + self.inflow if self.share else 0.0

    def adopt(self, version: int, plan: Plan, share: Share | None) -> None:
        self.version = self.acknowledged = version
        self.share, self._targets = share, plan.targets
        planned = share.forward if share else {}
        self._sending = {
            name: min(rate, planned[name]) for name, rate in self._sending.items() if name in planned
        }
        self.reserved = max(self.reserved, self.inflow)

    def renew(self, lease: Lease, asked_at: float, now: float) -> None:
        """Take a lease that answers what this node sent at `asked_at`."""
        if self.phase is Phase.FREE:
            self.phase = Phase.RESERVING
        self.reserved_until = max(self.reserved_until, now + hold_seconds(lease))
        if not lease.version and lease.settled:  # no plan has this node in it, and none can reach it
            self.stand_alone()
            self.share, self.reserved = None, 0.0
        if not lease.version or lease.version != self.acknowledged or len(lease.gates) != len(self._targets):
            return
        planned = self.share.forward if self.share else {}
        self._sending = {
            name: planned[name] if gate == Gate.OPEN else self._sending.get(name, 0.0)
            for name, gate in zip(self._targets, lease.gates, strict=True)
            if name in planned and gate in (Gate.OPEN, Gate.HOLD)
        }
        if lease.settled:
            self.reserved = self.inflow
        self.phase, self._lease_ends = Phase.LEASED, asked_at + lease.seconds
        self.expire(now)

    def expire(self, now: float) -> None:
        if now >= self._lease_ends:
            self.stand_alone()
        if now >= self.reserved_until:
            self.version = self.acknowledged = 0
            self.share, self.reserved, self.phase = None, 0.0, Phase.FREE

    def stand_alone(self) -> None:
        if self.phase is Phase.LEASED:
            self.phase, self._sending = Phase.RESERVING, {}

    def routes(self, profile: Profile, cap: float, alone: Standalone) -> Routes:
        """Where the site's demand goes now. What was not planned goes to the cloud, or is refused."""
        share = self.share if self.phase is Phase.LEASED else None
        rows, targets = share.by_class if share else {}, frozenset(profile.targets)
        everyone = Demand(arrival_rate=profile.site.arrival_rate, cloud=profile.has_cloud)
        demands = {own.name: own for own in profile.demands or [everyone]}
        classes: dict[str, ClassRoutes] = {}
        room, forward = cap - self.reserved, dict[str, float]()
        for name, wanted in alone.loads.items():
            own, sent = demands[name], {}
            demand = own.arrival_rate
            if share is not None:
                row = rows.get(name, _UNPLANNED)
                part = demand / row.demand if demand < row.demand else 1.0
                wanted = part * row.local
                sent = {
                    to: part * rate * min(row.forward[to] / share.forward[to], 1)
                    for to, rate in self._sending.items()
                    if rate > 0 and to in targets and to in row.forward and profile.allows(own, to)
                }
            local = max(0.0, min(wanted, room))
            room -= local
            forward |= {to: min(forward.get(to, 0.0) + rate, self._sending[to]) for to, rate in sent.items()}
            rest = demand - local - sum(sent.values())
            rest = rest if rest > 1e-12 * demand else 0.0
            classes[name] = ClassRoutes(
                arrival_rate=demand,
                local=local,
                forward=sent,
                cloud=rest * own.cloud,
                refused=rest * (not own.cloud),
            )
        return Routes(
            mode="planned" if share else "stand_alone",
            version=self.version if share else 0,
            arrival_rate=profile.site.arrival_rate,
            local=sum(own.local for own in classes.values()),
            forward=forward,
            cloud=sum(own.cloud for own in classes.values()),
            inflow=share.inflow if share else {},
            price_ms=1000 * (share.price if share else alone.price),
            refused=sum(own.refused for own in classes.values()),
            classes=classes if profile.demands else {},
        )


def hold_seconds(lease: Lease) -> float:
    """How long after this lease a neighbour may still be allowed to send here."""
    return CLOCK_MARGIN * (lease.drop_seconds + lease.seconds)
