"""A run with its transcript, and the audit's scores on it."""

from collections import Counter

from msgspec import structs

import fogward
from fogward.experiments.audit.observers import Audit
from fogward.experiments.audit.scoring import Truth
from fogward.planning.keyring import read_keyring


class Recorded:
    def __init__(self, scenario, folder, **options):
        sealed = options.get("privacy") == "sealed"
        self.scenario, self.path = scenario, folder / ("sealed.bin" if sealed else "standard.bin")
        self.keys = folder / "run.keys" if sealed else None
        self.result = fogward.solve(scenario, transcript=self.path, keys=self.keys, **options)
        self.audit = Audit(self.path, self.keys and read_keyring(self.keys))
        self.names = [site.id for site in scenario.sites]

    def score(self, *views):
        """Summed over the views, with `nodes` for how many they are about."""
        truth, total = Truth(self.scenario, self.names, self.audit.recording.objective), Counter()
        for estimates in views:
            total.update(structs.asdict(truth.score(estimates)), nodes=len(estimates))
        return total

    def surrounded(self, name):
        """What the coordinator and all of one node's peers can pool about it."""
        peers = self.audit.recording.dialogues[name].questions[0].setup.peers
        return {name: self.audit.together([peer.name for peer in peers])[name]}
