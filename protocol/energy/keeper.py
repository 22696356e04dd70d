"""Keeping a ledger across restarts. Nothing that goes wrong here stops a daemon, or costs a stored day."""

import asyncio
import contextlib
import logging
import secrets
from pathlib import Path
from typing import Protocol

import msgspec

from protocol.energy.ledger import LEDGER_FORMAT, Ledger
from protocol.errors import FogwardError
from protocol.runtime.files import write_atomically
from protocol.runtime.stored import Stored
from protocol.runtime.tasks import off_loop
from protocol.runtime.timer import now

log = logging.getLogger("fogward")

# A kill loses what came since the last write: this share of the daemon's life, within these bounds. After
# four hours that is 288 writes a day, and a large ledger is written less often, to spare an SD card or etcd.
UNSTORED_SHARE, SHORTEST_PAUSE, LONGEST_PAUSE = 0.02, 5.0, 300.0
MOST_BYTES_PER_SECOND = 1000
CLOSING_SECONDS = 2.0


class Damaged(FogwardError):
    """What is stored is not a ledger."""


class Shelf(Protocol):
    """Where a ledger is stored. A call that cannot be carried out raises FogwardError."""

    name: str

    async def read(self) -> bytes | None: ...

    async def write(self, data: bytes) -> None: ...

    async def set_aside(self) -> str:
        """Keep what is stored under another name, and return that."""


class FileShelf:
    """A `Shelf` beside a daemon's state file."""

    def __init__(self, state_file: Path) -> None:
        self._path = state_file.with_name(f"{state_file.stem}-energy.json")
        self.name = str(self._path)

    async def read(self) -> bytes | None:
        try:
            return await off_loop(self._path.read_bytes)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise FogwardError(f"cannot read {self.name}: {error.strerror}") from None

    async def write(self, data: bytes) -> None:
        try:
            await off_loop(write_atomically, self._path, data)
        except OSError as error:
            raise FogwardError(f"cannot write {self.name}: {error.strerror}") from None

    async def set_aside(self) -> str:
        aside = f"{self.name}.damaged-{secrets.token_hex(4)}"
        try:
            await off_loop(self._path.rename, aside)
        except OSError as error:
            raise FogwardError(f"{self.name} is damaged, and cannot be moved: {error.strerror}") from None
        return aside


async def read_ledger(shelf: Shelf) -> Ledger | None:
    if (data := await shelf.read()) is None:
        return None
    try:
        if (found := msgspec.json.decode(data, type=Stored).format) > LEDGER_FORMAT:
            raise FogwardError(f"{shelf.name} has format {found}, which is newer; upgrade Fogward")
        return msgspec.json.decode(data, type=Ledger)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Damaged(f"{shelf.name} is damaged ({error})") from None


class Keeper:
    """`ledger` is None until the stored one has been read. `trouble` says why it cannot be, or be written."""

    def __init__(self, shelf: Shelf) -> None:
        self.ledger: Ledger | None = None
        self.trouble: str | None = None
        self._shelf, self._stored = shelf, b""

    async def run(self) -> None:
        began = now()
        while True:
            await (self.open() if self.ledger is None else self.save())
            pause = min(max(UNSTORED_SHARE * (now() - began), SHORTEST_PAUSE), LONGEST_PAUSE)
            await asyncio.sleep(max(pause, len(self._stored) / MOST_BYTES_PER_SECOND))

    async def open(self) -> None:
        try:
            try:
                stored = await read_ledger(self._shelf)
            except Damaged as error:
                stored, aside = None, await self._shelf.set_aside()
                log.error("%s; it is kept as %s, and the energy account begins again", error, aside)
        except FogwardError as error:
            self._note(str(error))
        else:
            self.ledger = stored or Ledger(format=LEDGER_FORMAT, account=secrets.randbits(53))
            self._note(None)

    async def save(self) -> None:
        if self.ledger and self.ledger.days and (data := msgspec.json.encode(self.ledger)) != self._stored:
            try:
                await self._shelf.write(data)
            except FogwardError as error:
                self._note(str(error))
            else:
                self._stored = data
                self._note(None)

    async def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CLOSING_SECONDS):
                await self.save()

    def _note(self, trouble: str | None) -> None:
        if trouble is not None and trouble != self.trouble:
            log.error("%s; the energy account goes on, and is stored once that is mended", trouble)
        elif trouble is None and self.trouble is not None:
            log.info("the energy account is being stored again")
        self.trouble = trouble
