"""A sealed network's roll, as its coordinator keeps it: for the nodes, which take none of it on trust."""

import hashlib
import time
from collections.abc import Callable, Mapping

import msgspec
from msgspec import structs

from coordinator.membership.invitations import Invitations
from coordinator.store.interface import Enrolled, Store
from protocol.admission import Pass, Roll, merged
from protocol.errors import InputError
from protocol.joining import Neighbours


class Registry:
    """It applies the nodes' rules, so that a site which they would refuse is told why when it asks."""

    def __init__(self, store: Store, admission_key: bytes, on_enrolled: Callable[[Enrolled], None]) -> None:
        self.admission_key, self._store, self._on_enrolled = admission_key, store, on_enrolled
        self._roll: Roll | None = None
        self._mark = ""

    def follow(self, stored: Invitations) -> None:
        if (roll := stored.roll or Roll()) != self._roll:
            self._roll, self._mark = roll, hashlib.sha256(msgspec.msgpack.encode(roll)).hexdigest()[:16]

    def with_roll(self, answer: Neighbours, their_mark: str) -> Neighbours:
        if self._roll is None:
            return answer
        answer = structs.replace(answer, roll_mark=self._mark)
        return answer if their_mark == self._mark else structs.replace(answer, roll=self._roll)

    async def admit(self, own: Pass, enrolled: Mapping[str, bytes]) -> None:
        """The pass is stored last, so that one which is stored and not enrolled was shut out on purpose."""
        roll, offered = await self._read(), Roll(passes={own.name: own})
        held = roll.passes.get(own.name)
        if held is not None and held.key == own.key == enrolled.get(own.name):
            return  # the first answer was lost
        if held is not None or enrolled.get(own.name, own.key) != own.key:
            raise InputError(
                f"the id {own.name!r} is taken; choose another, or have that site removed with "
                "`fogward revoke --config admission.toml ID`, and ask for a new token"
            )
        self._with(roll, offered, asked_at := time.time())
        self._on_enrolled(await self._store.edit_enrolled(lambda known: known.update({own.name: own.key})))
        await self._take(offered, asked_at)

    async def amend(self, offered: Roll, enrolled: Mapping[str, bytes]) -> Roll:
        """The pass of a site that is enrolled was taken once, so its token may have expired since."""
        passes = {name: own for name, own in offered.passes.items() if enrolled.get(name) == own.key}
        before, offered = await self._read(), structs.replace(offered, passes=passes)
        if (after := self._with(before, offered, 0.0)) == before:
            return before

        def remove(enrolled: Enrolled) -> None:
            for name in before.passes.keys() - after.passes.keys():
                enrolled.pop(name, None)

        self._on_enrolled(await self._store.edit_enrolled(remove))
        await self._take(offered, 0.0)
        return after

    async def _read(self) -> Roll:
        return (await self._store.read_invitations()).roll or Roll()

    async def _take(self, offered: Roll, seen_until: float) -> None:
        await self._store.edit_invitations(
            lambda known: structs.replace(known, roll=self._with(known.roll or Roll(), offered, seen_until))
        )

    def _with(self, known: Roll, offered: Roll, seen_until: float) -> Roll:
        roll, charter_fault, faults = merged(known, offered, self.admission_key, seen_until)
        if charter_fault is not None:
            raise InputError(f"the coordinator refuses the change: {charter_fault}")
        for name, fault in faults.items():
            raise InputError(f"{name!r} cannot join: {fault}; make another with `fogward invite`")
        return roll
