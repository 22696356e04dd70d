"""A long transcript of the real state machines, with joins, leaves, changes of demand and sums."""

from dataclasses import replace

from coordinator.solver.options import Options
from fogward.experiments.audit.observers import Audit
from fogward.scenario.generate import random_network
from protocol.codec import encode
from protocol.messages import FromCoordinator
from protocol.transcript import TranscriptWriter
from tests.faults.reporting import Reporting
from tests.fogward.experiments.audit.recorded import Recorded
from tests.networks.private import POWER, TIGHT, varied

CALM_SECONDS = 16  # after each change, which is three sums with nothing else moving


class Lived(Recorded):
    """Each site in turn changes its demand, leaves, comes back and changes it again."""

    def __init__(self, sites, seed, folder, load=0.4, degree=4, discreet=True, **options):
        scenario = varied(random_network(sites, seed, load=load, degree=degree), seed, **POWER, **TIGHT)
        self.network = network = Reporting(scenario, Options(energy_weight=40, **options), discreet, seed)
        self.names, self.path = list(network.profiles), folder / "live.bin"
        network.start().run(CALM_SECONDS)
        for name in self.names:
            for happen in (self._change, network.stop_node, network.start_node, self._change):
                happen(name)
                network.run(CALM_SECONDS)
        self.path.unlink(missing_ok=True)
        writer = TranscriptWriter(self.path)
        for name, message in network.seen:
            writer.record(
                "sent" if isinstance(message, FromCoordinator) else "received", name, encode(message)
            )
        writer.finish()
        self.scenario = replace(scenario, sites=tuple(own.site for own in network.profiles.values()))
        self.audit = Audit(self.path, network.keys)

    def _change(self, name):
        rate = self.network.profiles[name].site.arrival_rate
        self.network.change(name, arrival_rate=rate * self.network.random.uniform(0.6, 1.6))
