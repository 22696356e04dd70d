"""What sealed boxes hold. The coordinator needs to know only their sizes."""

from typing import NamedTuple

from protocol.arrays import Floats


class Request(NamedTuple):
    """From a source to a server. A box holds one number of each field."""

    demand: Floats
    price: Floats
    anchor: Floats
    weight: Floats
    candidate: Floats


class Offer(NamedTuple):
    """From a server to a source."""

    flow: Floats
    accepted: Floats  # of the candidate


TAG_BYTES = 16  # they come first
REQUEST_BYTES = TAG_BYTES + 8 * len(Request._fields)
OFFER_BYTES = TAG_BYTES + 8 * len(Offer._fields)
