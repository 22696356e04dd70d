"""A transcript, sorted into its solves and its sums."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from protocol.codec import Refused, addressed, decode_from_coordinator, decode_from_node
from protocol.errors import InputError
from protocol.messages import (
    Ask,
    Heartbeat,
    Hello,
    Lease,
    Message,
    Part,
    Poll,
    Post,
    Privacy,
    Relay,
    Reply,
    Share,
)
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
    """One solve of a transcript."""

    privacy: Privacy
    objective: Objective
    hellos: dict[str, Hello]  # each node's last before the solve
    dialogues: dict[str, Dialogue]
    shares: dict[str, Share]  # each node's part of its last plan, where that was sent in the open

    @property
    def length(self) -> int:
        return sum(dialogue.steps for dialogue in self.dialogues.values())


@dataclass
class Sum:
    """One sum of a transcript."""

    hellos: dict[str, Hello]
    polls: dict[str, Poll] = field(default_factory=dict)
    parts: dict[str, bytes] = field(default_factory=dict)


@dataclass
class History:
    """One service of a transcript, in order."""

    solves: list[Recording] = field(default_factory=list)
    sums: dict[tuple[int, int], Sum] = field(default_factory=dict)
    hellos: dict[str, Hello] = field(default_factory=dict)  # the last of each node
    hints: dict[str, float] = field(default_factory=dict)  # from each node's last heartbeat that had one
    draws: dict[str, list[tuple[float, float]]] = field(default_factory=dict)  # planned load, and open watts
    messages: int = 0

    @property
    def names(self) -> tuple[str, ...]:
        """Of every node that said hello or took part."""
        return tuple(
            dict.fromkeys([*self.hellos, *(name for each in self.solves for name in each.dialogues)])
        )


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


def read_history(path: Path, service: str = DEFAULT) -> History:
    """Raises InputError for a foreign or truncated file, and for one that holds no solve."""
    history, shares, loads = History(), dict[str, Share](), dict[str, float]()
    solves: dict[tuple[int, int], tuple[dict[str, Hello], dict[str, Dialogue], dict[str, Share]]] = {}
    for node, message in _messages(path, service, history):
        if isinstance(message, Ask | Relay | Reply | Post):
            if (number := (message.epoch, message.solve)) not in solves:
                solves[number] = dict(history.hellos), defaultdict(Dialogue), (shares := {})
            if isinstance(message, Ask | Relay):
                solves[number][1][node].questions[message.step] = message
            else:
                solves[number][1][node].answers[message.step] = message
        elif isinstance(message, Poll):
            if (number := (message.epoch, message.number)) not in history.sums:
                history.sums[number] = Sum(dict(history.hellos))
            history.sums[number].polls[node] = message
        elif isinstance(message, Part) and (asked := history.sums.get((message.epoch, message.number))):
            asked.parts[node] = message.masked
        elif isinstance(message, Hello):
            history.hellos[node] = message
        elif isinstance(message, Heartbeat):
            if message.price_hint:
                history.hints[node] = message.price_hint
            if (tally := message.report and message.report.energy) and tally.watts and node in loads:
                history.draws.setdefault(node, []).append((loads[node], tally.watts))
        elif isinstance(message, Lease) and message.plan and (share := message.plan.share):
            shares[node], loads[node] = share, share.local + sum(share.inflow.values())
    for hellos, spoken, planned in solves.values():
        if dialogues := {name: dialogue for name, dialogue in spoken.items() if dialogue.steps}:
            history.solves.append(Recording(*_terms(path, dialogues), hellos, dialogues, planned))
    if not history.solves:
        raise InputError(f"{path} holds no solve; record one with `fogward run --transcript FILE`")
    return history


def _messages(path: Path, service: str, history: History) -> Iterator[tuple[str, Message]]:
    for direction, node, data in read_transcript(path):
        about, data = addressed(data)
        if about != service:
            continue
        history.messages += 1
        try:
            yield node, decode_from_coordinator(data) if direction == "sent" else decode_from_node(data)
        except Refused as refusal:
            if direction == "sent":  # or else the coordinator refused it too
                raise InputError(f"{path}: message {history.messages} cannot be read: {refusal}") from None


def _terms(path: Path, dialogues: dict[str, Dialogue]) -> tuple[Privacy, Objective]:
    kinds = {type(m) for d in dialogues.values() for m in (*d.questions.values(), *d.answers.values())}
    setups = [dialogue.questions[0].setup for dialogue in dialogues.values()]
    if kinds not in ({Ask, Reply}, {Relay, Post}) or None in setups or setups[0] is None:
        raise InputError(f"{path} holds a solve that no coordinator could have run; record it again")
    return "sealed" if Relay in kinds else "standard", setups[0].objective
