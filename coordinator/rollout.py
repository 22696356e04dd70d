"""The coordinator's half of the safety rule: when the gates to each server may open.

A server is *settled* once it has acknowledged the plan, and so has every process that might still be
sending to it under an earlier one, unless that process's lease has run out. Only then may flows to
it rise. The rule uses no flow, so it serves both levels of privacy.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from coordinator.membership import Process
from protocol.messages import Gate, Plan


@dataclass(eq=False)
class _Holder:
    """A process that has been sent a plan."""

    plan: Plan | None = None  # its part of the current one; None once it is dropped
    acknowledged: bool = False
    fits: bool = False
    reach: set[str] = field(default_factory=set)  # the servers that it may be sending to
    lease_ends: float = -math.inf


@dataclass(frozen=True)
class Terms:
    """What a lease tells one process about the plan."""

    version: int = 0
    plan: Plan | None = None
    gates: bytes = b""
    settled: bool = False


class Rollout:
    """`inherited` are processes that may hold a plan from before a restart, until `inherited_until`."""

    def __init__(self, version: int, inherited: Iterable[Process], inherited_until: float) -> None:
        self.version = version
        self.published_at = -math.inf
        self._holders: dict[Process, _Holder] = {}
        self._servers: dict[str, _Holder] = {}  # those in the current plan and still here
        self._sources: dict[str, list[str]] = {}
        self._blockers: dict[str, set[Process]] = {}
        self._inherited, self._inherited_until = set(inherited), inherited_until
        self._news: set[str] = set()

    @property
    def holders(self) -> list[Process]:
        """Every process that may be following some plan. This must be on disk before a plan is sent."""
        return sorted(self._holders.keys() | self._inherited)

    @property
    def in_force(self) -> bool:
        """Whether every gate of the current plan is open."""
        return all(self._gate(name) == Gate.OPEN for name in self._servers)

    def includes(self, process: Process) -> bool:
        """Whether the current plan was made for this process, and it has not been dropped since."""
        return process in self._holders and self._holders[process].plan is not None

    def publish(self, plans: Mapping[Process, Plan], now: float) -> None:
        self.version += 1
        self.published_at = now
        self._servers, self._sources, self._blockers = {}, defaultdict(list), defaultdict(set)
        for process, holder in self._holders.items():
            holder.plan, holder.acknowledged = None, False
            for server in holder.reach:
                self._blockers[server].add(process)
        for process, plan in plans.items():
            holder = self._servers[process[0]] = self._holders.setdefault(process, _Holder())
            holder.plan = plan
            holder.reach.update(plan.targets)
            for server in plan.targets:
                self._sources[server].append(process[0])
        self._news.update(self._servers)

    def terms(self, process: Process, lease_ends: float) -> Terms:
        """The terms of a lease that is being granted, and that will have run out by `lease_ends`."""
        holder = self._holders.get(process)
        if holder is None or holder.plan is None:
            return Terms()
        if holder.plan.targets:
            holder.lease_ends = max(holder.lease_ends, lease_ends)
        gates = bytes(map(self._gate, holder.plan.targets))
        return Terms(
            self.version, None if holder.acknowledged else holder.plan, gates, self._settled(process[0])
        )

    def acknowledge(self, process: Process, version: int, fits: bool) -> None:
        holder = self._holders.get(process)
        if holder is None or holder.plan is None or version != self.version:
            return
        if not holder.acknowledged:
            self._release(process)
            holder.reach = set(holder.plan.targets)
        elif fits == holder.fits:
            return
        holder.acknowledged, holder.fits = True, fits
        self._announce(process[0])

    def silent(self) -> list[str]:
        """The nodes that have not acknowledged the current plan."""
        return [name for name, holder in self._servers.items() if not holder.acknowledged]

    def drop(self, process: Process, stopped: bool) -> None:
        """Close the gates to a node. Unless it has `stopped`, it may send until its lease ends."""
        holder = self._holders.get(process)
        if holder is not None and holder.plan is not None:
            holder.plan = None
            del self._servers[process[0]]
            self._news.update(self._sources.get(process[0], ()))
        if stopped:
            self._release(process)
            self._holders.pop(process, None)

    def distrust_until(self, time: float) -> None:
        """Settle nothing before `time`, since processes that were never recorded may hold a plan."""
        self._inherited.add(("", 0))
        self._inherited_until = max(self._inherited_until, time)

    def expire(self, now: float) -> None:
        if self._inherited and now >= self._inherited_until:
            self._inherited.clear()
            self._news.update(self._servers)
        for process, holder in list(self._holders.items()):
            if now < holder.lease_ends or (holder.acknowledged and holder.plan is not None):
                continue
            self._unblock(process)
            if holder.plan is None:
                del self._holders[process]

    def take_news(self) -> list[str]:
        """The nodes whose terms have changed since this was last called."""
        news, self._news = sorted(self._news), set()
        return news

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def _release(self, process: Process) -> None:
        """The process sends no more than the current plan allows."""
        if process in self._inherited:
            self._inherited.remove(process)
            if not self._inherited:
                self._news.update(self._servers)
        self._unblock(process)

    def _unblock(self, process: Process) -> None:
        for server in self._holders[process].reach if process in self._holders else ():
            if process in self._blockers.get(server, ()):
                self._blockers[server].remove(process)
                self._announce(server)

    def _announce(self, server: str) -> None:
        if self._settled(server):
            self._news.update((server, *self._sources.get(server, ())))

    def _settled(self, server: str) -> bool:
        holder = self._servers.get(server)
        return (
            holder is not None and holder.acknowledged and not (self._inherited or self._blockers.get(server))
        )

    def _gate(self, server: str) -> Gate:
        if server not in self._servers:
            return Gate.CLOSED
        return Gate.OPEN if self._settled(server) and self._servers[server].fits else Gate.HOLD
