"""Invitations: what the coordinator keeps of the tokens that let new sites enrol themselves."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType, structs

from protocol.admission import Roll
from protocol.errors import InputError
from protocol.keys import KeyText
from protocol.runtime.stored import Stored

INVITATIONS_FORMAT = 1
MOST_INVITATIONS = 2_000
KEPT_SECONDS = 7 * 86_400  # after one expires, so that its holder can be told why it fails


class Invitation(Struct, frozen=True, kw_only=True):
    key: KeyText  # public; the token's secret cannot be had from it
    expires: float  # Unix time
    uses: int
    used: int = 0
    revoked: bool = False

    @property
    def id(self) -> str:
        return self.key[:8]

    def state(self, unix_time: float) -> Literal["revoked", "used", "expired", "open"]:
        if self.revoked:
            return "revoked"
        return "used" if self.used >= self.uses else "expired" if unix_time >= self.expires else "open"


class Invitations(Stored, frozen=True, kw_only=True):
    """All of them. A change gives a new value, or raises InputError."""

    entries: tuple[Invitation, ...] = ()
    roll: Roll | UnsetType = UNSET  # in their place, in a sealed network

    def with_new(self, new: Invitation, unix_time: float) -> "Invitations":
        kept = [each for each in self.entries if unix_time < each.expires + KEPT_SECONDS]
        if len(kept) >= MOST_INVITATIONS:
            kept = [each for each in kept if each.state(unix_time) == "open"]
        if len(kept) >= MOST_INVITATIONS:
            raise InputError(f"{MOST_INVITATIONS:,} tokens are open; revoke some, and make one with --uses")
        return structs.replace(self, entries=(*kept, new))

    def with_revoked(self, token_id: str) -> "Invitations":
        found = [each for each in self.entries if each.id == token_id.strip().lower()]
        if not found:
            raise InputError("no token has that id; `fogward invite --list` gives the ids")
        return self._with(structs.replace(found[0], revoked=True))

    def with_use(self, key: bytes, unix_time: float) -> "Invitations":
        found = self._find(key)
        if found is None or (state := found.state(unix_time)) != "open":
            cause = "has expired" if found is None or state == "expired" else f"has been {state}"
            raise InputError(f"the token {cause}; make another with `fogward invite`")
        return self._with(structs.replace(found, used=found.used + 1))

    def with_use_undone(self, key: bytes) -> "Invitations":
        found = self._find(key)
        return self if found is None else self._with(structs.replace(found, used=max(found.used - 1, 0)))

    def _find(self, key: bytes) -> Invitation | None:
        return next((each for each in self.entries if each.key == key.hex()), None)

    def _with(self, changed: Invitation) -> "Invitations":
        entries = tuple(changed if each.key == changed.key else each for each in self.entries)
        return structs.replace(self, entries=entries)


NO_INVITATIONS = Invitations(format=INVITATIONS_FORMAT)
