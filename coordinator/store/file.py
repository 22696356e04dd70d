"""The default store: a state file and enrolled.toml, for a single coordinator."""

import time
from collections.abc import Callable
from pathlib import Path

import msgspec

from coordinator.membership.enrolment import editing_enrolled, locked, read_whole_enrolled
from coordinator.membership.invitations import INVITATIONS_FORMAT, NO_INVITATIONS, Invitations
from coordinator.store.interface import Enrolled, Replica
from coordinator.store.state import STATE_FORMAT, State, succeeding
from protocol.energy.keeper import FileShelf, Shelf
from protocol.runtime.files import write_atomically
from protocol.runtime.stored import read_stored, write_stored
from protocol.runtime.tasks import off_loop


def read_state(path: Path) -> State | None:
    return read_stored(
        path, State, STATE_FORMAT, "starting afresh is safe, but counts plan versions from 1 again"
    )


class FileStore:
    """See `Store`. Every file is read and written on a thread, since a disk can stall."""

    kind = "file"
    overlap_seconds = 0.0

    def __init__(self, state_file: Path, enrolled_file: Path) -> None:
        self.state_file, self.enrolled_file = state_file, enrolled_file
        self.energy: Shelf = FileShelf(state_file)
        self._mark: tuple[int, int, int] | None = None  # of the enrolled file as last read

    async def campaign(self, candidate: Replica) -> State:
        state = succeeding(await off_loop(read_state, self.state_file), time.time())
        await self.save(state)
        return state

    async def confirm(self) -> None:
        """There is no other coordinator to lose the lead to."""

    async def save(self, state: State) -> None:
        await off_loop(write_stored, self.state_file, state)

    async def poll_enrolled(self) -> Enrolled | None:
        return await off_loop(self._read_if_changed)

    async def edit_enrolled(self, change: Callable[[Enrolled], None]) -> Enrolled:
        def edit() -> Enrolled:
            with editing_enrolled(self.enrolled_file) as enrolled:
                if not enrolled and (state := read_state(self.state_file)) and state.holders:
                    read_whole_enrolled(self.enrolled_file)  # or a lost file would be replaced by one name
                change(enrolled)
            return enrolled

        return await off_loop(edit)

    async def read_invitations(self) -> Invitations:
        return await off_loop(self._read_invitations)

    async def edit_invitations(self, change: Callable[[Invitations], Invitations]) -> None:
        def edit() -> None:
            with locked(self.enrolled_file.parent):
                write_atomically(
                    self._invitations_file, msgspec.json.encode(change(self._read_invitations()))
                )

        await off_loop(edit)

    async def aclose(self) -> None:
        """Nothing is held open."""

    @property
    def _invitations_file(self) -> Path:
        return self.enrolled_file.with_name("invitations.json")

    def _read_invitations(self) -> Invitations:
        stored = read_stored(
            self._invitations_file, Invitations, INVITATIONS_FORMAT, "that voids every token"
        )
        return stored or NO_INVITATIONS

    def _read_if_changed(self) -> Enrolled | None:
        last, self._mark = self._mark, None
        try:
            found = self.enrolled_file.stat()
        except OSError:
            mark = None  # reading it gives the cause
        else:
            mark = found.st_ino, found.st_ctime_ns, found.st_size
        enrolled = None if mark is not None and mark == last else read_whole_enrolled(self.enrolled_file)
        self._mark = mark
        return enrolled
