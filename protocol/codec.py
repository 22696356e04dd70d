"""Messages as bytes: the msgpack array [protocol version, message]."""

from typing import TypeVar

import msgspec
import numpy as np

from protocol.arrays import Floats
from protocol.messages import FromCoordinator, FromNode, Message

T = TypeVar("T")

PROTOCOL_VERSION = 1
MAX_MESSAGE_BYTES = 8 * 2**20

# Every number on the wire is finite. This one stands for the cost of a plan that breaks a limit.
UNFIT = 1e30

_PREFIX = msgspec.msgpack.encode((PROTOCOL_VERSION, None))[:-1]
_encoder = msgspec.msgpack.Encoder()
_from_node = msgspec.msgpack.Decoder(FromNode)
_from_coordinator = msgspec.msgpack.Decoder(FromCoordinator)


class Refused(Exception):
    """A peer's message cannot be used. `reason` is one of a few fixed words, fit for a metric's label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


def encode(message: Message) -> bytes:
    return _PREFIX + _encoder.encode(message)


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
        return decoder.decode(memoryview(data)[len(_PREFIX) :])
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
        raise Refused("not_finite", "an array holds NaN, infinity or a number beyond 1e30")
    return values


def bounded(figures: Floats) -> Floats:
    return np.minimum(np.maximum(figures, -UNFIT), UNFIT)


def unbounded(figures: Floats) -> Floats:
    """Undo `bounded`, also in a sum of such figures."""
    return np.where(np.abs(figures) < UNFIT / 2, figures, np.copysign(np.inf, figures))
