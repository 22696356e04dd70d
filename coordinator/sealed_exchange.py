"""The sealed level: the coordinator sorts boxes that it cannot open, and adds up masked figures."""

from collections.abc import Collection, Mapping

import numpy as np

from coordinator.membership import Topology
from coordinator.options import Options
from coordinator.plan import NodePlan
from protocol.arrays import Indices
from protocol.boxes import OFFER_BYTES, REQUEST_BYTES
from protocol.codec import Refused
from protocol.masking import FIGURE_BYTES, unmasked_sum
from protocol.messages import Peer, Plan, Post, Relay, Reply, SealedSetup
from protocol.rounds import Directive, Totals


class SealedExchange:
    """Two steps make a round: requests go from sources to servers, and offers come back.

    Step 0 also gives the total demand, and step 2r the totals of round r.
    """

    def __init__(self, topology: Topology, options: Options, peers: Mapping[str, Collection[str]]) -> None:
        self.topology, self._objective, self._peers = topology, options.objective, peers
        self.total_demand = 0.0
        nodes = len(topology.names)
        self._by_source = np.argsort(topology.source, kind="stable")
        self._by_target = np.argsort(self._by_source)
        self._sources: list[list[int]] = [[] for _ in range(nodes)]
        self._targets: list[list[int]] = [[] for _ in range(nodes)]
        for source, target in zip(topology.source.tolist(), topology.target.tolist(), strict=True):
            self._sources[target].append(source)
            self._targets[source].append(target)
        self._boxes, self._masked = [b""] * nodes, [b""] * nodes
        self._directive = Directive(False, np.zeros(nodes, np.intp))
        self._rounds = self._best_round = 0

    def questions(self, epoch: int, solve: int, step: int) -> list[Relay]:
        serving = step % 2 == 1
        each = zip(self.topology.members, self._boxes, self._directive.move.tolist(), strict=True)
        return [
            Relay(
                session=member.session,
                epoch=epoch,
                solve=solve,
                step=step,
                boxes=boxes,
                total_demand=self.total_demand if step == 1 else 0.0,
                keep=serving and self._directive.keep,
                move=bytes([move if serving else 0]),
                setup=None if step else self._setup(node),
            )
            for node, (member, boxes, move) in enumerate(each)
        ]

    def accept(self, node: int, answer: Reply | Post) -> None:
        if not isinstance(answer, Post):
            raise Refused("privacy", "a standard answer to a sealed question")
        if answer.step % 2:
            sizes = OFFER_BYTES * len(self._sources[node]), 0
        else:
            sizes = REQUEST_BYTES * len(self._targets[node]), FIGURE_BYTES * _figures_in(answer.step)
        if (len(answer.boxes), len(answer.masked)) != sizes:
            raise Refused("malformed", "the wrong number of boxes or masked figures")
        self._boxes[node], self._masked[node] = answer.boxes, answer.masked

    def complete(self, step: int) -> Totals | None:
        if step % 2:
            self._sort(OFFER_BYTES, self._by_source, self._targets)
            return None
        self._sort(REQUEST_BYTES, self._by_target, self._sources)
        sums = unmasked_sum(self._masked, _figures_in(step)).tolist()
        if sums[0] < 0 or (step <= 2 and sums[0] > (1e18 if step == 0 else 1e30)):
            raise Refused("bad_sum", "the nodes' figures add up to a total that no network can have")
        if step == 0:
            self.total_demand = sums[0]
            return None
        self._rounds += 1
        return Totals(*sums)

    def follow(self, directive: Directive) -> None:
        self._directive = directive
        if directive.keep:
            self._best_round = self._rounds

    def plans(self, solve: int) -> list[Plan]:
        return [Plan(self._named(targets), sealed=(solve, self._best_round)) for targets in self._targets]

    def flows(self) -> dict[str, NodePlan]:
        return {}

    def _sort(self, size: int, order: Indices, senders: list[list[int]]) -> None:
        """Turn what each node posted into what each is to receive."""
        boxes = np.frombuffer(b"".join(self._boxes), np.uint8).reshape(-1, size)[order].tobytes()
        end = 0
        for node, its_senders in enumerate(senders):
            start, end = end, end + size * len(its_senders)
            self._boxes[node] = boxes[start:end]

    def _setup(self, node: int) -> SealedSetup:
        members, position = self.topology.members, self.topology.position
        peers = sorted(position[name] for name in self._peers[members[node].name])
        return SealedSetup(
            self._objective,
            self._named(self._sources[node]),
            self._named(self._targets[node]),
            tuple(Peer(*members[peer].process, members[peer].key) for peer in peers),
        )

    def _named(self, nodes: list[int]) -> tuple[str, ...]:
        return tuple(self.topology.names[node] for node in nodes)


def _figures_in(step: int) -> int:
    return len(Totals._fields) if step else 1
