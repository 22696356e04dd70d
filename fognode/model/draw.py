"""What a server drew over a short time. Meters and the power model give these, and the account sums them."""

from typing import NamedTuple


class Reading(NamedTuple):
    """What a meter said, unchecked. It gives at least one of the two."""

    watts: float | None
    joules: float | None = None  # a running total, which may restart or wrap round


class Draw(NamedTuple):
    """One server's, since the last."""

    seconds: float
    joules: float | None  # None for a gap that nothing can fill
    is_measured: bool  # if not, `joules` is from the learned or the stated figures
    is_awake: bool  # all through; not while it stops, sleeps or wakes
    served: int  # requests
    woke: bool = False  # a wake ended in it
