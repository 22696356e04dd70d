"""What two nodes share for one sealed solve: a key for each direction, and a stream of masks."""

import msgspec
import numpy as np
from nacl import bindings as sodium
from nacl.exceptions import CryptoError

from protocol.masking import WORD_BYTES, Words
from protocol.messages import Peer

_MASK_BLOCK_STEPS = 64


class Channel:
    """One node's end of an encrypted channel to a peer, for one solve.

    Every key is derived from the pair's secret, both names and sessions, and the `occasion`: the epoch, the
    solve, and any terms that both must have been given alike. A step's number is its nonce. So a box opens
    only where and when it was meant to.
    """

    def __init__(self, secret: bytes, me: Peer, peer: Peer, occasion: tuple[object, ...]) -> None:
        self._secret, self._ends, self._occasion = secret, (me, peer), occasion
        self._sending = self._derive("box", me, peer)
        self._receiving = self._derive("box", peer, me)
        self._pair = (me, peer) if me.name < peer.name else (peer, me)
        self._sign = 1 if me.name < peer.name else -1
        self._block, self._stream = (-1, 0), b""

    def seal(self, step: int, plain: bytes) -> bytes:
        return sodium.crypto_secretbox(plain, step.to_bytes(24, "little"), self._sending)

    def open(self, step: int, box: bytes) -> bytes | None:
        """What the peer sealed in `step`, or None if the box is anything else."""
        try:
            return sodium.crypto_secretbox_open(box, step.to_bytes(24, "little"), self._receiving)
        except CryptoError:
            return None

    def reversed(self) -> "Channel":
        """The peer's end, which opens what this one sealed."""
        return Channel(self._secret, self._ends[1], self._ends[0], self._occasion)

    def mask(self, step: int, size: int) -> int:
        """A number of `size` bytes that is never used again, and that the peer subtracts."""
        block, place = divmod(step, _MASK_BLOCK_STEPS)
        if self._block != (block, size):
            seed = self._derive("mask", *self._pair, block, size)
            self._block = block, size
            self._stream = sodium.randombytes_buf_deterministic(size * _MASK_BLOCK_STEPS, seed)
        return self._sign * int.from_bytes(self._stream[place * size : (place + 1) * size], "little")

    def word_mask(self, step: int, count: int) -> Words:
        """Likewise, `count` words."""
        seed = self._derive("words", *self._pair, step, count)
        words = np.frombuffer(sodium.randombytes_buf_deterministic(WORD_BYTES * count, seed), "<u8")
        return words if self._sign > 0 else -words

    def _derive(self, *context: object) -> bytes:
        label = msgspec.msgpack.encode((*self._occasion, *context))
        return sodium.crypto_generichash_blake2b_salt_personal(
            label, key=self._secret, person=b"fogward-sealed-1"
        )


def shared_secret(own_secret: bytes, peer_key: bytes) -> bytes | None:
    """None for a public key that gives no secret, such as zero."""
    try:
        return sodium.crypto_box_beforenm(peer_key, own_secret)
    except CryptoError:
        return None
