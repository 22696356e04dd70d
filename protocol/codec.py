"""Messages as bytes: the msgpack array [protocol version, message].

That is for the default service. A message about any other is [2, [the service's name, message]], so that a
release which knows of no services refuses it, and says why.
"""

import contextlib
from typing import TypeVar

import msgspec
import numpy as np

from protocol.messages import FromCoordinator, FromNode, Message, Name
from protocol.names import DEFAULT, name_fault
from protocol.solver.arrays import Floats

T = TypeVar("T")

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 8 * 2**20

# Every number on the wire is finite. This one stands for the cost of a plan that breaks a limit.
UNFIT = 1e30

_PREFIX = msgspec.msgpack.encode((PROTOCOL_VERSION, None))[:-1]
_NAMED_PREFIX = msgspec.msgpack.encode((2, (None, None)))[:-2]
_named = msgspec.msgpack.Decoder(tuple[int, tuple[Name, msgspec.Raw]])
_encoder = msgspec.msgpack.Encoder()
_from_node = msgspec.msgpack.Decoder(FromNode)
_from_coordinator = msgspec.msgpack.Decoder(FromCoordinator)


class Refused(Exception):
    """A peer's message cannot be used. `reason` is one of a few fixed words, fit for a metric's label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def encode(message: Message, service: str = DEFAULT) -> bytes:
    head = _PREFIX if service == DEFAULT else _NAMED_PREFIX + _encoder.encode(service)
    return head + _encoder.encode(message)


def addressed(data: bytes) -> tuple[str, bytes]:
    """The service that a message is about, and the message to decode. A damaged one is the default's."""
    if data.startswith(_NAMED_PREFIX) and len(data) <= MAX_MESSAGE_BYTES:
        with contextlib.suppress(msgspec.DecodeError, UnicodeDecodeError, RecursionError):
            service, body = _named.decode(data)[1]
            if not name_fault(service):
                return service, _PREFIX + body
    return DEFAULT, data


def decode_from_node(data: bytes) -> FromNode:
    message: FromNode = _decode(_from_node, data)
    return message


def decode_from_coordinator(data: bytes) -> FromCoordinator:
    message: FromCoordinator = _decode(_from_coordinator, data)
    return message


def _decode(decoder: "msgspec.msgpack.Decoder[T]", data: bytes) -> T:
    if len(data) > MAX_MESSAGE_BYTES:
        raise Refused("oversized", f"a message of {len(data)} bytes is over the limit of {MAX_MESSAGE_BYTES}")
    if not data.startswith(_PREFIX):
        if len(data) > 2 and data[0] == _PREFIX[0] and data[1] < 128:
            detail = (
                f"the peer speaks protocol {data[1]} and this program {PROTOCOL_VERSION}; upgrade the older"
            )
            raise Refused("version", detail)
        raise Refused("malformed", "not a Fogward message")
    try:
        return decoder.decode(data[len(_PREFIX) :])
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise Refused("malformed", repr(str(error)[:200])) from None


def pack(values: Floats) -> bytes:
    return values.astype("<f8", copy=False).tobytes()


def unpack(data: bytes, count: int) -> Floats:
    """Exactly `count` finite numbers."""
    if len(data) != 8 * count:
        raise Refused("malformed", f"an array has {len(data)} bytes in place of {8 * count}")
    values: Floats = np.frombuffer(data, "<f8")
    if not np.abs(values).max(initial=0) <= UNFIT:
        raise not_finite()
    return values


def not_finite() -> Refused:
    return Refused("not_finite", "an array holds NaN, infinity or a number beyond 1e30")


def bounded(figures: Floats) -> Floats:
    return np.minimum(np.maximum(figures, -UNFIT), UNFIT)


def unbounded(figures: Floats) -> Floats:
    """Undo `bounded`, also in a sum of such figures."""
    return np.where(np.abs(figures) < UNFIT / 2, figures, np.copysign(np.inf, figures))
