"""What the coordinator must not forget when it is killed, wherever that is kept."""

from msgspec import field, structs

from coordinator.membership.member import Process
from protocol.messages import Amount, Count
from protocol.runtime.stored import Stored

STATE_FORMAT = 1

_UNRECORDED_MARK = ("", 0)  # how the first release wrote `unrecorded`: as one more of the members


class State(Stored, frozen=True, kw_only=True):
    """One coordinator's record for the next. Its *history* begins with the first that found none."""

    epoch: Count  # rises at each start, and each change of leader
    version: Count  # of the last plan that may have been sent
    lease_seconds: Amount  # the longest lease that may still be running
    members: list[tuple[str, Count]]  # the name and session of each process that may hold a plan
    unrecorded: bool = False  # others may hold one too, from before the history
    vetted: list[str] | None = None  # while the history is young, the nodes asked whether that is so
    history_seconds: Amount | None = None  # how far back it goes at least; None for further than any lease
    doubted: tuple[str, ...] = ()  # the servers to which leases from before the history may still send work
    energy_weight: Amount = 0.0  # of that plan, from which a successor goes on following a target
    services: "dict[str, State]" = field(default_factory=dict)  # the same for each but the default

    @property
    def holders(self) -> set[Process]:
        return set(self.members) - {_UNRECORDED_MARK}

    @property
    def misses_holders(self) -> bool:
        return self.unrecorded or _UNRECORDED_MARK in self.members


def succeeding(stored: State | None, unix_time: float) -> State:
    """The state with which a new coordinator starts. The clock keeps epochs rising if the last was lost."""
    last = stored or State(
        format=STATE_FORMAT, epoch=0, version=0, lease_seconds=0, members=[], vetted=[], history_seconds=0
    )
    return structs.replace(last, epoch=max(last.epoch + 1, int(unix_time)))
