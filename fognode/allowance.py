"""The node's half of the safety rule: what it may send, and what it must keep free for others.

As a source it lowers a flow at once and raises one only through an open gate. As a server it keeps
room for the most that neighbours may still be sending, and serves its own demand from what is left.
docs/protocol.md has the argument.
"""

import math

from fognode.routes import Routes
from protocol.messages import CLOCK_MARGIN, Gate, Lease, Plan, Share


class Allowance:
    """A restarted node has forgotten what it promised, so it keeps its whole cap free until `hold_until`."""

    def __init__(self, hold_until: float) -> None:
        self.version = 0
        self.acknowledged = 0  # `version`, unless that came from another epoch
        self.share: Share | None = None
        self.reserved = math.inf
        self._targets: tuple[str, ...] = ()
        self._sending: dict[str, float] = {}
        self._leased = False
        self._lease_ends = -math.inf
        self._reserved_until = hold_until
        self._in_contact = True

    @property
    def deadline(self) -> float:
        lease_ends = self._lease_ends if self._leased else math.inf
        return min(lease_ends, self._reserved_until if self._in_contact else math.inf)

    @property
    def inflow(self) -> float:
        return sum(self.share.inflow.values()) if self.share else 0.0

    @property
    def planned_load(self) -> float:
        """What the plan gives this site's server, whether or not it is able to take it."""
        return self.share.local + self.inflow if self.share else 0.0

    @property
    def forgotten(self) -> bool:
        """Whether every promise to or by this node has run out."""
        return not self._in_contact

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
        self._in_contact = True
        self._reserved_until = max(self._reserved_until, now + hold_seconds(lease))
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
        self._leased, self._lease_ends = True, asked_at + lease.seconds
        self.expire(now)

    def expire(self, now: float) -> None:
        if now >= self._lease_ends:
            self.stand_alone()
        if now >= self._reserved_until:
            self.version = self.acknowledged = 0
            self.share, self.reserved, self._in_contact = None, 0.0, False

    def stand_alone(self) -> None:
        self._leased, self._sending = False, {}

    def routes(
        self, demand: float, cap: float, alone: tuple[float, float], targets: frozenset[str]
    ) -> Routes:
        """`alone` is the stand-alone load and price. Demand beyond what was planned goes to the cloud."""
        share = self.share if self._leased else None
        if share is None:
            (wanted, price), forward = alone, {}
        else:
            part = demand / share.demand if demand < share.demand else 1.0
            wanted, price = part * share.local, share.price
            forward = {
                name: part * rate for name, rate in self._sending.items() if rate > 0 and name in targets
            }
        local = max(0.0, min(wanted, cap - self.reserved))
        cloud = demand - local - sum(forward.values())
        return Routes(
            mode="planned" if share else "stand_alone",
            version=self.version if share else 0,
            arrival_rate=demand,
            local=local,
            forward=forward,
            cloud=cloud if cloud > 1e-12 * demand else 0.0,
            inflow=share.inflow if share else {},
            price_ms=1000 * price,
        )


def hold_seconds(lease: Lease) -> float:
    """How long after this lease a neighbour may still be allowed to send here."""
    return CLOCK_MARGIN * (lease.drop_seconds + lease.seconds)
