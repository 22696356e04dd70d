"""The real state machines and the real encoding, on a network and clocks that a test controls."""

import heapq
import itertools
import math
import random
from collections import Counter
from functools import partial

from msgspec import structs

from coordinator.control.effects import Event, Published, Send
from coordinator.control.machine import CoordinatorMachine
from coordinator.solver.options import Options
from coordinator.store.etcd import EtcdStore
from coordinator.store.state import State, succeeding
from coordinator.timing import Timing
from fognode.control.machine import NodeMachine, Notice
from fognode.control.promise import Remember
from fognode.control.reservation import Phase
from fognode.control.routes import Routes
from fogward.planning.profiles import deal_profiles
from protocol.codec import encode
from protocol.keys import KeyPair
from tests.faults.hosts import Disk, Hub, Process

HUB = None  # stands for the coordinator where a node's name is expected


OVERLAP_SECONDS = EtcdStore.overlap_seconds


class SimulatedNetwork:
    """`carry(name, message)` gives a delay for each copy of a message to or from that node: none loses it.

    With `standbys`, leaders share a store as they do on etcd, and one may outlive its successor's start.
    """

    def __init__(self, scenario, options=None, timing=None, seed=0, standbys=False):
        self.random = random.Random(seed)
        self.options, self.timing, self.standbys = options or Options(), timing or Timing(), standbys
        self.keys = {site.id: KeyPair.of(self.random.randbytes(32)) for site in scenario.sites}
        self.public = {name: pair.public for name, pair in self.keys.items()}
        self.profiles = {p.site.id: p for p in deal_profiles(scenario, self.options.privacy, self.public)}
        self.carry = lambda name, message: [0.005]
        self.hears = lambda hub, name: True  # whether that coordinator and that node can reach each other
        self.now = 0.0
        self.leader, self.hubs, self.stored = None, [], None
        self.processes, self.nodes, self.holds = [], {}, {}
        self.disks = {}  # "failed" or "stalled", by the name of its owner
        self.events, self.notices, self.versions, self.sent = [], [], [], Counter()
        self.story = []
        self.proxied = set()  # the nodes whose routes wait for `confirm`
        self._highest_cap = Counter()
        self._frozen = {}
        self._queue, self._order = [], itertools.count()

    @property
    def coordinator(self):
        return self.leader and self.leader.machine

    def start(self):
        self.start_coordinator()
        for name in self.profiles:
            self.start_node(name)
        return self

    def start_coordinator(self):
        """It takes over from any that is running. With no store to write its epoch to, it cannot."""
        if HUB in self.disks:
            return
        if not self.standbys:
            self.hubs.clear()
        self.stored = first = succeeding(self.stored, 1000 * (self.now + 1))
        overlap = OVERLAP_SECONDS if self.standbys else 0.0
        self.leader = hub = Hub(
            CoordinatorMachine(
                self.options, self.timing, first.epoch, first, self.now, overlap_seconds=overlap
            )
        )
        hub.disk = Disk(self, partial(self._write_state, hub), partial(self._call, hub, hub.machine.stored))
        self.hubs.append(hub)
        if self.standbys:
            self._renew(hub)
        self._call(hub, hub.machine.enrol, self.public)

    def reload(self, **timing):
        self.timing = structs.replace(self.timing, **timing)
        if self.leader is not None:
            self._call(self.leader, self.coordinator.reconfigure, self.options, self.timing)

    def start_node(self, name):
        """Starts a second daemon if one is running."""
        rate, offset = self.random.uniform(0.995, 1.005), self.random.uniform(0, 1000)
        session, hold = self.random.getrandbits(53), self.holds.get(name, 0.0)
        clock, enforced = offset + rate * self.now, name in self.proxied
        machine = NodeMachine(self.profiles[name], self.keys[name], session, clock, hold, enforced)
        self._frozen.pop(name, None)
        self.nodes[name] = process = Process(machine, rate, offset)
        process.disk = Disk(self, partial(self._write_hold, process), partial(self._remembered, process))
        self.processes.append(process)
        self._act_for(process)
        return process

    def kill(self, name):
        if name is HUB:
            self.hubs, self.leader = [hub for hub in self.hubs if hub is not self.leader], None
        else:
            self.nodes[name].alive = False

    def stop_node(self, name):
        self.nodes[name].machine.leave(self.nodes[name].clock(self.now))
        self._act_for(self.nodes[name])
        self.kill(name)

    def freeze(self, name):
        if name is not HUB:
            self._frozen.setdefault(name, [])
        elif self.leader is not None and self.leader.backlog is None:
            self.leader.backlog = []

    def thaw(self, name):
        waiting = self._frozen.pop(name, [])
        for hub in self.hubs if name is HUB else ():
            waiting, hub.backlog = waiting + (hub.backlog or []), None
        for delivery in waiting:
            delivery()

    def change(self, name, **values):
        profile, process = self.profiles[name], self.nodes[name]
        self.profiles[name] = structs.replace(profile, site=structs.replace(profile.site, **values))
        if process.alive:
            process.machine.update(self.profiles[name], process.clock(self.now))
            self._act_for(process)

    def confirm(self, name, routes):
        process = self.nodes[name]
        process.machine.confirm(routes, process.clock(self.now))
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
        if (
            not plan
            or hub.solve
            or hub.scheduler.replanning
            or hub.scheduler.proposal
            or sorted(plan.names) != sorted(names)
        ):
            return False
        for name in names:
            machine, member = self.nodes[name].machine, hub.members.present.get(name)
            routes, share = machine.routes, machine.reservation.share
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
            for name, rate in process.machine.routes.forward.items():
                inflow[name] += rate
        for name, process in self.nodes.items():
            site, routes = process.machine.profile.site, process.machine.routes
            cap = min(site.service_rate, math.inf if site.max_load is None else site.max_load)
            self._highest_cap[name] = max(self._highest_cap[name], cap)
            limit = self._highest_cap[name] if routes.local == 0 else cap
            load = routes.local + inflow[name]
            assert load <= limit * (1 + 1e-12), f"at {self.now:.3f} s {name} is planned {load}, over {limit}"
            placed = routes.local + sum(routes.forward.values()) + routes.cloud
            assert math.isclose(placed, site.arrival_rate, rel_tol=1e-9), f"{name} places {placed}"

    def act(self, hub=None):
        hub = hub or self.leader
        for effect in hub.machine.drain():
            if isinstance(effect, Send) and self.hears(hub, effect.name):
                self._send(effect.name, effect.message, partial(self._to_node, effect.name, effect.route))
            elif isinstance(effect, State):
                hub.disk.submit(effect)
            elif isinstance(effect, Event):
                self.events.append(effect)
                self.tell(HUB, f"{effect.node or ''} {effect.text}".strip())
            elif isinstance(effect, Published) and hub is self.leader:
                assert self.stored.version == effect.version > max(self.versions, default=0)
                self.versions.append(effect.version)
        if hub.machine.deadline < hub.alarm:
            hub.alarm = hub.machine.deadline
            self.at(hub.alarm, partial(self._call, hub, partial(self._ring, hub, hub.alarm)))

    def _call(self, hub, method, *arguments):
        """Have a coordinator do something, as soon as it is able."""
        if hub.backlog is not None:
            hub.backlog.append(partial(self._call, hub, method, *arguments))
        elif hub in self.hubs:
            method(*arguments, self.now)
            self.act(hub)
            if self.now >= hub.term_ends:  # only now, so that the machine has to refuse by itself
                self.hubs.remove(hub)
                self.leader = None if hub is self.leader else self.leader

    def _renew(self, hub):
        """An old leader is never told that it was deposed, which is the worst that can happen."""
        if hub is self.leader:
            self.at(self.now + 0.5, partial(self._renew, hub))
            if hub.backlog is None and HUB not in self.disks and self.now < hub.term_ends:
                hub.term_ends = self.now + OVERLAP_SECONDS
                hub.machine.lead_until(hub.term_ends)

    def _write_state(self, hub, state):
        if hub is not self.leader:
            return "fenced"
        if HUB not in self.disks:
            self.stored = state
        return self.disks.get(HUB, "stored")

    def _write_hold(self, process, seconds):
        if not process.alive:
            return "dead"
        if process.name not in self.disks:
            self.holds[process.name] = seconds
        return self.disks.get(process.name, "stored")

    def _remembered(self, process, seconds):
        process.machine.remembered(seconds, process.clock(self.now))
        self._act_for(process)

    def _act_for(self, process):
        for effect in process.machine.drain():
            if isinstance(effect, Routes):
                self.tell(process.name, f"plan {effect.version}, {effect.local:.1f} here, {effect.forward}")
            elif isinstance(effect, Remember):
                process.disk.submit(effect.hold_seconds)
            elif isinstance(effect, Notice):
                self.notices.append((process.name, effect.text))
            elif process.alive and process.name not in self._frozen:
                self._send(process.name, effect, partial(self._to_coordinator, process))
        self.check_safety()  # only a node's own step can change what is planned
        due = (process.machine.deadline - process.clock_offset) / process.clock_rate + 1e-9
        if not process.alive and process.machine.reservation.phase is Phase.FREE:
            self.processes = [each for each in self.processes if each is not process]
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
        for hub in self.hubs.copy():
            if process.name in hub.machine.members.enrolled and self.hears(hub, process.name):
                self._call(hub, hub.machine.receive, process.name, process.route, data)

    def _to_node(self, name, route, data):
        if name in self._frozen:
            self._frozen[name].append(partial(self._to_node, name, route, data))
            return
        for process in self.processes:
            if process.route == route and process.alive:
                process.machine.receive(data, process.clock(self.now))
                self._act_for(process)

    def _ring(self, hub, due, now):
        if due == hub.alarm:
            hub.alarm = math.inf
            hub.machine.tick(now)

    def _ring_node(self, process, due):
        if due == process.alarm:
            process.alarm = math.inf
            process.machine.tick(process.clock(self.now))
            self._act_for(process)
