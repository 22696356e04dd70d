"""The energy account in etcd. With thousands of nodes it is too long for one request, so it goes in parts.

The key `energy` names an edition, whose parts are under energy/EDITION/. It changes with the last of them.
"""

import secrets
import zlib
from collections.abc import Callable

from coordinator.store.gateway import Entry, Gateway, Request
from coordinator.store.interface import Deposed
from protocol.energy.keeper import Damaged, FileShelf
from protocol.runtime.tasks import off_loop

PART_BYTES = 2**19  # a third of the most that etcd takes in a request by default
READING_SECONDS = 10.0


class EtcdShelf:
    """See `Shelf`. `leading` gives the condition of every write. `file` is read if etcd has nothing."""

    name = "the key 'energy' in etcd"

    def __init__(self, gateway: Gateway, leading: Callable[[], Request], file: FileShelf) -> None:
        self._etcd, self._leading, self._file = gateway, leading, file

    async def read(self) -> bytes | None:
        head, parts = await self._etcd.read("energy", "energy/", seconds=READING_SECONDS)
        if not head:
            return await self._file.read()
        packed = b"".join(part.value for part in parts if part.name.startswith(_folder(head)))
        try:
            return zlib.decompress(packed)
        except zlib.error as error:
            raise Damaged(f"{self.name} is damaged ({error})") from None

    async def write(self, data: bytes) -> None:
        etcd, edition, packed = self._etcd, secrets.token_hex(8), await off_loop(zlib.compress, data)
        (head,) = await etcd.read("energy")
        *earlier, last = (
            etcd.put(f"energy/{edition}/{start:010}", packed[start : start + PART_BYTES])
            for start in range(0, len(packed), PART_BYTES)
        )
        for part in earlier:
            await self._change(head, part)
        old = [etcd.delete_under(_folder(head))] if head else []
        await self._change(head, last, etcd.put("energy", edition.encode()), *old)

    async def set_aside(self) -> str:
        etcd, aside = self._etcd, f"energy-damaged-{secrets.token_hex(4)}"
        (head,) = await etcd.read("energy")
        if not head:
            return await self._file.set_aside()
        await self._change(head, etcd.put(aside, head[0].value), etcd.delete("energy"))
        return f"the key {aside!r}"

    async def _change(self, head: list[Entry], *operations: Request) -> None:
        """The second condition keeps a write that timed out from landing after a later one."""
        conditions = [self._leading(), self._etcd.unchanged("energy", head[0].modified if head else 0)]
        if not (await self._etcd.transact(conditions, operations)).succeeded:
            raise Deposed(f"{self.name} was not written, as this coordinator may no longer lead")


def _folder(head: list[Entry]) -> str:
    return f"energy/{head[0].value.decode(errors='replace')}/"
