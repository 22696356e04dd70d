"""Joining a network and finding neighbours: the token, and the messages that plans have no part in.

They share the coordinator's socket with those of `messages`, and are told apart by their first bytes.
"""

import base64
import binascii
import zlib
from dataclasses import dataclass
from typing import Annotated, Self, TypeVar

import msgspec
from msgspec import UNSET, Meta, Struct, UnsetType

from protocol.admission import MOST_SITES, Pass, Roll, Signed, Time, Voucher
from protocol.codec import Refused
from protocol.errors import InputError
from protocol.keys import KeyPair
from protocol.messages import Key, Name
from protocol.runtime.settings import Address, Addresses

T = TypeVar("T")

MOST_CHOSEN = 64  # neighbours that one site may ask for
MAX_REQUEST_BYTES = 512 * 2**10

_PREFIX = msgspec.msgpack.encode(("joining-1", None))[:-1]
_TOKEN_START, _LONGEST_TOKEN = "fogward1_", 8192

Certificate = Annotated[bytes, Meta(max_length=2048)]  # DER


class Message(Struct, frozen=True, kw_only=True, tag_field="type", tag=str.lower):
    pass


class Join(Message, frozen=True, kw_only=True):
    """Sent on a connection that was made with a token's key: enrol `key` as `name`.

    To a sealed network it is sent with the lobby's keys, and has a `proof`.
    """

    name: Name
    key: Key
    proof: Pass | UnsetType = UNSET


class Amend(Message, frozen=True, kw_only=True):
    """Take what this roll adds. The admission key's holder is then given the whole roll.

    A site sends its own pass and the charter if the coordinator has lost them.
    """

    roll: Roll


class Verdict(Message, frozen=True, kw_only=True):
    refusal: Annotated[str, Meta(max_length=1000)] | None = None
    try_again: bool = False
    roll: Roll | UnsetType = UNSET


class Card(Signed, frozen=True, kw_only=True):
    """How to reach a site's proxy and know it. It has a second certificate while it renews the first.

    It is dated and signed only in a sealed network.
    """

    key: Key
    address: Address
    certificates: Annotated[tuple[Certificate, ...], Meta(max_length=2)]
    made_at: Time = 0.0


class Announce(Message, frozen=True, kw_only=True):
    """What a site that finds its own links says each second."""

    card: Card
    chosen: Annotated[tuple[Name, ...], Meta(max_length=MOST_CHOSEN)]
    open: bool  # sites that it has not chosen may choose it
    linked: Annotated[dict[Name, Key], Meta(max_length=MOST_SITES)]
    roster_mark: Annotated[str, Meta(max_length=32)]  # of the last roster that it was sent
    roll_mark: Annotated[str, Meta(max_length=32)] | UnsetType = UNSET  # likewise, in a sealed network


class Neighbours(Message, frozen=True, kw_only=True):
    """The answer to an `Announce`."""

    cards: dict[Name, Card]
    awaited: tuple[Name, ...]  # of the site's links, members that this coordinator has yet to hear from
    removed: tuple[Name, ...]  # of the site's links, those that are members no more
    roster_mark: str
    roster: dict[Name, Address] | None  # the sites that may be chosen, unless the site has this mark
    roll_mark: str | UnsetType = UNSET  # these two likewise, in a sealed network
    roll: Roll | UnsetType = UNSET


def is_joining(data: bytes) -> bool:
    return data.startswith(_PREFIX)


def encode(message: Message) -> bytes:
    return _PREFIX + msgspec.msgpack.encode(message)


def decode_from_guest(data: bytes) -> Join | Amend:
    request: Join | Amend = decode(data[:MAX_REQUEST_BYTES], Join | Amend)  # type: ignore[arg-type]
    return request


def decode_from_member(data: bytes) -> Announce | Amend:
    request: Announce | Amend = decode(data, Announce | Amend)  # type: ignore[arg-type]
    return request


def decode(data: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(data.removeprefix(_PREFIX), type=kind)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused("malformed", repr(str(error)[:200])) from None


@dataclass(frozen=True)
class Token:
    """An invitation as its holder has it. The coordinator keeps only the public half of `keys`.

    A sealed network's has a `voucher`, and its coordinator hears of it only when it is used.
    """

    coordinators: tuple[str, ...]
    coordinator_key: bytes
    keys: KeyPair
    voucher: Voucher | None = None

    def text(self) -> str:
        vouched = [] if self.voucher is None else [self.voucher]
        body = msgspec.msgpack.encode((self.coordinators, self.coordinator_key, self.keys.secret, *vouched))
        return _TOKEN_START + base64.urlsafe_b64encode(body + _checksum(body)).decode().rstrip("=")

    @classmethod
    def parse(cls, text: str) -> Self:
        """Quotes and line breaks from a paste do no harm. No error repeats any of the text."""
        text = "".join(text[:_LONGEST_TOKEN].split()).strip("\"'`‘’“”")
        if not text.startswith(_TOKEN_START):
            raise InputError(
                f"that is not a token, which starts with {_TOKEN_START}; make one with `fogward invite`"
            )
        try:
            data = base64.urlsafe_b64decode(text.removeprefix(_TOKEN_START) + "==")
            if data[-4:] != _checksum(data[:-4]):
                raise ValueError
            told = msgspec.msgpack.decode(data[:-4], type=_Told)
        except (binascii.Error, ValueError, msgspec.DecodeError):
            raise InputError("the token is cut off or mistyped; copy the whole of it again") from None
        return cls(told.coordinators, told.coordinator_key, KeyPair.of(told.secret), told.voucher)


class _Told(Struct, array_like=True, forbid_unknown_fields=True):
    coordinators: Addresses
    coordinator_key: Key
    secret: Key
    voucher: Voucher | None = None


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)
