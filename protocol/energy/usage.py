"""Energy used and saved, in a form that can be added up across servers and across time."""

from collections.abc import Iterable
from operator import add, sub
from typing import Annotated

from msgspec import Meta, Struct, structs

from protocol.names import MAX_SERVICES

JOULES_PER_KWH = 3.6e6
MOST_WATTS = 1e9  # of one server: a power station. More would drown a day's other figures

Amount = Annotated[float, Meta(ge=0, le=1e30)]
Change = Annotated[float, Meta(ge=-1e30, le=1e30)]
AccountId = Annotated[int, Meta(ge=0, le=2**53)]


class Usage(Struct, frozen=True, array_like=True):
    """Seconds are summed over servers. Time with no figure is in none of these. New fields go at the end."""

    seconds: Amount = 0.0
    joules: Amount = 0.0  # the servers' own
    always_on_joules: Amount = 0.0  # an estimate of `joules` for the same requests with every server awake
    cloud_joules: Amount = 0.0  # of the requests that only sleep or the energy weight sent to the cloud
    estimated_seconds: Amount = 0.0  # of `seconds`, those with no reading from a meter
    estimated_joules: Amount = 0.0
    asleep_seconds: Amount = 0.0
    wakes: Amount = 0.0
    observed_seconds: Amount = 0.0
    would_save_joules: Change = 0.0  # in those, had the plan been followed
    simulated_seconds: Amount = 0.0  # of `seconds`, those of a meter that says it is simulated

    def __add__(self, other: "Usage") -> "Usage":
        return Usage(*map(add, structs.astuple(self), structs.astuple(other)))

    def __mul__(self, factor: float) -> "Usage":
        return Usage(*(factor * figure for figure in structs.astuple(self)))

    def with_joules_times(self, factor: float) -> "Usage":
        figures = structs.asdict(self).items()
        return structs.replace(self, **{name: factor * value for name, value in figures if "joules" in name})

    def since(self, earlier: "Usage") -> "Usage":
        """What running totals have grown by. They fall when a node is killed, to what it had stored."""
        if self.seconds < earlier.seconds:
            return Usage()
        changes = map(sub, structs.astuple(self), structs.astuple(earlier))
        grown = Usage(*(max(change, 0.0) for change in changes))
        return structs.replace(grown, would_save_joules=self.would_save_joules - earlier.would_save_joules)

    @property
    def saved_joules(self) -> float:
        return self.always_on_joules - self.joules - self.cloud_joules

    @property
    def is_sound(self) -> bool:
        """Whether some servers could have used it. What has NaN in it is not."""
        amounts = structs.astuple(structs.replace(self, would_save_joules=abs(self.would_save_joules)))
        size: float = sum(amounts)
        return size <= MOST_WATTS * max(self.seconds, 1.0) and all(figure >= 0 for figure in amounts)


class Tally(Struct, frozen=True, array_like=True):
    """A site's running totals. From two of them a coordinator has all that came between."""

    account: AccountId  # drawn when the totals began
    servers: Annotated[int, Meta(ge=0, le=MAX_SERVICES)]
    total: Usage
    watts: Amount | None = None  # now, of those of its servers that have a figure


def summed(usages: Iterable[Usage]) -> Usage:
    return Usage(*map(sum, zip(*map(structs.astuple, usages), strict=True)))
