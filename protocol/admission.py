"""Who belongs to a sealed network, in a form that its coordinator can carry and cannot forge.

    the admission key   signs a `Voucher` for each token's key
    a token's key       signs the `Pass` of the site that joins with it
    a site's key        signs that site's card

The admission key also signs a `Charter` whenever it removes a site, withdraws a token or is replaced. The
nodes, the coordinator and the key's holder all check a `Roll` of these by the same rules. Time is Unix time.
"""

import hashlib
from collections import Counter
from typing import Annotated, NamedTuple, Self

import msgspec
from msgspec import Meta, Struct, structs
from nacl.exceptions import CryptoError
from nacl.signing import SigningKey, VerifyKey

from protocol.keys import KeyPair
from protocol.messages import Key, Name
from protocol.names import name_fault

MOST_SITES = 2_000  # that find their own links, in one network
MOST_VOID, MOST_SUCCESSIONS = 4_000, 1_000
GRACE_SECONDS = 300.0  # for clocks that differ, and for a pass to get round

Time = Annotated[float, Meta(ge=0, le=1e11)]


def signer_of(keys: KeyPair) -> bytes:
    """The public key that checks what `keys` sign. It is Ed25519, from the same secret."""
    return bytes(SigningKey(keys.derived("signing")).verify_key)


def lobby_keys(coordinator_key: bytes) -> KeyPair:
    """For those who are not enrolled. They prove only that the caller knows the coordinator's key."""
    return KeyPair.of(hashlib.blake2b(coordinator_key, digest_size=32, person=b"fogward-lobby").digest())


class Signed(Struct, frozen=True, kw_only=True, omit_defaults=True):
    signature: Annotated[bytes, Meta(max_length=64)] = b""

    def signed(self, keys: KeyPair) -> Self:
        return structs.replace(self, signature=SigningKey(keys.derived("signing")).sign(self._body).signature)

    def is_signed_by(self, signer: bytes) -> bool:
        try:
            VerifyKey(signer).verify(self._body, self.signature)
        except CryptoError:
            return False
        return True

    @property
    def digest(self) -> bytes:
        return hashlib.sha256(self._body).digest()

    @property
    def _body(self) -> bytes:
        """With its kind, so that no signature on one kind passes for another's."""
        unsigned = structs.replace(self, signature=b"")
        return msgspec.msgpack.encode(("fogward", type(self).__name__, unsigned), order="sorted")


class Voucher(Signed, frozen=True, kw_only=True):
    issuer: Key
    token: Key
    expires: Time
    uses: Annotated[int, Meta(ge=1, le=2**31)]

    @property
    def id(self) -> str:
        return self.token.hex()[:8]


class Pass(Signed, frozen=True, kw_only=True):
    name: Name
    key: Key  # for its boxes and masks
    signer: Key  # of its cards
    voucher: Voucher


class Charter(Signed, frozen=True, kw_only=True):
    """The `members` stay whatever becomes of their tokens. A `void` token admits no other site."""

    issuer: Key
    made_at: Time
    members: Annotated[frozenset[Key], Meta(max_length=MOST_SITES)]  # the digests of their passes
    void: Annotated[tuple[tuple[Key, Time], ...], Meta(max_length=MOST_VOID)]  # each until it expires


class Succession(Signed, frozen=True, kw_only=True):
    """An admission key signs the one that replaces it."""

    key: Key


class Roll(Struct, frozen=True, kw_only=True, omit_defaults=True):
    successions: Annotated[tuple[Succession, ...], Meta(max_length=MOST_SUCCESSIONS)] = ()
    charter: Charter | None = None
    passes: Annotated[dict[Name, Pass], Meta(max_length=MOST_SITES)] = {}

    def key_after(self, anchor: bytes) -> bytes:
        """The admission key now, for one who trusts `anchor`."""
        for succession in self.successions:
            anchor = succession.key if succession.is_signed_by(anchor) else anchor
        return anchor


class Merged(NamedTuple):
    roll: Roll
    charter_fault: str | None
    faults: dict[str, str]  # why each of the passes that were refused is


def merged(known: Roll, offered: Roll, anchor: bytes, seen_until: float) -> Merged:
    """`known` with whatever of `offered` is genuine. Only a charter takes anything away.

    Whoever holds a token can date a pass as they like. But one that was made in time would be `known` by now,
    if the roll has been followed until `seen_until`, and its token had expired by then.
    """
    charter_fault = None
    if offered.charter not in (None, known.charter):
        known, charter_fault = _amended(known, offered, anchor)
    rules, faults = _Rules(known, anchor, seen_until), {}
    for name, own in offered.passes.items():
        if rules.passes.get(name) != own and (fault := rules.admit(name, own)):
            faults[name] = fault
    return Merged(structs.replace(known, passes=rules.passes), charter_fault, faults)


def _amended(known: Roll, offered: Roll, anchor: bytes) -> tuple[Roll, str | None]:
    charter, successions, key = offered.charter, known.successions, known.key_after(anchor)
    assert charter is not None
    for succession in offered.successions:
        if succession not in successions and succession.is_signed_by(key):
            successions, key = (*successions, succession), succession.key
    if charter.issuer != key:
        return known, (
            "it is signed by another key than the admission key; if its holder says that the key was lost, "
            "set admission_key to the one that they give"
        )
    if not charter.is_signed_by(key):
        return known, "it has been altered"
    if known.charter is not None and known.charter.issuer == key and charter.made_at <= known.charter.made_at:
        return known, "it is replayed: a later one is known"
    roll = Roll(successions=successions, charter=charter)
    return merged(roll, Roll(passes=known.passes), anchor, 0.0).roll, None


class _Rules:
    def __init__(self, roll: Roll, anchor: bytes, seen_until: float) -> None:
        self.passes, self._key = dict(roll.passes), roll.key_after(anchor)
        charter = roll.charter if roll.charter and roll.charter.issuer == self._key else None
        self._members, self._void = (charter.members, dict(charter.void)) if charter else (frozenset(), {})
        self._seen_until = max(seen_until, charter.made_at - GRACE_SECONDS if charter else 0.0)
        self._uses = Counter(own.voucher.token for own in self.passes.values())
        self._keys = {own.key for own in self.passes.values()}

    def admit(self, name: str, own: Pass) -> str | None:
        """Gives the cause, if it is refused."""
        if own.name != name or name_fault(name):
            return "its pass is for another name, or for one that no site can have"
        if own.digest not in self._members and (fault := self._token_fault(own)):
            return fault
        if name in self.passes or own.key in self._keys:
            return "its id or its key is already a member's, which only the admission key can remove"
        if len(self.passes) >= MOST_SITES:
            return f"the network has {MOST_SITES:,} sites, which is the most"
        self.passes[name] = own
        self._uses[own.voucher.token] += 1
        self._keys.add(own.key)
        return None

    def _token_fault(self, own: Pass) -> str | None:
        voucher = own.voucher
        if voucher.issuer != self._key:
            return "its token was not made by this network's admission key, or that has since been replaced"
        if not voucher.is_signed_by(self._key):
            return "its token is forged or altered"
        if not own.is_signed_by(voucher.token):
            return "its pass is forged or altered"
        if voucher.token in self._void:
            return "its token has been revoked, or a site that joined with it has been removed"
        if voucher.expires <= self._seen_until:
            return "its token has expired"
        if self._uses[voucher.token] >= voucher.uses:
            return "its token has been used"
        return None
