"""Where a leader receives the holders of tokens, and tells members who their neighbours are."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping

from coordinator.membership.directory import Directory
from coordinator.store.interface import Enrolled, Store
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import MAX_REQUEST_BYTES, Announce, Join, Verdict, decode, encode
from protocol.messages import Privacy
from protocol.runtime.timer import now

log = logging.getLogger("coordinator")

POLL_SECONDS = 0.5
JOIN_PAUSE_SECONDS = 0.1  # attempts to join are taken one at a time, and this far apart
MOST_WAITING = 16

Reply = Callable[[bytes], object]


class Reception:
    """One term's. `on_enrolled` is given the enrolled nodes after each site that joins."""

    def __init__(self, store: Store, privacy: Privacy, on_enrolled: Callable[[Enrolled], None]) -> None:
        self.invited: frozenset[bytes] = frozenset()  # the keys of tokens, spent ones too
        self._store, self._privacy, self._on_enrolled = store, privacy, on_enrolled
        self._directory = Directory(now())
        self._enrolled: Mapping[str, bytes] = {}
        self._waiting: asyncio.Queue[tuple[bytes, Join, Reply]] = asyncio.Queue(MOST_WAITING)
        self._tasks = [asyncio.create_task(work) for work in (self._follow_invitations(), self._admit_all())]
        for task in self._tasks:
            task.add_done_callback(lambda ended: ended.cancelled() or ended.result())

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def enrol(self, enrolled: Mapping[str, bytes]) -> None:
        self._enrolled = enrolled
        self._directory.enrol(enrolled)

    def hear_member(self, name: str, data: bytes, reply: Reply) -> None:
        """Raises Refused."""
        if len(data) > MAX_REQUEST_BYTES:
            raise Refused("oversized", f"an announcement of {len(data)} bytes is over the limit")
        if (answer := self._directory.answer(name, decode(data, Announce), now())) is not None:
            reply(encode(answer))

    def hear_guest(self, token_key: bytes, data: bytes, reply: Reply) -> None:
        try:
            self._waiting.put_nowait((token_key, decode(data[:1024], Join), reply))
        except Refused:
            return
        except asyncio.QueueFull:
            reply(encode(Verdict(refusal="too many sites are joining at once", try_again=True)))

    async def _follow_invitations(self) -> None:
        trouble = None
        while True:
            try:
                entries = (await self._store.read_invitations()).entries
            except FogwardError as error:
                if trouble != (trouble := str(error)):
                    log.warning("new tokens cannot be used: %s", error)
            else:
                self.invited, trouble = frozenset(bytes.fromhex(each.key) for each in entries), None
            await asyncio.sleep(POLL_SECONDS)

    async def _admit_all(self) -> None:
        while True:
            token_key, join, reply = await self._waiting.get()
            verdict = Verdict()
            try:
                await self._admit(token_key, join)
            except InputError as error:
                verdict = Verdict(refusal=str(error)[:1000])
            except (FogwardError, OSError) as error:
                verdict = Verdict(refusal=f"the coordinator cannot store it: {error}"[:1000], try_again=True)
            if verdict.refusal is not None:
                log.warning("did not let %r join: %s", join.name, verdict.refusal)
            reply(encode(verdict))
            await asyncio.sleep(JOIN_PAUSE_SECONDS)

    async def _admit(self, token_key: bytes, join: Join) -> None:
        """The token is spent first, so that a crash half way can cost a use, and never give one more."""

        def add(enrolled: Enrolled) -> None:
            if enrolled.setdefault(join.name, join.key) != join.key:
                raise InputError(
                    f"the id {join.name!r} is taken; choose another, or remove that site at the coordinator, "
                    "with `fogward revoke --config coordinator.toml ID`. The token is still good"
                )

        if self._enrolled.get(join.name) == join.key:
            return  # the first answer was lost
        if self._privacy == "sealed":
            raise InputError("the network is sealed, so its keys are pinned by hand; see `fogward enrol`")
        await self._store.edit_invitations(lambda known: known.with_use(token_key, time.time()))
        try:
            self._on_enrolled(await self._store.edit_enrolled(add))
        except (FogwardError, OSError):
            with contextlib.suppress(FogwardError, OSError):
                await self._store.edit_invitations(lambda known: known.with_use_undone(token_key))
            raise
        log.info("enrolled %r, with the token whose id is %s", join.name, token_key.hex()[:8])
