"""The documents that the HTTP API serves. They hold only what the coordinator may know.

Its delay figures leave out the users' own round trips, which it never learns, and are named to say so.
"""

import time
from collections import Counter, deque
from typing import Any

from coordinator.dashboard.timeline import Timeline
from coordinator.effects import Event, Published
from coordinator.machine import CoordinatorMachine
from coordinator.membership import Member
from protocol.alarm import now

API_FORMAT = 1
RECENT_EVENTS = 200

Document = dict[str, Any]


class Views:
    def __init__(self, machine: CoordinatorMachine) -> None:
        self.machine = machine
        self.event_counts: Counter[str] = Counter()
        self.last_seen: dict[str, Member] = {}  # a node that has gone keeps its place on the map
        self.timeline = Timeline()
        self._events: deque[Document] = deque(maxlen=RECENT_EVENTS)
        self._started = now()

    def note(self, event: Event) -> None:
        self.event_counts[event.kind] += 1
        self._events.append({"time": time.time(), "kind": event.kind, "node": event.node, "text": event.text})
        self.timeline.add(event, time.time())
        roster = self.machine.roster
        if event.kind == "joined" and event.node in roster.members:
            self.last_seen[event.node] = roster.members[event.node]
        elif event.kind == "planned":
            self.last_seen = {name: seen for name, seen in self.last_seen.items() if name in roster.enrolled}

    def plan(self) -> Document | None:
        """None until this process has made its first plan."""
        published = self.machine.published
        if published is None:
            return None
        return {"format": API_FORMAT, **self._totals(published), "nodes": published.flows}

    def status(self) -> Document:
        return self.summary() | {
            "nodes": {name: {"state": state} for name, state in self.node_states().items()},
            "refused": [
                {"node": node, "reason": reason, "count": count}
                for (node, reason), count in self.machine.roster.refused.items()
            ],
            "events": list(self._events),
        }

    def summary(self) -> Document:
        """The part of the status whose size does not grow with the network."""
        machine, solve = self.machine, self.machine.solve
        return {
            "format": API_FORMAT,
            "privacy": machine.roster.options.privacy,
            "epoch": machine.epoch,
            "uptime_seconds": now() - self._started,
            "solving": solve and {"nodes": len(solve.topology.names), "rounds": len(solve.history)},
            "plan": machine.published and self._totals(machine.published),
        }

    def node_states(self) -> dict[str, str]:
        """Each enrolled node is planned, joining (here, and not yet in a plan), slow or absent."""
        roster, published = self.machine.roster, self.machine.published
        planned = set(published.names if published else ())
        states = dict.fromkeys(roster.enrolled, "absent")
        for name, member in roster.members.items():
            in_plan = name in planned and self.machine.rollout.includes(member.process)
            left_out = name in self.machine.bench or name in self.machine.exposed
            states[name] = "slow" if left_out else "planned" if in_plan else "joining"
        return states

    def _totals(self, published: Published) -> Document:
        last = published.history[-1] if published.history else None
        return {
            "version": published.version,
            "status": published.status,
            "gap": published.gap,
            "privacy": self.machine.roster.options.privacy,
            "in_force": self.machine.rollout.in_force,
            "age_seconds": now() - published.at,
            "node_count": len(published.names),
            "total_arrival_rate": published.total_demand,
            "rounds": len(published.history),
            "solve_seconds": published.solve_seconds,
            "mean_response_without_user_rtt_ms": last.delay_ms if last else 0.0,
            "objective_without_user_rtt_ms": last.cost_ms if last else 0.0,
            "lower_bound_without_user_rtt_ms": last.bound_ms if last else 0.0,
        }
