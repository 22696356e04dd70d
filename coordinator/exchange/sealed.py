"""The sealed level: the coordinator sorts boxes that it cannot open, and adds up masked figures."""

from collections.abc import Collection, Mapping

import numpy as np
from msgspec import UNSET

from coordinator.membership.member import Member, Topology
from coordinator.solver.options import Options
from coordinator.solver.plan import Flow, NodePlan
from protocol.boxes import box_bytes, cut, offer_fields, request_fields
from protocol.codec import Refused, bounded, pack
from protocol.masking import FIGURE_BYTES, WORD_BYTES, sum_of_words, unmasked_sum
from protocol.messages import Peer, Plan, Post, Relay, Reply, SealedSetup
from protocol.names import MAX_CLASSES
from protocol.solver import blind
from protocol.solver.arrays import Indices
from protocol.solver.rounds import Directive, Totals


class _Sorting:
    """The way of one kind of box from senders to receivers. It is given an entry for each box."""

    def __init__(self, fields: int, sender: Indices, receiver: Indices, classes: Indices, nodes: int) -> None:
        sizes = np.array([box_bytes(fields, count) for count in range(MAX_CLASSES + 1)])[classes]
        self.posted, self._delivered = (
            np.bincount(end, sizes, nodes).astype(int).tolist() for end in (sender, receiver)
        )
        words, order = sizes // 8, np.argsort(receiver, kind="stable")
        moved = (words.cumsum() - words)[order] - (words[order].cumsum() - words[order])
        self._from_word = (np.arange(words.sum()) + moved.repeat(words[order])).astype(np.int32)

    def deliver(self, posted: list[bytes]) -> list[bytes]:
        """Turn what each node posted into what each is to receive."""
        return cut(np.frombuffer(b"".join(posted), np.uint64)[self._from_word].tobytes(), self._delivered)


class SealedExchange:
    """An exchange of sealed boxes.

    Two steps make a round: requests go from sources to servers, and offers come back.
    Step 0 also gives the total demand, and step 2r the totals of round r. With `is_coupled`, each odd step
    gives a system of equations, whose solution goes back with the offers.
    """

    def __init__(
        self, topology: Topology, options: Options, peers: Mapping[str, Collection[str]], is_coupled: bool
    ) -> None:
        self.topology, self._objective, self._peers = topology, options.objective, peers
        self.total_demand = 0.0
        nodes = len(topology.names)
        self._classes = np.array([member.hello.class_count or 1 for member in topology.members], np.intp)
        self._unknowns, self._solution = int(self._classes.sum()) * is_coupled, b""
        # Boxes are delivered in the order of their senders, so every list of links must be in that order.
        by_target = np.lexsort((topology.source, topology.target))
        sources, targets = topology.source[by_target], topology.target[by_target]
        by_source, classes = np.argsort(sources, kind="stable"), self._classes[sources]
        self._requests = _Sorting(
            request_fields(is_coupled), sources[by_source], targets[by_source], classes[by_source], nodes
        )
        self._offers = _Sorting(offer_fields(is_coupled), targets, sources, classes, nodes)
        self._sources: list[list[int]] = [[] for _ in range(nodes)]
        self._targets: list[list[int]] = [[] for _ in range(nodes)]
        for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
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
                solution=UNSET if serving else self._solution or UNSET,
            )
            for node, (member, boxes, move) in enumerate(each)
        ]

    def accept(self, node: int, answer: Reply | Post) -> None:
        if not isinstance(answer, Post):
            raise Refused("privacy", "a standard answer to a sealed question")
        if answer.step % 2:
            sizes = self._offers.posted[node], WORD_BYTES * blind.system_size(self._unknowns)
        else:
            sizes = self._requests.posted[node], FIGURE_BYTES * _figures_in(answer.step)
        if (len(answer.boxes), len(answer.masked)) != sizes:
            raise Refused("malformed", "the wrong number of boxes or masked figures")
        self._boxes[node], self._masked[node] = answer.boxes, answer.masked

    def unsound(self, step: int) -> dict[int, Refused]:
        return {}  # only its neighbours can tell

    def stand_in_for(self, node: int) -> bool:
        return False  # its masks are in the others' figures, and nobody reveals one

    def complete(self, step: int) -> Totals | None:
        if step % 2:
            self._boxes = self._offers.deliver(self._boxes)
            if self._unknowns:
                total = sum_of_words(self._masked, blind.system_size(self._unknowns), blind.ONE)
                self._solution = pack(bounded(blind.solution(total, self._unknowns)))
            return None
        self._boxes = self._requests.deliver(self._boxes)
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

    def class_flows(self) -> list[Flow]:
        return []

    def _setup(self, node: int) -> SealedSetup:
        members, position = self.topology.members, self.topology.position
        peers = sorted(position[name] for name in self._peers[members[node].name])
        counts = tuple(self._classes[self._sources[node]].tolist())
        return SealedSetup(
            self._objective,
            self._named(self._sources[node]),
            self._named(self._targets[node]),
            tuple(Peer(*members[peer].process, members[peer].key) for peer in peers),
            members[node].hello.class_count or 0,
            counts if max(counts, default=1) > 1 else (),
            self._unknowns,
            self.topology.is_even,
        )

    def _named(self, nodes: list[int]) -> tuple[str, ...]:
        return tuple(self.topology.names[node] for node in nodes)


def why_not_coupled(members: Collection[Member]) -> str | None:
    if unwilling := [member.name for member in members if not member.hello.coupled]:
        return f'{len(unwilling):,} of the nodes, such as {unwilling[0]!r}, do not have metric = "coupled"'
    return blind.too_large(sum(member.hello.class_count or 1 for member in members))


def _figures_in(step: int) -> int:
    return len(Totals._fields) if step else 1
