"""What sealed boxes hold. The coordinator needs to know only their sizes."""

from collections.abc import Iterable
from itertools import accumulate, pairwise
from typing import NamedTuple

from protocol.solver.arrays import Floats


class Request(NamedTuple):
    """From a source to a server. A box holds one number of each field, for each class of the source."""

    demand: Floats
    price: Floats
    anchor: Floats
    weight: Floats
    candidate: Floats


class CoupledRequest(NamedTuple):
    """In its place under the coupled metric, where the server keeps the anchor and the weight."""

    demand: Floats
    price: Floats
    scale: Floats
    even: Floats
    candidate: Floats


SEED_FIELDS = 4  # follow each of those: whole numbers of 48 bits, which seed the source's secret row


class Offer(NamedTuple):
    """From a server to a source."""

    flow: Floats
    accepted: Floats  # of the candidate


TAG_BYTES = 16  # they come first


def request_fields(is_coupled: bool) -> int:
    return len(CoupledRequest._fields) + SEED_FIELDS if is_coupled else len(Request._fields)


def offer_fields(is_coupled: bool) -> int:
    """With the coupled metric an offer ends with how readily the server takes more: 1 − κ, rounded."""
    return len(Offer._fields) + is_coupled


def box_bytes(fields: int, classes: int = 1) -> int:
    return TAG_BYTES + 8 * fields * classes


def cut(data: bytes, sizes: Iterable[int]) -> list[bytes]:
    """`data` in pieces of these sizes."""
    return [data[start:end] for start, end in pairwise(accumulate(sizes, initial=0))]
