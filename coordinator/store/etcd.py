"""The store that standby coordinators share. etcd elects the leader; nothing here is a consensus.

| Key, under the prefix | Holds |
| --- | --- |
| leader | The leading `Replica`, on an etcd lease |
| state, holders | The `State`. Its list of members is apart, as it is long and seldom changes |
| nodes/NAME | The public key of an enrolled node |
| enrolment | A random mark, rewritten with each change under nodes/, so that one key tells of them all |
| invitations | The `Invitations` |
| energy, energy/ | The energy account. See `EtcdShelf` |

A lock does not stop a holder that was paused, so every write is conditional on the leader key.
"""

import contextlib
import logging
import secrets
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import msgspec
from msgspec import structs

from coordinator.membership.enrolment import check_enrolled, read_enrolled
from coordinator.membership.invitations import NO_INVITATIONS, Invitations
from coordinator.store.etcd_shelf import EtcdShelf
from coordinator.store.file import read_state
from coordinator.store.gateway import MOST_OPERATIONS, Entry, Gateway, Request
from coordinator.store.interface import Deposed, Enrolled, Replica
from coordinator.store.state import STATE_FORMAT, State, succeeding
from protocol.energy.keeper import FileShelf, Shelf
from protocol.errors import FogwardError
from protocol.keys import parse_public_key
from protocol.runtime.stored import Stored
from protocol.runtime.tasks import off_loop

log = logging.getLogger("coordinator")

T = TypeVar("T")

LEASE_SECONDS = 3  # after the leader's last word, a standby may take over
RENEWAL_SECONDS = 1.0  # for one member's answer, which leaves time to try another
LISTING_SECONDS = 20.0


class EtcdStore:
    """See `Store`. The two files are taken in if etcd has nothing in their place."""

    kind = "etcd"
    # Long enough to ride out an election within etcd. It does not rest on LEASE_SECONDS, since a stalled
    # etcd can end a lease early.
    overlap_seconds = 5.0

    def __init__(self, gateway: Gateway, state_file: Path, enrolled_file: Path) -> None:
        self.gateway = gateway
        self._state_file, self._enrolled_file = state_file, enrolled_file
        self._lease = 0
        self.energy: Shelf = EtcdShelf(
            gateway, lambda: gateway.held_by("leader", self._lease), FileShelf(state_file)
        )
        self._saved = 0  # the revision of the state
        self._listed: list[Entry] = []  # the enrolment key, as it was when `_enrolled` was read
        self._holders: list[tuple[str, int]] | None = None  # as stored, if that is known
        self._version = 0  # this and `_enrolled` are put back if etcd loses its data
        self._enrolled: Enrolled | None = None

    async def campaign(self, candidate: Replica) -> State | Replica:
        etcd = self.gateway
        while True:
            leader, state = await etcd.read("leader", "state")
            self._version = max(self._version, _decode_state(state[0]).version if state else 0)
            if leader and leader[0].lease != self._lease:
                return _decode(leader[0], Replica)
            await self._resign()
            state, holders = await etcd.read("state", "holders")
            first = succeeding(await self._inherited(state, holders), time.time())
            if first.version < self._version:  # etcd was emptied, or restored from a snapshot
                first = _distrusted(structs.replace(first, version=self._version))
            self._lease, self._holders = await etcd.grant(LEASE_SECONDS), None
            outcome = await etcd.transact(
                [etcd.unchanged("leader", 0), etcd.unchanged("state", _revision(state))],
                [etcd.put("leader", msgspec.json.encode(candidate), self._lease), *self._puts(first)],
            )
            if outcome.succeeded:
                self._saved = outcome.revision
                return first

    async def confirm(self) -> None:
        await self.gateway.keep_alive(self._lease, RENEWAL_SECONDS)
        # A member that was cut off may renew a lease that the rest have ended. A read needs the quorum.
        self._require_lead(*await self.gateway.read("leader", seconds=RENEWAL_SECONDS))

    async def save(self, state: State) -> None:
        etcd = self.gateway
        while True:
            puts, self._holders = self._puts(state), None
            # The second condition keeps a write that timed out from landing after a later one.
            outcome = await etcd.transact(
                [etcd.held_by("leader", self._lease), etcd.unchanged("state", self._saved)],
                puts,
                otherwise=[etcd.get("leader"), etcd.get("state")],
            )
            if outcome.succeeded:
                self._saved, self._holders, self._version = outcome.revision, state.members, state.version
                return
            self._require_lead(outcome.found[0])
            self._saved = _revision(outcome.found[1])

    async def poll_enrolled(self) -> Enrolled | None:
        (mark,) = await self.gateway.read("enrolment")
        if mark and mark == self._listed:
            return None
        known = self._enrolled
        self._enrolled, self._listed = await self._list_enrolled()
        return None if self._enrolled == known else self._enrolled

    async def edit_enrolled(self, change: Callable[[Enrolled], None]) -> Enrolled:
        etcd = self.gateway
        while True:
            before, mark = await self._list_enrolled()
            change(after := dict(before))
            check_enrolled("etcd", after)
            edits = [etcd.delete(f"nodes/{name}") for name in before.keys() - after.keys()]
            edits += [self._put_node(name, key) for name, key in after.items() if before.get(name) != key]
            conditions = [etcd.unchanged("enrolment", _revision(mark))]
            if (await etcd.transact(conditions, [*edits, self._put_mark()])).succeeded:
                return after

    async def read_invitations(self) -> Invitations:
        return _decode_invitations(*await self.gateway.read("invitations"))

    async def edit_invitations(self, change: Callable[[Invitations], Invitations]) -> None:
        etcd = self.gateway
        while True:
            (found,) = await etcd.read("invitations")
            put = etcd.put("invitations", msgspec.json.encode(change(_decode_invitations(found))))
            if (await etcd.transact([etcd.unchanged("invitations", _revision(found))], [put])).succeeded:
                return

    async def aclose(self) -> None:
        await self._resign()
        await self.gateway.close()

    async def _resign(self) -> None:
        if self._lease:
            with contextlib.suppress(FogwardError):  # it has run out, or soon will
                await self.gateway.revoke(self._lease)
            self._lease = 0

    def _require_lead(self, leader: list[Entry]) -> None:
        if not leader or leader[0].lease != self._lease:
            raise Deposed("its lease in etcd has ended")

    async def _inherited(self, state: list[Entry], holders: list[Entry]) -> State | None:
        if state and holders:
            return structs.replace(
                _decode_state(state[0]), members=_decode(holders[0], list[tuple[str, int]])
            )
        stored = await off_loop(read_state, self._state_file)
        if stored is None:
            return None
        log.info("taking %s into etcd", self._state_file)
        return _distrusted(stored)  # it may be far older than an etcd that has lost its data

    def _puts(self, state: State) -> list[Request]:
        values: dict[str, object] = {"state": structs.replace(state, members=[])}
        if state.members != self._holders:
            values["holders"] = state.members
        return [self.gateway.put(name, msgspec.json.encode(value)) for name, value in values.items()]

    def _put_mark(self) -> Request:
        return self.gateway.put("enrolment", secrets.token_hex(8).encode())

    def _put_node(self, name: str, key: bytes) -> Request:
        return self.gateway.put(f"nodes/{name}", key.hex().encode())

    async def _list_enrolled(self) -> tuple[Enrolled, list[Entry]]:
        while True:
            mark, nodes = await self.gateway.read("enrolment", "nodes/", seconds=LISTING_SECONDS)
            if mark:
                keys = {
                    node.name.removeprefix("nodes/"): node.value.decode(errors="replace") for node in nodes
                }
                enrolled = {
                    name: parse_public_key(key, f"in etcd, the key of {name!r}") for name, key in keys.items()
                }
                check_enrolled("etcd", enrolled)
                return enrolled, mark
            seed = self._enrolled if self._listed else await off_loop(read_enrolled, self._enrolled_file)
            if not seed:
                return {}, []
            await self._take_in(seed)

    async def _take_in(self, enrolled: Enrolled) -> None:
        """The mark is written last, so a copy that was interrupted is not used, and is made again."""
        log.info("etcd has no enrolled nodes; storing the %d that are known here", len(enrolled))
        etcd = self.gateway
        puts = [*(self._put_node(name, key) for name, key in enrolled.items()), self._put_mark()]
        for start in range(0, len(puts), MOST_OPERATIONS):
            await etcd.transact([etcd.unchanged("enrolment", 0)], puts[start : start + MOST_OPERATIONS])


def _distrusted(state: State) -> State:
    """A state that may be out of date, and so vouches for nobody."""
    return structs.replace(
        state, unrecorded=True, history_seconds=0, doubted=tuple(sorted(dict(state.holders)))
    )


def _revision(found: list[Entry]) -> int:
    return found[0].modified if found else 0


def _decode_state(entry: Entry) -> State:
    if (found := _decode(entry, Stored).format) > STATE_FORMAT:
        raise FogwardError(f"the state in etcd has format {found}, which is newer; upgrade Fogward")
    return _decode(entry, State)


def _decode_invitations(found: list[Entry]) -> Invitations:
    return _decode(found[0], Invitations) if found else NO_INVITATIONS


def _decode(entry: Entry, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(entry.value, type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise FogwardError(
            f"the key {entry.name!r} in etcd is damaged ({error}) and was left as it is; "
            "delete it, or if it is another program's, change prefix in [store]"
        ) from None
