"""A server as routing sees it, and as its neighbours are told of it. Times are in seconds."""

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
