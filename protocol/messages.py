"""Every message on the wire. docs/protocol.md gives their meaning and order.

Arrays are little-endian float64 in `bytes`. Times are seconds and rates are requests/s.
"""

from enum import IntEnum
from typing import Annotated, Literal

from msgspec import UNSET, Meta, Struct, UnsetType

from protocol.names import DEFAULT, MAX_CLASSES, MAX_NAME_LENGTH, MAX_NODES, MAX_SERVICES
from protocol.solver.blind import MOST_UNKNOWNS
from protocol.solver.rounds import Objective
from protocol.traffic import Report

CLOCK_MARGIN = 1.02  # clocks on different hosts may run this much apart

Privacy = Literal["standard", "sealed"]
Name = Annotated[str, Meta(min_length=1, max_length=MAX_NAME_LENGTH)]
Names = Annotated[tuple[Name, ...], Meta(max_length=MAX_NODES)]
Count = Annotated[int, Meta(ge=0, le=2**53)]
Amount = Annotated[float, Meta(ge=0, le=1e18)]
Rate = Annotated[float, Meta(ge=0, le=1e12)]
ClassCount = Annotated[int, Meta(ge=0, le=MAX_CLASSES)]
Key = Annotated[bytes, Meta(min_length=32, max_length=32)]
Move = Annotated[int, Meta(ge=0, le=255)]


class Message(Struct, frozen=True, kw_only=True, tag_field="type", tag=str.lower, omit_defaults=True):
    """`session` is drawn by a node when it starts, so nothing meant for an earlier process counts."""

    session: Count


class Place(Struct, frozen=True, omit_defaults=True):
    lat: Annotated[float, Meta(ge=-90, le=90)] | None = None
    lon: Annotated[float, Meta(ge=-180, le=180)] | None = None
    area: Annotated[str, Meta(max_length=MAX_NAME_LENGTH)] | None = None


class TrafficClass(Struct, frozen=True, omit_defaults=True):
    """What the coordinator is told of one class at the standard level."""

    name: Name
    demand: Rate
    barred: Names = ()  # the targets that it may not go to
    cloud: bool = True  # if false, what no server takes is refused


class Hello(Message, frozen=True, kw_only=True):
    """A node's public description. `revision` rises when any of its values changes, private ones too."""

    name: Name
    revision: Count
    stamp: Amount
    privacy: Privacy
    sources: Names
    targets: Names
    demand: Rate | None = None  # never in sealed mode
    place: Place = Place()
    returning: bool = False  # it has been in contact with a coordinator before
    mask_peers: Names = ()  # in sealed mode, those whose keys it pins although it has no link to them
    min_mask_peers: Count = 0  # with links or without
    classes: Annotated[tuple[TrafficClass, ...], Meta(max_length=MAX_CLASSES)] = ()  # never in sealed mode
    class_count: ClassCount | None = None  # in sealed mode; None from a release that knows of no classes
    coupled: bool = False  # in sealed mode, its owner allows the coupled metric
    discreet: bool | None = None  # in sealed mode; None from a release that knows of no sums or even solves


class EnergyHints(Struct, frozen=True, omit_defaults=True):
    """The scales of a server's power and sleep, each rounded too coarsely to give a figure away."""

    weight: Annotated[float, Meta(ge=0, le=1e9)] = (
        0.0  # at which a request's energy counts as much as its time
    )
    wake_seconds: Annotated[float, Meta(ge=0, le=1e6)] = 0.0  # this and the next are 0 without on_sleep
    dwell_seconds: Annotated[float, Meta(ge=0, le=1e6)] = 0.0


class Heartbeat(Message, frozen=True, kw_only=True):
    """The answer to a lease. It says that the node is within its part of plan `version`."""

    epoch: Count
    stamp: Amount
    echo: Amount
    version: Count
    fits: bool  # its server can take what that plan sends it
    price_hint: Annotated[float, Meta(ge=1e-30, le=1e30)] | None = None  # never in sealed mode
    earlier_hold: Amount = 0.0  # the length of a promise from before this epoch, while that still binds it
    report: Report | None = None  # never in sealed mode
    hints: EnergyHints | None = None  # likewise
    waking: bool = False  # the plan gives its server work, and it is not up yet. Likewise


class Goodbye(Message, frozen=True, kw_only=True):
    """The node has stopped forwarding, and is leaving."""


class ClassShare(Struct, frozen=True):
    """One class's row of a plan."""

    demand: Amount
    local: Amount
    forward: dict[Name, Amount]


class Share(Struct, frozen=True, omit_defaults=True):
    """One node's part of a plan: its row and its column. The row is the sum of any `classes`."""

    demand: Amount
    local: Amount
    forward: dict[Name, Amount]
    inflow: dict[Name, Amount]
    price: Amount
    classes: dict[Name, ClassShare] = {}

    @property
    def by_class(self) -> dict[str, ClassShare]:
        return self.classes or {DEFAULT: ClassShare(self.demand, self.local, self.forward)}


class Plan(Struct, frozen=True, omit_defaults=True):
    """With neither `share` nor `sealed`, the node is left out and stands alone."""

    targets: Names = ()
    share: Share | None = None
    sealed: tuple[Count, Count] | None = None  # the solve and round whose share the node already holds

    @property
    def has_share(self) -> bool:
        return self.share is not None or self.sealed is not None


class Gate(IntEnum):
    """How much a source may send to one target."""

    CLOSED = 0  # nothing: the target is gone
    HOLD = 1  # no more than it sends now, and no more than planned
    OPEN = 2  # what is planned


class Rest(IntEnum):
    """Whether a server to which the plan gives nothing may sleep."""

    ALLOWED = 0
    NOT_YET = 1  # one that is to take over its users is still waking
    FORBIDDEN = 2  # the network needs all its speed, so one that sleeps is woken


class SleepTerms(Struct, frozen=True, omit_defaults=True):
    rest: Rest = Rest.ALLOWED
    wake_seconds: Amount = 0.0  # the longest among the servers that this node may use


class Lease(Message, frozen=True, kw_only=True):
    """The coordinator's heartbeat. It lets a node follow plan `version` until `echo` + `seconds`."""

    epoch: Count
    serial: Count
    stamp: Amount
    echo: Amount
    revision: Count
    seconds: Amount
    drop_seconds: Amount
    objective: Objective
    version: Count = 0
    plan: Plan | None = None  # repeated until the node acknowledges it
    gates: bytes = b""  # a Gate for each of the plan's targets
    settled: bool = False  # no neighbour can still be sending what an earlier plan allowed
    sleep: SleepTerms | None = None  # None while energy plays no part


class Refusal(Message, frozen=True, kw_only=True):
    reason: Annotated[str, Meta(max_length=1000)]


class Step(Message, frozen=True, kw_only=True, gc=False):
    """One question or answer of a solve. Steps count from 0."""

    epoch: Count
    solve: Count
    step: Count


class Setup(Struct, frozen=True, omit_defaults=True):
    """A node's column for one solve: a link from each of `sources`, then each class's link to the cloud.

    A source is listed once for each of its classes that may come here.
    """

    objective: Objective
    total_demand: Amount
    sources: Names
    link_demand: bytes
    classes: Annotated[tuple[Name, ...], Meta(max_length=MAX_CLASSES)] = ()  # the node's own, if it names any


class Ask(Step, frozen=True, kw_only=True):
    """`rows` holds price and candidate for each link, then anchor and weight if `coupling` is given."""

    rows: bytes
    coupling: Annotated[float, Meta(ge=0, lt=1)] | None = None
    move: Move = 0
    setup: Setup | None = None  # in step 0


class Reply(Step, frozen=True, kw_only=True):
    flow: bytes
    figures: bytes


class Peer(Struct, frozen=True, array_like=True):
    name: Name
    session: Count
    key: Key


class SealedSetup(Struct, frozen=True, omit_defaults=True):
    """`peers` are those with which the node shares masks. It must have pinned the key of each."""

    objective: Objective
    sources: Names
    targets: Names
    peers: tuple[Peer, ...]
    classes: ClassCount = 0  # of this node, as its hello counted them
    source_classes: tuple[Annotated[int, Meta(ge=1, le=MAX_CLASSES)], ...] = ()  # unless each has one
    unknowns: Annotated[int, Meta(ge=0, le=MOST_UNKNOWNS)] = 0  # with the coupled metric, all nodes' classes
    even: bool = False  # every node is given the same moves, and draws its own lots


class Relay(Step, frozen=True, kw_only=True, omit_defaults=False):
    """Boxes from the node's sources in an odd step, and from its targets in an even one.

    Every field is always sent, and at one width, so that the size does not tell how the solve is going.
    """

    boxes: bytes = b""
    total_demand: Amount = 0.0  # in step 1
    keep: bool = False
    move: Annotated[bytes, Meta(min_length=1, max_length=1)] = b"\0"
    setup: SealedSetup | None = None  # in step 0
    solution: bytes | UnsetType = UNSET  # with the coupled metric, in the later even steps


class Post(Step, frozen=True, kw_only=True):
    """Boxes for the node's targets, with its masked figures, in an even step; for its sources in an odd.

    With the coupled metric, an odd step has its masked part of the system.
    """

    boxes: bytes
    masked: bytes = b""


class Complaint(Step, frozen=True, kw_only=True):
    """The node cannot go on with these neighbours: a key is not the pinned one, or a box did not open."""

    about: Names


class Poll(Message, frozen=True, kw_only=True):
    """Asks a sealed node for its part of a sum, masked with these `peers`."""

    epoch: Count
    number: Count
    peers: tuple[Peer, ...]
    services: Annotated[tuple[Name, ...], Meta(max_length=MAX_SERVICES + 1)]


class Part(Message, frozen=True, kw_only=True):
    epoch: Count
    number: Count
    masked: bytes


FromNode = Hello | Heartbeat | Goodbye | Reply | Post | Complaint | Part
FromCoordinator = Lease | Refusal | Ask | Relay | Poll
