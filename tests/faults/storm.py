"""One seeded storm of faults on a small network, and the calm after it."""

import random
from functools import partial

import numpy as np

import fogward
from coordinator.options import Options
from coordinator.plan import NodePlan
from fognode.site import Site
from fogward.network import Network
from fogward.scenario.model import Links, Scenario
from tests.faults.network import HUB, SimulatedNetwork

STORM_SECONDS = 30
CALM_SECONDS = 100  # the longest bench, the longest delay and a lease, with time to spare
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


class Storm:
    def __init__(self, seed, privacy):
        self.rng = rng = random.Random(seed)
        self.scenario = tight_scenario(rng)
        self.network = SimulatedNetwork(
            self.scenario, Options(privacy=privacy, tolerance=TOLERANCE), seed=seed
        )
        self.loss, self.repeats, self.stragglers = (rng.choice([0, 0.003, 0.02, 0.1]) for _ in range(3))
        self.cut = set()  # (node, whether the direction is towards it)

    def carry(self, name, message):
        rng, towards_node = self.rng, type(message).__name__ in ("Lease", "Refusal", "Ask", "Relay")
        if (name, towards_node) in self.cut or rng.random() < self.loss:
            return []
        copies = 2 if rng.random() < self.repeats else 1
        late = [rng.random() < self.stragglers or copy for copy in range(copies)]
        return [rng.expovariate(1 / 4) if is_late else rng.uniform(0.001, 0.02) for is_late in late]

    def blow(self):
        """Raises AssertionError if the safety rule breaks, or the network does not recover."""
        network, rng = self.network, self.rng
        calm = network.carry
        network.start().run(rng.choice([0.1, 1.5, 1.5]))
        network.carry = self.carry
        for _ in range(rng.randint(3, 9)):
            network.at(network.now + rng.uniform(0, STORM_SECONDS - 10), self.strike)
        network.run(STORM_SECONDS)
        network.carry = calm
        for name in (HUB, *network.nodes):
            self.mend(name)
        network.settle(CALM_SECONDS)
        self.check_optimum()
        refused = network.coordinator.roster.refused.keys()
        assert not any(node.machine.refused for node in network.processes), network.notices
        assert {reason for _, reason in refused} <= {"duplicate"}, refused
        return network

    def strike(self):
        network, rng = self.network, self.rng
        name = rng.choice(list(network.nodes))
        fault = rng.choice(
            ["demand"] * 4 + ["cap", "cut", "cut", "kill", "kill", "stop", "freeze", "hub", "amnesia"]
        )
        network.tell(name, f"FAULT {fault}")
        if fault == "demand":
            network.change(name, arrival_rate=_demand(rng))
        elif fault == "cap":
            network.change(name, max_load=rng.uniform(30, 300))
        elif fault == "cut":
            self.cut |= {(name, way) for way in rng.choice([[True], [False], [True, False]])}
        elif fault == "kill":
            network.kill(name)
        elif fault == "stop" and network.nodes[name].alive:
            network.stop_node(name)
        elif fault == "freeze":
            name = rng.choice([name, HUB])
            network.freeze(name)
        elif fault in ("hub", "amnesia"):
            name = HUB
            network.kill(HUB)
            if fault == "amnesia":  # its state file is lost too
                network.stored, network.versions = None, []
        if fault not in ("demand", "cap"):
            network.at(
                network.now + rng.choice([0.05, 2, 6, 15]) * rng.uniform(0.5, 1.5), partial(self.mend, name)
            )

    def mend(self, name):
        network = self.network
        network.tell(name, "MENDED")
        self.cut -= {(name, True), (name, False)}
        if name is HUB and network.coordinator is None:
            network.start_coordinator()
        elif name is not HUB and not network.nodes[name].alive:
            network.start_node(name)
        network.thaw(name)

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
