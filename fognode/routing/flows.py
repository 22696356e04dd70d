"""What a proxy reports of its own users' requests: exact counts, and a sample of their times."""

from typing import NamedTuple

from fognode.learning.traffic import Destination


class Flow(NamedTuple):
    """The requests of one class, for one service. It labels every count, time and line of the access log."""

    service: str
    class_: str


DEFAULT_FLOW = Flow("default", "default")

ERRORS = 5  # the first digit of the statuses that count as errors


class Answer(NamedTuple):
    """How a request ended. It is what requests are counted by."""

    flow: Flow
    destination: Destination | None  # the last that was tried; None if it was refused
    code: int  # the first digit of its status


class Timing(NamedTuple):
    """How long one user waited."""

    flow: Flow
    destination: Destination
    seconds: float
    weight: float  # how many requests it stands for


def label_of(destination: Destination | None) -> str:
    """A neighbour that is named like one of the other three gets a prefix."""
    if isinstance(destination, str):
        clashes = destination in ("local", "cloud", "refused") or destination.startswith("site:")
        return f"site:{destination}" if clashes else destination
    return "refused" if destination is None else destination.value
