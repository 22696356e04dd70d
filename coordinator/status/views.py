"""The documents that the HTTP API serves. They hold only what the coordinator may know.

Its delay figures leave out the users' own round trips, which it never learns, and are named to say so.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Mapping
from typing import Any, Literal

from coordinator.control.effects import Event, Published
from coordinator.control.machine import CoordinatorMachine
from coordinator.membership.member import Member
from coordinator.status.energy import NetworkAccount, resting
from coordinator.status.plans import combined_plan, named_flows
from coordinator.status.timeline import Timeline
from coordinator.status.traffic import History, network_traffic, site_traffic, summed_traffic
from coordinator.store.interface import Replica
from protocol.energy.ledger import Ledger
from protocol.names import DEFAULT
from protocol.runtime.timer import now
from protocol.traffic import Report

API_FORMAT = 1
RECENT_EVENTS = 200

Document = dict[str, Any]
Role = Literal["leader", "standby"]


class Views:
    """What one coordinator shows. On a standby, `machine` is an idle one that knows only who is enrolled."""

    def __init__(
        self,
        machine: CoordinatorMachine,
        store: str = "file",
        trouble: Callable[[], str | None] = lambda: None,
    ) -> None:
        self.machine, self.trouble = machine, trouble
        self.services: Mapping[str, CoordinatorMachine] = {}  # of a leader, with `machine` as the default
        self._combined: tuple[dict[str, Published], Published] | None = None
        self.role: Role = "standby"
        self.leader: Replica | None = None
        self._store = store
        self.event_counts: Counter[str] = Counter()
        self.last_seen: dict[str, Member] = {}  # a node that has gone keeps its place on the map
        self.timeline = Timeline()
        self.history = History()
        self.account: NetworkAccount | None = None  # of a leader
        self._events: deque[Document] = deque(maxlen=RECENT_EVENTS)
        self._started = now()

    @property
    def ready(self) -> bool:
        """Whether this coordinator leads, and has a plan with some node in it."""
        return self.published is not None and bool(self.published.names)

    @property
    def in_use(self) -> dict[str, CoordinatorMachine]:
        """The services that have members, or nothing where the default one is alone. Idle, it is left out."""
        used = {name: machine for name, machine in self.services.items() if machine.members.present}
        if used.keys() <= {DEFAULT}:
            return {}
        if not (self.machine.published and self.machine.published.total_demand):
            used.pop(DEFAULT, None)
        return dict(sorted(used.items()))

    @property
    def published(self) -> Published | None:
        """The plans of all services as one."""
        plans = {name: machine.published for name, machine in self.services.items() if machine.published}
        if plans.keys() <= {DEFAULT}:
            return self.machine.published
        if self._combined is None or self._combined[0] != plans:
            self._combined = plans, combined_plan(plans)
        return self._combined[1]

    def begin_term(self, machine: CoordinatorMachine, replica: Replica) -> None:
        self.machine, self.role, self.leader = machine, "leader", replica

    def end_term(self, idle: CoordinatorMachine) -> None:
        self.machine, self.role, self.leader = idle, "standby", None
        self.services, self.account = {}, None

    def note(self, event: Event) -> None:
        self.event_counts[event.kind] += 1
        self._events.append({"time": time.time(), "kind": event.kind, "node": event.node, "text": event.text})
        self.timeline.add(event, time.time())
        members = self.machine.members
        if event.kind == "joined" and event.node in members.present:
            self.last_seen[event.node] = members.present[event.node]
        elif event.kind == "planned":
            self.last_seen = {name: seen for name, seen in self.last_seen.items() if name in members.enrolled}

    def plan(self) -> Document | None:
        """None until this leader has made its first plan."""
        published = self.published
        if published is None:
            return None
        flows = published.class_flows or named_flows(DEFAULT, published)
        flows = [flow for flow in flows if flow.to or flow.cloud or flow.refused]
        return {
            "format": API_FORMAT,
            **self._totals(published, *self._machines),
            "nodes": published.flows,
            "flows": flows,
        }

    @property
    def refused(self) -> Counter[tuple[str, str]]:
        """Messages, by node and reason."""
        return sum((machine.members.refused for machine in self._machines), Counter())

    def status(self) -> Document:
        nodes: dict[str, Document] = {name: {"state": state} for name, state in self.node_states().items()}
        for name, report in self._reports().items():
            if report.services:
                nodes[name]["traffic"] = site_traffic(report)
            if report.sleep:
                nodes[name]["sleep"] = report.sleep
        return self.summary() | {
            "nodes": nodes,
            "refused": [
                {"node": node, "reason": reason, "count": count}
                for (node, reason), count in self.refused.items()
            ],
            "events": list(self._events),
        }

    def summary(self) -> Document:
        """The part of the status whose size does not grow with the network."""
        machine = self.machine
        return {
            "format": API_FORMAT,
            "privacy": machine.members.options.privacy,
            "epoch": machine.epoch,
            "role": self.role,
            "leader": self.leader and {"host": self.leader.host, "http": self.leader.http},
            "store": {"kind": self._store, "error": self.trouble()},
            "uptime_seconds": now() - self._started,
            **self._progress(self.published, *self._machines),
            "services": {name: self._progress(own.published, own) for name, own in self.in_use.items()},
            "traffic": self.traffic(),
            "energy": self.energy(),
            "target": machine.target and machine.target.view(),
        }

    def traffic(self) -> Document:
        if self.machine.summing is not None:
            return summed_traffic(self.machine.summing.latest(now()))
        return network_traffic({name: own for name, own in self._reports().items() if own.services})

    def energy(self) -> Document | None:
        """None on a standby."""
        self.count_energy()
        return self.account.view(time.time()) if self.account else None

    def ledger(self) -> Ledger | None:
        self.count_energy()
        return self.account.keeper.ledger if self.account else None

    def count_energy(self) -> None:
        if self.account is None:
            return
        if self.machine.summing is None:
            self.account.take(self._reports(), self.machine.members.enrolled, time.time())
        elif self.machine.summing.latest(now()) is None:
            self.account.note_silence()

    def resting(self) -> dict[str, str]:
        return resting(self._reports())

    def record(self) -> None:
        """Add a point to each of the dashboard's charts."""
        self.count_energy()
        if self.account is not None:
            self.account.record(time.time())
        if (traffic := self.traffic())["reporting"]:
            self.history.add(time.time(), traffic)

    def _reports(self) -> dict[str, Report]:
        return {name: each.report for name, each in self.machine.members.present.items() if each.report}

    def node_states(self) -> dict[str, str]:
        """Each enrolled node is planned, joining (here, and not yet in a plan), slow or absent."""
        members, schedulers = self.machine.members, [machine.scheduler for machine in self._machines]
        states = dict.fromkeys(members.enrolled, "absent")
        for name, member in members.present.items():
            in_plan = self.machine.rollout.includes(member.process)
            left_out = any(
                name in scheduler.quarantine or name in scheduler.exposed for scheduler in schedulers
            )
            if member.hello.discreet and not any(name in scheduler.quarantine for scheduler in schedulers):
                left_out = False  # it is only waiting for others to hide among
            states[name] = "slow" if left_out else "planned" if in_plan else "joining"
        return states

    @property
    def _machines(self) -> list[CoordinatorMachine]:
        return list(self.services.values()) or [self.machine]

    def _progress(self, published: Published | None, *machines: CoordinatorMachine) -> Document:
        solve = next(filter(None, (machine.solve for machine in machines)), None)
        return {
            "solving": solve and {"nodes": len(solve.topology.names), "rounds": len(solve.history)},
            "plan": published and self._totals(published, *machines),
        }

    def _totals(self, published: Published, *machines: CoordinatorMachine) -> Document:
        last = published.history[-1] if published.history else None
        return {
            "version": published.version,
            "status": published.status if published.names else "waiting",
            "gap": published.gap,
            "privacy": self.machine.members.options.privacy,
            "in_force": all(machine.rollout.in_force for machine in machines),
            "age_seconds": now() - published.at,
            "node_count": len(published.names),
            "total_arrival_rate": published.total_demand,
            "rounds": len(published.history),
            "solve_seconds": published.solve_seconds,
            "mean_response_without_user_rtt_ms": last.delay_ms if last else 0.0,
            "objective_without_user_rtt_ms": last.cost_ms if last else 0.0,
            "lower_bound_without_user_rtt_ms": last.bound_ms if last else 0.0,
        }
