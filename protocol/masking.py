"""Sums that can be read only whole: fixed-point integers under masks that cancel in pairs.

A solve's few figures need a wide range, and are one long integer. Long lists are 64-bit *words*.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from protocol.codec import Refused, bounded, unbounded
from protocol.solver.arrays import Floats

FIGURE_BYTES = 24
_BITS = 8 * FIGURE_BYTES
_ONE = 2.0**64  # which leaves room for UNFIT from every node of the largest network

WORD_BYTES = 8
Words = NDArray[np.uint64]


def ring_peers(names: Sequence[str], place: int, reach: int) -> list[str]:
    """The sites before and after one. Masks shared with them keep an island from being summed alone."""
    return sorted({names[(place + step) % len(names)] for step in range(-reach, reach + 1)} - {names[place]})


def masked(figures: Floats, mask: int) -> bytes:
    """`figures` side by side in one integer, plus `mask`, modulo its width."""
    parts = [round(figure * _ONE) for figure in bounded(figures).tolist()]
    whole = sum(part << (_BITS * place) for place, part in enumerate(parts)) + mask
    return (whole % (1 << _BITS * len(parts))).to_bytes(FIGURE_BYTES * len(parts), "little")


def without_mask(data: bytes, mask: int) -> bytes:
    """Take a known part of the mask off one node's figures."""
    return ((int.from_bytes(data, "little") - mask) % (1 << 8 * len(data))).to_bytes(len(data), "little")


def unmasked_sum(contributions: Iterable[bytes], count: int) -> Floats:
    """The sum of each of `count` figures. Raises Refused if the masks do not cancel."""
    whole = sum(int.from_bytes(data, "little") for data in contributions)
    sums, half = [], 1 << (_BITS - 1)
    for _ in range(count):
        part = (whole + half) % (1 << _BITS) - half
        if abs(part) >> (_BITS - 10):
            raise Refused("bad_sum", "the masks do not cancel, so some node's figures are wrong")
        sums.append(part / _ONE)
        whole = (whole - part) >> _BITS
    return unbounded(np.array(sums))


def masked_words(values: Floats, one: float, masks: Iterable[Words]) -> bytes:
    """`values` in units of 1 / `one`, plus the masks."""
    words: Words = np.rint(np.nan_to_num(values * one).clip(-(2.0**62), 2.0**62)).astype("<i8").view("<u8")
    for mask in masks:
        words += mask
    return words.tobytes()


def sum_of_words(contributions: Iterable[bytes], count: int, one: float) -> Floats:
    total = np.zeros(count, "<u8")
    for data in contributions:
        total += np.frombuffer(data, "<u8")
    sums: Floats = total.view("<i8") / one
    return sums
