"""The coordinator's half of the safety rule: when the gates to each server may open.

A server is *settled* once it has acknowledged the plan, and so has every process that might still be
sending to it under an earlier one, unless that process's lease has run out. Only then may flows to
it rise. The rule uses no flow, so it serves both levels of privacy.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from coordinator.control.inheritance import Inheritance
from coordinator.membership.member import Process
from protocol.messages import Gate, Plan


class _Stage(Enum):
    OFFERED = auto()  # it has not yet acknowledged its part of the current plan
    ACKNOWLEDGED = auto()
    DROPPED = auto()  # it has no part in the current plan, but may still follow an earlier one


@dataclass(eq=False)
class _Holder:
    """A process that has been sent a plan."""

    stage: _Stage
    plan: Plan
    offered_at: float  # of the oldest plan that it has yet to acknowledge
    fits: bool = False
    reach: set[str] = field(default_factory=set)  # the servers that it may be sending to
    lease_ends: float = 0.0


class Terms(NamedTuple):
    """What a lease tells one process about the plan."""

    version: int = 0
    plan: Plan | None = None
    gates: bytes = b""
    settled: bool = False


class Rollout:
    """The current plan on its way into force: who has acknowledged it, and which gates are open."""

    def __init__(self, version: int, inheritance: Inheritance) -> None:
        self.version = version
        self._holders: dict[Process, _Holder] = {}
        self._servers: dict[str, _Holder] = {}  # those in the current plan and still here
        self._sources: dict[str, list[str]] = {}
        self._blockers: dict[str, set[Process]] = {}
        self._inheritance = inheritance
        self._news: set[str] = set()
        self.unready: set[str] = set()  # the servers that have yet to say that they can take their part
        self._covering: set[str] = set()  # those that wait for some of them

    @property
    def holders(self) -> Collection[Process]:
        """Every process that may be following one of this coordinator's plans."""
        return self._holders.keys()

    @property
    def in_force(self) -> bool:
        """Whether every gate of the current plan is open."""
        return all(self._settled(name) and holder.fits for name, holder in self._servers.items())

    def includes(self, process: Process) -> bool:
        """Whether the current plan has a share for this process, and it has not been dropped since."""
        holder = self._holders.get(process)
        return holder is not None and holder.stage is not _Stage.DROPPED and holder.plan.has_share

    def publish(self, plans: Mapping[Process, Plan], now: float) -> None:
        self.version += 1
        self._servers, self._sources, self._blockers = {}, defaultdict(list), defaultdict(set)
        for process, holder in self._holders.items():
            if holder.stage is not _Stage.OFFERED:
                holder.offered_at = now
            holder.stage = _Stage.DROPPED
            for server in holder.reach:
                self._blockers[server].add(process)
        for process, plan in plans.items():
            holder = self._holders.setdefault(process, _Holder(_Stage.OFFERED, plan, now))
            holder.stage, holder.plan, self._servers[process[0]] = _Stage.OFFERED, plan, holder
            holder.reach.update(plan.targets)
            for server in plan.targets:
                self._sources[server].append(process[0])
        self._news.update(self._servers)
        self.unready = set(self._servers)

    def terms(self, process: Process, lease_ends: float, unused: bool) -> Terms:
        """The terms of a lease that is being granted, and that will have run out by `lease_ends`.

        `unused` says that every lease from before the process joined has run out. If no plan has
        reached it since, as while the store is down, it is told that it need keep no room for others.
        """
        holder, inheritance = self._holders.get(process), self._inheritance
        if holder is None or holder.stage is _Stage.DROPPED:
            return Terms(settled=unused and not inheritance.blocks(process[0]))
        if holder.plan.targets:
            holder.lease_ends = max(holder.lease_ends, lease_ends)
        plan = holder.plan if holder.stage is _Stage.OFFERED else None
        gates = bytes(map(self._gate, holder.plan.targets))
        return Terms(self.version, plan, gates, self._settled(process[0]))

    def acknowledge(self, process: Process, version: int, fits: bool, is_waking: bool = False) -> None:
        holder = self._holders.get(process)
        if holder is None or holder.stage is _Stage.DROPPED or version != self.version:
            return
        self._note_readiness(process[0], fits and not is_waking, holder.stage is _Stage.ACKNOWLEDGED)
        if holder.stage is _Stage.OFFERED:
            self._release(process)
            holder.reach = set(holder.plan.targets)
        elif fits == holder.fits:
            return
        holder.stage, holder.fits = _Stage.ACKNOWLEDGED, fits
        self._announce(process[0])

    def cover(self, name: str) -> None:
        """Have a node sent its terms again when a wake ends, or none is left `unready`."""
        self._covering.add(name)

    def _note_readiness(self, server: str, is_ready: bool, was_awaited: bool) -> None:
        if not is_ready:
            self.unready.add(server)
        elif server in self.unready:
            self.unready.remove(server)
            if was_awaited or not self.unready:
                self._news, self._covering = self._news | self._covering, set()

    def note_earlier_hold(self, server: str, seconds: float, now: float) -> None:
        if self._inheritance.weigh(server, seconds, now):
            self._announce(server)

    def silent(self, since: float) -> list[str]:
        """The nodes that have had a plan to acknowledge ever since that time, and have not."""
        waiting = (each for each in self._servers.items() if each[1].stage is _Stage.OFFERED)
        return [name for name, holder in waiting if holder.offered_at <= since]

    def drop(self, process: Process, stopped: bool) -> None:
        """Close the gates to a node. Unless it has `stopped`, it may send until its lease ends."""
        holder = self._holders.get(process)
        if holder is not None and holder.stage is not _Stage.DROPPED:
            holder.stage = _Stage.DROPPED
            del self._servers[process[0]]
            self._note_readiness(process[0], is_ready=True, was_awaited=True)
            self._news.update(self._sources.get(process[0], ()))
        if stopped:
            self._release(process)
            self._holders.pop(process, None)

    def expire(self, now: float) -> None:
        for process, holder in list(self._holders.items()):
            if now >= holder.lease_ends and holder.stage is not _Stage.ACKNOWLEDGED:
                self._unblock(process)
                if holder.stage is _Stage.DROPPED:
                    del self._holders[process]

    def remind(self, name: str) -> None:
        """Have a node sent its terms again, although they have not changed."""
        self._news.add(name)

    def take_news(self) -> list[str]:
        """The nodes whose terms have changed since this was last called."""
        news, self._news = sorted(self._news), set()
        return news

    @property
    def has_news(self) -> bool:
        return bool(self._news)

    def _release(self, process: Process) -> None:
        """The process sends no more than the current plan allows."""
        if process in self._inheritance.holders:
            self._inheritance.holders.remove(process)
            if not self._inheritance.holders:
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
        if holder is None or holder.stage is not _Stage.ACKNOWLEDGED:
            return False
        return not (self._blockers.get(server) or self._inheritance.blocks(server))

    def _gate(self, server: str) -> Gate:
        holder = self._servers.get(server)
        if holder is None or not holder.plan.has_share:  # the plan was made for one that has left since
            return Gate.CLOSED
        return Gate.OPEN if holder.fits and self._settled(server) else Gate.HOLD
