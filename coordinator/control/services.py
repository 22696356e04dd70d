"""Several services under one coordinator. Each has a whole state machine of its own.

They share the connections, the enrolled nodes and the stored state, and nothing else. So a change in one
service plans only that one again, and a node that knows of no services simply meets the default one.
"""

import dataclasses
from collections import deque
from collections.abc import Mapping

from msgspec import structs

from coordinator.control.effects import Effect, Event, Published, Send
from coordinator.control.machine import CoordinatorMachine
from coordinator.control.measuring import Measuring, of_sum, scale_of
from coordinator.control.target import Measured, Scale, Target
from coordinator.solver.options import Options
from coordinator.solver.termination import Progress
from coordinator.store.state import State
from coordinator.timing import Timing
from protocol.codec import Refused, addressed
from protocol.names import DEFAULT, MAX_SERVICES, about_service

# A service keeps its machine to the end of the term, since its nodes would ignore a new one's leases.
MOST_IN_A_TERM = 4 * MAX_SERVICES
MEASURE_SECONDS = 1.0  # as often as nodes read their proxies


class Services:
    """The `machines` by service, driven as a single one is. Each is made when it is first named."""

    def __init__(self, default: CoordinatorMachine, now: float) -> None:
        self.default, self.machines = default, {DEFAULT: default}
        self._states = {DEFAULT: default.inherited}  # the latest of each service
        self._unstored: deque[tuple[State, dict[str, State]]] = deque()  # as asked for, with their parts
        for name, state in default.inherited.services.items():
            if state.holders or state.misses_holders or state.doubted:
                self._states[name] = state
                self.machines[name] = default.sibling(state, now)
        self._measuring, self._measured_at = Measuring(), now
        self._news: list[Effect] = []
        self.reconfigure(default.members.options, default.members.wanted_timing, now)

    @property
    def deadline(self) -> float:
        return min(machine.deadline for machine in self.machines.values())

    def drain(self) -> list[Effect]:
        effects, self._news = self._news, []
        for name, machine in self.machines.items():
            for effect in machine.drain():
                if isinstance(effect, State):
                    effects.append(self._whole_state(name, effect))
                else:
                    effects.append(effect if name == DEFAULT else _of_service(name, effect))
        return effects

    def lead_until(self, time: float) -> None:
        for machine in self.machines.values():
            machine.lead_until(time)

    def enrol(self, keys: Mapping[str, bytes], now: float) -> None:
        for machine in self.machines.values():
            machine.enrol(keys, now)

    def reconfigure(self, options: Options, timing: Timing, now: float) -> None:
        """A new target is followed from the weight in use, or from the one that a predecessor had reached."""
        default, self._options = self.default, options
        if options.target_mean_ms is None:
            default.target = None
        elif default.target is None or default.target.target_ms != options.target_mean_ms:
            weight = default.members.options.energy_weight
            default.target = Target(
                options.target_mean_ms, default.inherited.energy_weight if weight is None else weight
            )
        self._configure(timing, now)

    def _configure(self, timing: Timing, now: float) -> None:
        options, target = self._options, self.default.target
        if target is not None:
            options = structs.replace(options, target_mean_ms=None, energy_weight=target.weight)
        for machine in self.machines.values():
            machine.members.forbids_rest = target is not None and not target.weight
            machine.reconfigure(options, timing, now)

    def _follow(self, target: Target, now: float) -> None:
        seconds, self._measured_at, state = now - self._measured_at, now, target.state
        plans = [machine.published for machine in self.machines.values() if machine.published]
        if self.default.summing is None:
            target.add(*self._from_reports(plans, seconds, target.target_ms))
        elif (summed := self.default.summing.latest(now)) is not None:
            target.add(*of_sum(summed, plans, seconds, target.target_ms))
        is_known = target.mean_ms is not None
        if "unreachable" in (state, target.state) and state != target.state and is_known:
            self._news.append(Event("target", None, str(target)))
        self._configure(self.default.members.wanted_timing, now)

    def _from_reports(
        self, plans: list[Published], seconds: float, target_ms: float
    ) -> tuple[Measured, Scale, int]:
        servers = [
            member for machine in self.machines.values() for member in machine.members.present.values()
        ]
        measured = self._measuring.take(self.default.members.present.values(), plans, seconds, target_ms)
        return measured, scale_of(servers), sum(not own.load for plan in plans for own in plan.flows.values())

    def stored(self, state: State, now: float) -> None:
        """States that were passed over for this one are forgotten."""
        while self._unstored:
            whole, parts = self._unstored.popleft()
            if whole is state:
                for name, part in parts.items():
                    self.machines[name].stored(part, now)
                return

    def unreachable(self, name: str, route: bytes, now: float) -> None:
        for machine in self.machines.values():
            machine.unreachable(name, route, now)

    def receive(self, name: str, route: bytes, data: bytes, now: float) -> None:
        service, data = addressed(data)
        if service not in self.machines:
            named = (machine for other, machine in self.machines.items() if other != DEFAULT)
            if (
                sum(bool(each.members.present) for each in named) >= MAX_SERVICES
                or len(self.machines) > MOST_IN_A_TERM
            ):
                fault = Refused(
                    "too_many_services", f"{service!r} is past the limit of {MAX_SERVICES} services"
                )
                self.default.members.refuse(name, fault, now)
                return
            # No plan is published before it is stored, so a service that the state lacks has had none.
            blank = structs.replace(self.default.inherited, version=0, members=[], services={})
            self.machines[service] = self.default.sibling(blank, now)
        self.machines[service].receive(name, route, data, now)

    def tick(self, now: float) -> None:
        if self.default.target is None:
            self._measured_at = now
        elif now >= self._measured_at + 0.9 * MEASURE_SECONDS:  # a beat's timer may ring a little early
            self._follow(self.default.target, now)
        if (summing := self.default.summing) is not None:
            in_use = (name for name, own in self.machines.items() if own.members.present)
            summing.services = tuple(sorted(in_use))
        for machine in self.machines.values():
            machine.members.summed_hints = self.default.members.summed_hints
            machine.tick(now)

    def _whole_state(self, name: str, state: State) -> State:
        self._states[name] = state
        parts = dict(self._states)
        whole = structs.replace(
            parts[DEFAULT], services={key: own for key, own in parts.items() if key != DEFAULT}
        )
        self._unstored.append((whole, parts))
        return whole


def _of_service(name: str, effect: Effect) -> Effect:
    if isinstance(effect, Published):
        return dataclasses.replace(effect, service=name)
    if isinstance(effect, Event):
        return structs.replace(effect, service=name, text=about_service(name, effect.text))
    return structs.replace(effect, service=name) if isinstance(effect, Send | Progress) else effect
