"""What the holder of a sealed network's admission key does: invite, remove, and replace the key.

A token is made with no coordinator. All else signs a charter, which the coordinator must carry to the nodes.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import tomli_w
from msgspec import Struct, structs

from coordinator.membership.enrolment import locked
from coordinator.membership.invitations import KEPT_SECONDS, MOST_INVITATIONS, Invitation
from fogward.provisioning.asking import ask_coordinator
from protocol.admission import (
    GRACE_SECONDS,
    Charter,
    Roll,
    Succession,
    Voucher,
    lobby_keys,
    merged,
    signer_of,
)
from protocol.errors import InputError
from protocol.joining import Amend, Token
from protocol.keys import KeyPair, KeyText
from protocol.runtime.settings import Address, Addresses, FileName, read_toml, settings_of
from protocol.runtime.stored import Stored, read_stored, write_stored

CONFIG_FORMAT = BOOK_FORMAT = 1


class AdmissionConfig(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """admission.toml. The first three are as in any site's node.toml."""

    coordinator: Address | Addresses
    coordinator_key: KeyText
    admission_key: KeyText
    secret_key_file: FileName = "admission.key"


class _Book(Stored, frozen=True, kw_only=True):
    roll: Roll = Roll()  # as it was last checked
    tokens: tuple[Voucher, ...] = ()  # with none of their secrets


def admission_text(address: str, coordinator_key: bytes, admission_key: bytes) -> str:
    keys = {"coordinator_key": coordinator_key.hex(), "admission_key": admission_key.hex()}
    head = "# Whoever has this folder decides who may join. Keep it away from the coordinator's host.\n"
    return head + tomli_w.dumps({"format": CONFIG_FORMAT, "coordinator": address, **keys})


def is_admission(path: Path) -> bool:
    """As against a coordinator's settings, which name no coordinator, or a node's, which have an id."""
    keys = read_toml(path, CONFIG_FORMAT).keys()
    return "id" not in keys and not keys.isdisjoint({"coordinator", "coordinator_key"})


@contextmanager
def holding(path: Path) -> Iterator["Admission"]:
    if not is_admission(path):
        raise InputError(f"{path} is no admission.toml; `fogward init --empty --privacy sealed` writes one")
    with locked(path.parent):
        yield Admission(path)


class Admission:
    def __init__(self, path: Path) -> None:
        self._config = config = settings_of(read_toml(path, CONFIG_FORMAT), AdmissionConfig, path)
        self._key_file, self._book_file = path.parent / config.secret_key_file, path.with_name("members.json")
        stored = read_stored(self._book_file, _Book, BOOK_FORMAT, "unused tokens then cannot be revoked")
        self._book = stored or _Book(format=BOOK_FORMAT)
        self._addresses = (config.coordinator,) if isinstance(config.coordinator, str) else config.coordinator
        self._coordinator_key = bytes.fromhex(config.coordinator_key)
        self.refusals: list[str] = []  # of what the coordinator gave

    @property
    def members(self) -> list[str]:
        return sorted(self._book.roll.passes)

    def invite(self, uses: int, seconds: float, addresses: Sequence[str] = ()) -> tuple[Token, Invitation]:
        own, keys, now = self._keys(), KeyPair.generate(), time.time()
        voucher = Voucher(issuer=signer_of(own), token=signer_of(keys), expires=now + seconds, uses=uses)
        kept = [each for each in self._book.tokens if now < each.expires + KEPT_SECONDS]
        self._store(tokens=(*kept, voucher)[-MOST_INVITATIONS:])
        token = Token(tuple(addresses) or self._addresses, self._coordinator_key, keys, voucher.signed(own))
        return token, self._invitations()[-1]

    def tokens(self, revoke: str | None = None) -> list[Invitation]:
        self._fetch()
        if revoke is not None:
            found = [each for each in self._book.tokens if each.id == revoke.strip().lower()]
            if not found:
                raise InputError("no token has that id; `fogward invite --list` gives the ids")
            self._amend(self._keys(), void=found)
        return self._invitations()

    def remove(self, name: str) -> None:
        """Its token is revoked with it, or it could join again."""
        self._fetch()
        if (own := self._book.roll.passes.get(name)) is None:
            raise InputError(f"{name!r} is not a member; `fogward status` gives the names")
        self._amend(self._keys(), without=name, void=[own.voucher])

    def replace_key(self) -> tuple[bytes, bool]:
        """Gives the new key, and whether the old one signed it. Cut short, it goes on with the same one."""
        old, draft = self._keys() if self._key_file.exists() else None, self._draft_file
        self._fetch()
        if not draft.exists():
            KeyPair.generate().write(draft)
        new = KeyPair.read(draft)
        try:
            self._amend(new, successions=[Succession(key=signer_of(new)).signed(old)] if old else [])
        except InputError:
            if old is not None:
                raise
            raise InputError(
                f"{self._key_file} is lost, so nothing can vouch for a new key. In coordinator.toml, set "
                f'admission_key = "{signer_of(new).hex()}", send it SIGHUP, and run this again'
            ) from None
        draft.replace(self._key_file)
        return signer_of(new), old is not None

    @property
    def _draft_file(self) -> Path:
        return self._key_file.with_name(f"{self._key_file.name}.next")

    @property
    def _anchor(self) -> bytes:
        charter = self._book.roll.charter
        return charter.issuer if charter else bytes.fromhex(self._config.admission_key)

    def _keys(self) -> KeyPair:
        if not self._key_file.exists():
            raise InputError(
                f"{self._key_file} is missing, so no site can be invited or removed. Those that have joined "
                "go on as they are. Restore it, or make another with `fogward rekey`"
            )
        keys = KeyPair.read(self._key_file)
        if signer_of(keys) != self._anchor and not self._draft_file.exists():
            raise InputError(
                f"{self._key_file} is not this network's admission key, or has been replaced; restore that, "
                "or if members.json is lost, set admission_key to what `fogward rekey` last printed"
            )
        return keys

    def _fetch(self) -> None:
        roll, charter_fault, faults = merged(self._book.roll, self._ask(Roll()), self._anchor, 0.0)
        self.refusals = [f"the coordinator's charter is refused: {charter_fault}"] if charter_fault else []
        self.refusals += [f"the coordinator lists {name!r}, but {fault}" for name, fault in faults.items()]
        self._store(roll=roll)

    def _amend(
        self,
        keys: KeyPair,
        without: str | None = None,
        void: Collection[Voucher] = (),
        successions: Sequence[Succession] = (),
    ) -> None:
        roll = self._book.roll
        made_at = max(time.time(), roll.charter.made_at + 1e-3 if roll.charter else 0.0)
        voided = dict(roll.charter.void if roll.charter else ()) | {own.token: own.expires for own in void}
        passes = {name: own for name, own in roll.passes.items() if name != without}
        charter = Charter(
            issuer=signer_of(keys),
            made_at=made_at,
            members=frozenset(own.digest for own in passes.values()),
            void=tuple(each for each in voided.items() if each[1] > made_at - GRACE_SECONDS),
        )
        chain = tuple(dict.fromkeys([*roll.successions, *successions]))
        amended = Roll(successions=chain, charter=charter.signed(keys))
        self._ask(amended)
        self._store(roll=structs.replace(amended, passes=passes))

    def _ask(self, roll: Roll) -> Roll:
        key = self._coordinator_key
        verdict = asyncio.run(ask_coordinator(self._addresses, key, lobby_keys(key), Amend(roll=roll)))
        return verdict.roll or Roll()

    def _store(self, **changes: object) -> None:
        self._book = structs.replace(self._book, **changes)
        write_stored(self._book_file, self._book)

    def _invitations(self) -> list[Invitation]:
        roll = self._book.roll
        used = Counter(own.voucher.token for own in roll.passes.values())
        void = dict(roll.charter.void if roll.charter else ())
        return [
            Invitation(
                key=each.token.hex(),
                expires=each.expires,
                uses=each.uses,
                used=used[each.token],
                revoked=each.token in void or each.issuer != self._anchor,
            )
            for each in self._book.tokens
        ]
