"""Where a leader receives the holders of tokens, and tells members who their neighbours are."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable, Mapping

from coordinator.daemon.registry import Registry
from coordinator.membership.directory import Directory
from coordinator.store.interface import Enrolled, Store
from protocol.admission import lobby_keys
from protocol.codec import Refused
from protocol.errors import FogwardError, InputError
from protocol.joining import (
    MAX_REQUEST_BYTES,
    Amend,
    Join,
    Verdict,
    decode_from_guest,
    decode_from_member,
    encode,
)
from protocol.messages import Privacy
from protocol.runtime.timer import now

log = logging.getLogger("coordinator")

POLL_SECONDS = 0.5
JOIN_PAUSE_SECONDS = 0.1  # attempts to join are taken one at a time, and this far apart
MOST_WAITING = 16

Reply = Callable[[bytes], object]


class Reception:
    """One term's. `on_enrolled` is given the enrolled nodes after each site that joins."""

    def __init__(
        self, store: Store, privacy: Privacy, public_key: bytes, on_enrolled: Callable[[Enrolled], None]
    ) -> None:
        self._lobby = frozenset([lobby_keys(public_key).public])
        self._registry: Registry | None = None
        self.invited: frozenset[bytes] = frozenset()  # the keys of tokens, spent ones too; or the lobby's
        self._store, self._privacy, self._on_enrolled = store, privacy, on_enrolled
        self._directory = Directory(now())
        self._enrolled: Mapping[str, bytes] = {}
        self._waiting: asyncio.Queue[tuple[bytes, Join | Amend, Reply]] = asyncio.Queue(MOST_WAITING)
        self._tasks = [asyncio.create_task(work) for work in (self._follow_invitations(), self._admit_all())]
        for task in self._tasks:
            task.add_done_callback(lambda ended: ended.cancelled() or ended.result())

    def close(self) -> None:
        for task in self._tasks:
            task.cancel()

    def trust(self, admission_key: str | None) -> None:
        key = None if admission_key is None else bytes.fromhex(admission_key)
        if key != (self._registry and self._registry.admission_key):
            self._registry = None if key is None else Registry(self._store, key, self._on_enrolled)

    def enrol(self, enrolled: Mapping[str, bytes]) -> None:
        self._enrolled = enrolled
        self._directory.enrol(enrolled)

    def hear_member(self, name: str, data: bytes, reply: Reply) -> None:
        """Raises Refused."""
        if len(data) > MAX_REQUEST_BYTES:
            raise Refused("oversized", f"an announcement of {len(data)} bytes is over the limit")
        site, registry = decode_from_member(data), self._registry
        if isinstance(site, Amend):
            with contextlib.suppress(asyncio.QueueFull):  # it will offer it again
                self._waiting.put_nowait((b"", site, lambda verdict: None))
        elif (answer := self._directory.answer(name, site, now())) is not None:
            reply(encode(registry.with_roll(answer, site.roll_mark or "") if registry else answer))

    def hear_guest(self, token_key: bytes, data: bytes, reply: Reply) -> None:
        try:
            self._waiting.put_nowait((token_key, decode_from_guest(data), reply))
        except Refused:
            return
        except asyncio.QueueFull:
            reply(encode(Verdict(refusal="too many sites are joining at once", try_again=True)))

    async def _follow_invitations(self) -> None:
        trouble = None
        while True:
            try:
                stored = await self._store.read_invitations()
            except FogwardError as error:
                if trouble != (trouble := str(error)):
                    log.warning("new tokens cannot be used: %s", error)
            else:
                self.invited, trouble = frozenset(bytes.fromhex(each.key) for each in stored.entries), None
                if self._registry is not None:
                    self._registry.follow(stored)
                    self.invited = self._lobby
            await asyncio.sleep(POLL_SECONDS)

    async def _admit_all(self) -> None:
        while True:
            token_key, request, reply = await self._waiting.get()
            try:
                verdict = await self._judge(token_key, request)
            except InputError as error:
                verdict = Verdict(refusal=str(error)[:1000])
            except (FogwardError, OSError) as error:
                verdict = Verdict(refusal=f"the coordinator cannot store it: {error}"[:1000], try_again=True)
            if verdict.refusal is not None:
                refused = f"let {request.name!r} join" if isinstance(request, Join) else "amend the roll"
                log.warning("did not %s: %s", refused, verdict.refusal)
            reply(encode(verdict))
            await asyncio.sleep(JOIN_PAUSE_SECONDS)

    async def _judge(self, token_key: bytes, request: Join | Amend) -> Verdict:
        registry = self._registry
        if isinstance(request, Amend) and registry:
            return Verdict(roll=await registry.amend(request.roll, self._enrolled))
        if isinstance(request, Join) and request.proof and registry:
            await registry.admit(request.proof, self._enrolled)
            log.info(
                "enrolled %r, with the token whose id is %s", request.proof.name, request.proof.voucher.id
            )
        elif isinstance(request, Join) and self._privacy == "standard":
            await self._admit(token_key, request)
        else:
            raise InputError("a sealed network takes only the tokens of its admission key, if it has one")
        return Verdict()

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
        await self._store.edit_invitations(lambda known: known.with_use(token_key, time.time()))
        try:
            self._on_enrolled(await self._store.edit_enrolled(add))
        except (FogwardError, OSError):
            with contextlib.suppress(FogwardError, OSError):
                await self._store.edit_invitations(lambda known: known.with_use_undone(token_key))
            raise
        log.info("enrolled %r, with the token whose id is %s", join.name, token_key.hex()[:8])
