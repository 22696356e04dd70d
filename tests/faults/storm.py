"""One seeded storm of faults on a small network, and the calm after it."""

import random
from functools import partial

import numpy as np

import fogward
from coordinator.solver.options import Options
from coordinator.solver.plan import NodePlan
from coordinator.timing import Timing
from fognode.model.site import Site
from fogward.planning.network import Network
from fogward.scenario.model import Links, Scenario
from tests.faults.network import HUB, SimulatedNetwork

STORM_SECONDS = 30
CALM_SECONDS = 120  # the longest quarantine (60), and the longest hold (34) and lease (24) of `_timing`
TOLERANCE = 0.05  # loose, since it is the changes between plans that are on trial


def tight_scenario(rng):
    """A few sites with caps that bind, so that two plans mixed would overload a server."""
    count = rng.randint(3, 4)
    sites = tuple(
        Site(
            id=f"n{number}",
            arrival_rate=_demand(rng),
            service_rate=400.0,
            max_load=rng.choice([None, *(rng.uniform(60, 250) for _ in range(4))]),
            cloud_rtt_ms=rng.uniform(60, 200),
        )
        for number in range(count)
    )
    pairs = [(a, b) for a in range(count) for b in range(count) if a != b and rng.random() < 0.8]
    ends = np.array(pairs, np.intp).reshape(-1, 2)
    return Scenario(
        "storm", sites, Links(ends[:, 0], ends[:, 1], np.array([rng.uniform(2, 20) for _ in pairs]))
    )


def _demand(rng):
    return rng.choice([0.0, rng.uniform(5, 60), rng.uniform(200, 600), rng.uniform(200, 600)])


def _timing(rng):
    return {
        "drop_seconds": rng.choice([3.0, 4.0, 4.0, 9.0]),
        "lease_seconds": rng.choice([3.0, 8.0, 8.0, 24.0]),
    }


class Storm:
    def __init__(self, seed, privacy):
        self.rng = rng = random.Random(seed)
        self.scenario = tight_scenario(rng)
        self.network = SimulatedNetwork(
            self.scenario,
            Options(privacy=privacy, tolerance=TOLERANCE),
            Timing(**_timing(rng)),
            seed=seed,
            standbys=rng.random() < 0.5,
        )
        self.loss, self.repeats, self.stragglers = (rng.choice([0, 0.003, 0.02, 0.1]) for _ in range(3))
        self.cut = set()  # (node, whether the direction is towards it)
        self.far = {}  # the delay to and from each slow node
        self.loyal = {}  # nodes that reach only one coordinator, which may since have been replaced
        self.network.hears = lambda hub, name: self.loyal.get(name, hub) is hub

    def carry(self, name, message):
        rng, towards_node = self.rng, type(message).__name__ in ("Lease", "Refusal", "Ask", "Relay")
        if (name, towards_node) in self.cut or rng.random() < self.loss:
            return []
        copies = 2 if rng.random() < self.repeats else 1
        late = [rng.random() < self.stragglers or copy for copy in range(copies)]
        usual = self.far.get(name, 0.0)
        return [usual + (rng.expovariate(1 / 4) if is_late else rng.uniform(0.001, 0.02)) for is_late in late]

    def blow(self):
        """Raises AssertionError if the safety rule breaks, or the network does not recover."""
        network, rng = self.network, self.rng
        calm = network.carry
        network.start()
        if rng.random() < 0.2:
            self.fail_disk(rng.choice(list(network.nodes)))
        network.run(rng.choice([0.1, 1.5, 1.5]))
        network.carry = self.carry
        for _ in range(rng.randint(3, 9)):
            network.at(network.now + rng.uniform(0, STORM_SECONDS - 10), self.strike)
        network.run(STORM_SECONDS)
        network.carry = calm
        for name in (HUB, *network.nodes):
            self.mend(name)
        network.settle(CALM_SECONDS)
        self.check_optimum()
        refused = network.coordinator.members.refused.keys()
        assert not any(node.machine.refused for node in network.processes), network.notices
        assert {reason for _, reason in refused} <= {"duplicate"}, refused
        return network

    def strike(self):
        fault, name = self.rng.choice(FAULTS), self.rng.choice(list(self.network.nodes))
        self.network.tell(name, f"FAULT {fault.__name__}")
        fault(self, name)

    def change_demand(self, name):
        self.network.change(name, arrival_rate=_demand(self.rng))

    def change_cap(self, name):
        self.network.change(name, max_load=self.rng.uniform(30, 300))

    def cut_off(self, name):
        self.cut |= {(name, way) for way in self.rng.choice([[True], [False], [True, False]])}
        self.mend_later(name)

    def slow_down(self, name):
        self.far[name] = self.rng.choice([0.3, 0.6, 1.4, 2.5])
        self.mend_later(name)

    def kill(self, name):
        self.network.kill(name)
        self.mend_later(name)

    def stop(self, name):
        if self.network.nodes[name].alive:
            self.network.stop_node(name)
        self.mend_later(name)

    def freeze(self, name):
        name = self.rng.choice([name, HUB])
        self.network.freeze(name)
        self.mend_later(name)

    def restart_in_turn(self, _name):
        network, pause = self.network, self.rng.choice([0.1, 0.8, 2.0])
        for turn, name in enumerate(network.nodes):
            network.at(network.now + turn * pause, partial(self.restart, name))

    def restart(self, name):
        if self.network.nodes[name].alive:
            self.rng.choice([self.network.kill, self.network.stop_node])(name)
        self.network.start_node(name)

    def fail_disk(self, name):
        self.network.disks[name] = self.rng.choice(["failed", "stalled"])
        if name is not HUB and self.rng.random() < 0.5:
            self.network.at(self.network.now + self.rng.uniform(1, 10), partial(self.restart, name))
        self.mend_later(name, 6, 15)

    def lose_store(self, _name):
        """The state file cannot be written; or with standbys, etcd has no quorum."""
        self.fail_disk(HUB)

    def reload(self, name):
        """With new timing; and often while a node is cut off or cannot store it."""
        self.rng.choice([self.cut_off, self.fail_disk, self.change_demand])(name)
        self.network.reload(**_timing(self.rng))

    def reload_and_crash(self, name):
        """The leases last granted under the new timing then run their whole length."""
        network = self.network
        self.cut |= {(name, True), (name, False)}
        network.reload(**_timing(self.rng))
        network.at(network.now + self.rng.uniform(0.5, 5), partial(network.kill, HUB))
        for lost in (name, HUB):
            self.mend_later(lost, 15)

    def kill_leader(self, _name):
        self.network.kill(HUB)
        self.mend_later(HUB)

    def lose_state(self, name):
        """The coordinator dies, its state is lost, and it may come back with other timing."""
        self.kill_leader(name)
        self.rng.choice([self.cut_off, self.change_demand])(name)
        self.network.stored, self.network.versions = None, []
        self.network.reload(**_timing(self.rng))

    def change_leader(self, _name):
        """A standby takes over from one that is paused or still at work, which some nodes stay with."""
        network, rng = self.network, self.rng
        for name in network.nodes:
            if network.standbys and network.leader and rng.random() < 0.4:
                self.loyal[name] = network.leader
                self.mend_later(name, 6, 15)
        if rng.random() < 0.5:
            network.freeze(HUB)
            self.mend_later(HUB)
        network.start_coordinator()
        self.change_demand(rng.choice(list(network.nodes)))

    def mend_later(self, name, *choices):
        seconds = self.rng.choice(choices or [0.05, 2, 6, 15]) * self.rng.uniform(0.5, 1.5)
        self.network.at(self.network.now + seconds, partial(self.mend, name))

    def mend(self, name):
        network = self.network
        network.tell(name, "MENDED")
        self.cut -= {(name, True), (name, False)}
        for faults in (self.far, self.loyal, network.disks):
            faults.pop(name, None)
        network.thaw(name)
        if name is HUB and (network.leader is None or network.now >= network.leader.term_ends - 0.5):
            network.start_coordinator()
        elif name is not HUB and not network.nodes[name].alive:
            network.start_node(name)

    def check_optimum(self):
        network = self.network
        sites = tuple(profile.site for profile in network.profiles.values())
        present = Scenario("after", sites, self.scenario.links)
        routes = {name: network.routes(name) for name in network.nodes}
        plan = {name: NodePlan({name: r.local, **r.forward}, r.cloud, 0.0) for name, r in routes.items()}
        whole = Network(present)
        in_force = whole.mean_response_ms(whole.flow_of(plan))
        assert network.coordinator.published.status == "optimal"
        assert in_force * (1 - TOLERANCE) <= fogward.solve(present, tolerance=0.01).mean_response_ms + 1e-9


FAULTS = [
    *[Storm.change_demand] * 4,
    *[Storm.cut_off, Storm.kill] * 2,
    Storm.reload,
    Storm.reload_and_crash,
    Storm.change_cap,
    Storm.slow_down,
    Storm.stop,
    Storm.freeze,
    Storm.restart_in_turn,
    Storm.fail_disk,
    Storm.lose_store,
    Storm.kill_leader,
    Storm.lose_state,
    Storm.change_leader,
]
