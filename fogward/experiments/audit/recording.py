"""A transcript, sorted into each node's dialogue with the coordinator."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from protocol.codec import Refused, addressed, decode_from_coordinator, decode_from_node
from protocol.errors import InputError
from protocol.messages import Ask, Heartbeat, Hello, Lease, Post, Privacy, Relay, Reply, Share
from protocol.names import DEFAULT
from protocol.solver.rounds import Objective
from protocol.transcript import read_transcript


@dataclass
class Dialogue:
    """One node's questions and answers in one solve, by step."""

    questions: dict[int, Ask | Relay] = field(default_factory=dict)
    answers: dict[int, Reply | Post] = field(default_factory=dict)

    @property
    def steps(self) -> int:
        """How many steps were asked and answered, from the first on."""
        count = 0
        while count in self.questions and count in self.answers:
            count += 1
        return count


@dataclass(frozen=True)
class Recording:
    """One solve of a transcript: the longest, since a node's values may change between solves."""

    privacy: Privacy
    objective: Objective
    names: tuple[str, ...]  # of every node that said hello or took part
    neighbours: dict[str, tuple[str, ...]]  # as each node's last hello lists them
    dialogues: dict[str, Dialogue]
    shares: dict[str, Share]  # each node's part of the last plan, where that was sent in the open
    hints: dict[str, float]  # from each node's last heartbeat that had one
    messages: int


def services_in(path: Path) -> list[str]:
    """The services that a transcript speaks of. The default one is left out if it had no demand."""
    found: dict[str, None] = {}
    for direction, _, data in read_transcript(path):
        service, data = addressed(data)
        if service != DEFAULT or (direction == "received" and DEFAULT not in found and _has_work(data)):
            found[service] = None
    return sorted(found) or [DEFAULT]


def _has_work(data: bytes) -> bool:
    """Whether it is a hello with demand, or with a demand that is sealed."""
    try:
        message = decode_from_node(data)
    except Refused:
        return False
    return isinstance(message, Hello) and message.demand != 0


def read_recording(path: Path, service: str = DEFAULT) -> Recording:
    """Raises InputError for a foreign or truncated file, and for one that holds no solve."""
    solves: dict[tuple[int, int], dict[str, Dialogue]] = defaultdict(lambda: defaultdict(Dialogue))
    neighbours: dict[str, tuple[str, ...]] = {}
    shares: dict[str, Share] = {}
    hints: dict[str, float] = {}
    messages = 0
    for direction, node, data in read_transcript(path):
        about, data = addressed(data)
        if about != service:
            continue
        messages += 1
        try:
            message = decode_from_coordinator(data) if direction == "sent" else decode_from_node(data)
        except Refused as refusal:
            if direction == "received":
                continue  # the coordinator refused it too
            raise InputError(f"{path}: message {messages} cannot be read: {refusal}") from None
        if isinstance(message, Ask | Relay):
            solves[message.epoch, message.solve][node].questions[message.step] = message
        elif isinstance(message, Reply | Post):
            solves[message.epoch, message.solve][node].answers[message.step] = message
        elif isinstance(message, Hello):
            neighbours[node] = message.sources + message.targets
        elif isinstance(message, Heartbeat) and message.price_hint:
            hints[node] = message.price_hint
        elif isinstance(message, Lease) and message.plan and message.plan.share:
            shares[node] = message.plan.share
    longest = max(
        reversed(solves.values()), key=lambda solve: sum(d.steps for d in solve.values()), default={}
    )
    dialogues = {name: dialogue for name, dialogue in longest.items() if dialogue.steps}
    if not dialogues:
        raise InputError(f"{path} holds no solve; record one with `fogward run --transcript FILE`")
    privacy, objective = _terms(path, dialogues)
    names = tuple(dict.fromkeys([*neighbours, *dialogues]))
    return Recording(privacy, objective, names, neighbours, dialogues, shares, hints, messages)


def _terms(path: Path, dialogues: dict[str, Dialogue]) -> tuple[Privacy, Objective]:
    kinds = {type(m) for d in dialogues.values() for m in (*d.questions.values(), *d.answers.values())}
    setups = [dialogue.questions[0].setup for dialogue in dialogues.values()]
    if kinds not in ({Ask, Reply}, {Relay, Post}) or None in setups or setups[0] is None:
        raise InputError(f"{path} holds a solve that no coordinator could have run; record it again")
    return "sealed" if Relay in kinds else "standard", setups[0].objective
