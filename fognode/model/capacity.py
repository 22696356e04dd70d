"""A server as routing sees it, and as its neighbours are told of it. Times are in seconds."""

import math
from typing import final

from msgspec import Struct


@final
class Curve(Struct, frozen=True):
    """A request's time or cost at a server: base + step · max(requests there − free, 0)."""

    base: float
    step: float
    free: float = 0.0

    def scaled(self, size: float) -> "Curve":
        """That of a server which is `size` times as large, and as busy."""
        return Curve(self.base, self.step / size, self.free * size)

    @property
    def rounded(self) -> "Curve":
        """As a sealed site quotes it, since the exact one is a capacity in all but name.

        The base goes up, so that the rounding never draws work away from an equal server.
        """
        if not (self.base and self.step):
            return self
        base = math.exp2(math.ceil(8 * math.log2(self.base)) / 8)
        return Curve(base, to_half_a_doubling(self.step), to_half_a_doubling(self.free + 1) - 1)


def to_half_a_doubling(value: float) -> float:
    return math.exp2(round(2 * math.log2(value)) / 2) if value > 0 else 0.0


@final
class Margin(Struct, frozen=True):
    """What a request's own time and its wait are multiplied by, to hold its time against a deadline.

    Half of all answers come within the first two, and nearly all within the next two.
    """

    own: float = 1.0
    wait: float = 1.0
    sure_own: float = 1.0
    sure_wait: float = 1.0
    reading: float = 1.0  # on the time to read a prompt, which starts as a guess


@final
class Capacity(Struct, frozen=True, kw_only=True):
    """What is not known is 0."""

    seconds: float = 0.0  # of a request that has the server to itself
    workers: int = 0
    batch_gain: float = 1.0
    load: float = 0.0  # under the plan
    cap: float = 0.0
    margin: Margin = Margin()

    @property
    def size(self) -> float:
        """How many requests it works on at once."""
        return max(self.workers, 1) * self.batch_gain

    @property
    def time(self) -> Curve:
        """How long a request is predicted to take: its own work, and its wait once every worker is busy."""
        return Curve(self.seconds, self.seconds / self.size, max(self.workers - 1, 0))
