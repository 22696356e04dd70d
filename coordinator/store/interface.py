"""What the coordinator needs from the place where its state and its enrolled nodes are kept."""

from collections.abc import Callable
from typing import Protocol

from msgspec import Struct

from coordinator.membership.invitations import Invitations
from coordinator.store.state import State
from protocol.energy.keeper import Shelf
from protocol.errors import FogwardError

Enrolled = dict[str, bytes]  # public keys by name


class Replica(Struct, frozen=True):
    """One coordinator, as it describes itself to the others."""

    host: str
    http: str  # the address of its API
    public_key: str


class Deposed(FogwardError):
    """This coordinator no longer leads."""


class Store(Protocol):
    """A state file or an etcd. A call that cannot be carried out raises FogwardError, and may be repeated."""

    kind: str
    overlap_seconds: float  # for which `confirm` lets a leader go on; 0 where there is only ever one
    energy: Shelf  # for the account, which only a leader may write

    async def campaign(self, candidate: Replica) -> State | Replica:
        """Try once to lead. Gives the state, with a new epoch that is already stored; or who leads."""

    async def confirm(self) -> None:
        """Stay the leader. If this returns, any successor starts after it was called. Raises Deposed."""

    async def save(self, state: State) -> None:
        """Store the state, but only while this coordinator leads."""

    async def poll_enrolled(self) -> Enrolled | None:
        """The enrolled nodes, or None if they are as last given."""

    async def edit_enrolled(self, change: Callable[[Enrolled], None]) -> Enrolled:
        """Apply `change`, perhaps more than once, so that no other edit is lost. Gives the result."""

    async def read_invitations(self) -> Invitations: ...

    async def edit_invitations(self, change: Callable[[Invitations], Invitations]) -> None:
        """Store what `change` gives. It may be called more than once, so that no other edit is lost."""

    async def aclose(self) -> None:
        """Hand over the lead, if this coordinator has it, and let go of the store."""
