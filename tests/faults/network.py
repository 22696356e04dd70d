"""The real state machines and the real encoding, on a network and clocks that a test controls."""

import heapq
import itertools
import math
import random
from collections import Counter
from functools import partial

from msgspec import structs

from coordinator.effects import Event, Published, Send
from coordinator.machine import CoordinatorMachine
from coordinator.options import Options
from coordinator.state import State, next_epoch
from coordinator.timing import Timing
from fognode.machine import NodeMachine, Notice, Remember
from fognode.routes import Routes
from fogward.profiles import deal_profiles
from protocol.codec import encode
from protocol.keys import KeyPair

HUB = None  # stands for the coordinator where a node's name is expected


class Process:
    """A node's daemon. Once dead it hears nothing, but its routes count while their lease lasts."""

    def __init__(self, machine, clock_rate, clock_offset):
        self.machine, self.clock_rate, self.clock_offset = machine, clock_rate, clock_offset
        self.name, self.route = machine.profile.site.id, str(machine.session).encode()
        self.alive = True
        self.alarm = math.inf

    def clock(self, now):
        return self.clock_offset + self.clock_rate * now


class SimulatedNetwork:
    """`carry(name, message)` gives a delay for each copy of a message to or from that node: none loses it."""

    def __init__(self, scenario, options=None, timing=None, seed=0):
        self.random = random.Random(seed)
        self.options, self.timing = options or Options(), timing or Timing()
        self.keys = {site.id: KeyPair.of(self.random.randbytes(32)) for site in scenario.sites}
        self.public = {name: pair.public for name, pair in self.keys.items()}
        self.profiles = {p.site.id: p for p in deal_profiles(scenario, self.options.privacy, self.public)}
        self.carry = lambda name, message: [0.005]
        self.now = 0.0
        self.coordinator, self.stored = None, None
        self.processes, self.nodes, self.holds = [], {}, {}
        self.events, self.notices, self.versions, self.sent = [], [], [], Counter()
        self.story = []
        self._highest_cap = Counter()
        self._frozen = {}
        self._queue, self._order, self._alarm = [], itertools.count(), math.inf

    def start(self):
        self.start_coordinator()
        for name in self.profiles:
            self.start_node(name)
        return self

    def start_coordinator(self):
        epoch = next_epoch(self.stored, 1000 * (self.now + 1))
        self._frozen.pop(HUB, None)
        self.coordinator = CoordinatorMachine(self.options, self.timing, epoch, self.stored, self.now)
        self.coordinator.enrol(self.public, self.now)
        self._alarm = math.inf
        self.act()

    def start_node(self, name):
        """Starts a second daemon if one is running."""
        rate, offset = self.random.uniform(0.995, 1.005), self.random.uniform(0, 1000)
        session, hold = self.random.getrandbits(53), self.holds.get(name, 0.0)
        machine = NodeMachine(self.profiles[name], self.keys[name], session, offset + rate * self.now, hold)
        self._frozen.pop(name, None)
        self.nodes[name] = process = Process(machine, rate, offset)
        self.processes.append(process)
        self._act_for(process)
        return process

    def kill(self, name):
        if name is HUB:
            self.coordinator = None
        else:
            self.nodes[name].alive = False

    def stop_node(self, name):
        self.nodes[name].machine.leave()
        self._act_for(self.nodes[name])
        self.kill(name)

    def freeze(self, name):
        self._frozen.setdefault(name, [])

    def thaw(self, name):
        for delivery in self._frozen.pop(name, []):
            delivery()

    def change(self, name, **values):
        profile, process = self.profiles[name], self.nodes[name]
        self.profiles[name] = structs.replace(profile, site=structs.replace(profile.site, **values))
        if process.alive:
            process.machine.update(self.profiles[name], process.clock(self.now))
            self._act_for(process)

    def inject(self, name, data):
        """Bytes from the holder of that node's key."""
        self._to_coordinator(self.nodes[name], data)

    def tell(self, who, what):
        self.story.append(f"{self.now:8.3f} {who or 'coordinator'}: {what}")

    def at(self, time, action):
        heapq.heappush(self._queue, (max(time, self.now), next(self._order), action))

    def run(self, seconds, until=lambda: False):
        """Go on for `seconds`, or `until` that holds. Says whether it does."""
        end = self.now + seconds
        while self._queue and self._queue[0][0] <= end and not until():
            self.now, _, action = heapq.heappop(self._queue)
            action()
        if not until():
            self.now = end
        return until()

    def settle(self, seconds=30, names=None):
        assert self.run(seconds, partial(self.settled, names)), f"no plan in force: {self.events[-5:]}"
        return self

    def settled(self, names=None):
        """Whether just these nodes follow one plan in full, and it was made for their present values."""
        names, hub = list(self.profiles) if names is None else names, self.coordinator
        plan = hub and hub.published
        if not plan or hub.solve or hub.replanning or sorted(plan.names) != sorted(names):
            return False
        for name in names:
            machine, member = self.nodes[name].machine, hub.roster.members.get(name)
            routes, share = machine.routes, machine.allowance.share
            if not member or member.hello.revision != machine.revision or routes.version != plan.version:
                return False
            if share is None or (routes.forward, routes.local) != (share.forward, share.local):
                return False
        return True

    def routes(self, name):
        return self.nodes[name].machine.routes

    def kinds(self, kind):
        return [event.node for event in self.events if event.kind == kind]

    def check_safety(self):
        """No server is planned above its cap.

        A lowered cap binds the server's own work at once, and its neighbours' from the next plan.
        """
        inflow = Counter()
        for process in self.processes:
            inflow.update(process.machine.routes.forward)
        for name, process in self.nodes.items():
            site, routes = process.machine.profile.site, process.machine.routes
            cap = min(site.service_rate, math.inf if site.max_load is None else site.max_load)
            self._highest_cap[name] = max(self._highest_cap[name], cap)
            limit = self._highest_cap[name] if routes.local == 0 else cap
            load = routes.local + inflow[name]
            assert load <= limit * (1 + 1e-12), f"at {self.now:.3f} s {name} is planned {load}, over {limit}"
            placed = routes.local + sum(routes.forward.values()) + routes.cloud
            assert math.isclose(placed, site.arrival_rate, rel_tol=1e-9), f"{name} places {placed}"

    def act(self):
        hub = self.coordinator
        for effect in hub.drain():
            if isinstance(effect, Send):
                self._send(effect.name, effect.message, partial(self._to_node, effect.name, effect.route))
            elif isinstance(effect, State):
                self.stored = effect
            elif isinstance(effect, Event):
                self.events.append(effect)
                self.tell(HUB, f"{effect.node or ''} {effect.text}".strip())
            elif isinstance(effect, Published):
                assert self.stored.version == effect.version > max(self.versions, default=0)
                self.versions.append(effect.version)
        if hub.deadline < self._alarm:
            self._alarm = hub.deadline
            self.at(hub.deadline, partial(self._ring, hub, hub.deadline))

    def _act_for(self, process):
        for effect in process.machine.drain():
            if isinstance(effect, Routes):
                self.tell(process.name, f"plan {effect.version}, {effect.local:.1f} here, {effect.forward}")
            elif isinstance(effect, Remember):
                self.holds[process.name] = effect.hold_seconds
            elif isinstance(effect, Notice):
                self.notices.append((process.name, effect.text))
            elif process.alive and process.name not in self._frozen:
                self._send(process.name, effect, partial(self._to_coordinator, process))
        self.check_safety()  # only a node's own step can change what is planned
        due = (process.machine.deadline - process.clock_offset) / process.clock_rate + 1e-9
        if not process.alive and process.machine.allowance.forgotten:
            return
        if due < process.alarm:
            process.alarm = due
            self.at(due, partial(self._ring_node, process, due))

    def _send(self, name, message, deliver):
        self.sent[type(message).__name__] += 1
        data = encode(message)
        for delay in self.carry(name, message):
            self.at(self.now + delay, partial(deliver, data))

    def _to_coordinator(self, process, data):
        if HUB in self._frozen:
            self._frozen[HUB].append(partial(self._to_coordinator, process, data))
        elif self.coordinator is not None and process.name in self.coordinator.roster.enrolled:
            self.coordinator.receive(process.name, process.route, data, self.now)
            self.act()

    def _to_node(self, name, route, data):
        if name in self._frozen:
            self._frozen[name].append(partial(self._to_node, name, route, data))
            return
        for process in self.processes:
            if process.route == route and process.alive:
                process.machine.receive(data, process.clock(self.now))
                self._act_for(process)

    def _ring(self, hub, due):
        if hub is self.coordinator and due == self._alarm:
            if HUB in self._frozen:
                self._frozen[HUB].append(partial(self._ring, hub, due))
                return
            self._alarm = math.inf
            hub.tick(self.now)
            self.act()

    def _ring_node(self, process, due):
        if due == process.alarm:
            process.alarm = math.inf
            process.machine.tick(process.clock(self.now))
            self._act_for(process)
