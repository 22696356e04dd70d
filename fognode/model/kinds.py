"""Requests that differ: what tells them apart, and how much work each is.

Work is counted in *usual requests*. One is the mean of what a server has lately served, polls left out.
"""

import zlib
from typing import NamedTuple, final

from msgspec import Struct

MOST_WORK = 1000.0  # usual requests, that any one is taken for


class Kind(NamedTuple):
    """Each part is the request's bytes, read as Latin-1. A path's ids are collapsed, as in /items/*."""

    method: str
    path: str
    model: str = ""  # that a JSON body asks for

    @property
    def key(self) -> int:
        """What the proxy and neighbours know it by."""
        return zlib.crc32(" ".join(self).encode("latin-1"))

    @property
    def family(self) -> "Kind":
        """It stands for the kinds under one top folder, where those are too many to tell apart."""
        return Kind(self.method, f"/{self.path.lstrip('/').partition('/')[0]}/**")

    def __str__(self) -> str:
        """Safe for a log: whatever is not printable ASCII is escaped."""
        text = f"{self.method} {self.path}" + f" for the model {self.model}" * bool(self.model)
        return text.encode("unicode_escape").decode()


ANY_KIND = Kind("*", "/**")  # likewise, where families are too many


class Request(NamedTuple):
    """What the proxy can tell of a request before it is served."""

    kind: Kind
    body_bytes: int = 0
    unread_bytes: int | None = None  # of a prompt: how much of it is new to its destination
    asks_for_stream: bool = False


@final
class Work(Struct, frozen=True):
    """Of one kind. A prompt is taken to be in the server's cache; see `Mix.rereading`."""

    fixed: float = 1.0
    per_byte: float = 0.0  # of the body
    skips_queue: bool = False
    usual_bytes: float = 0.0
    # The likely and the sure margin on its own time, as multiples of the `Margin` of all kinds together.
    margins: tuple[float, float] = (1.0, 1.0)
    stream_margins: tuple[float, float] = (1.0, 1.0)  # of a request that asks for a stream

    def of(self, body_bytes: float) -> float:
        return min(self.fixed + self.per_byte * body_bytes, MOST_WORK)

    def scaled(self, factor: float) -> "Work":
        return Work(self.fixed * factor, self.per_byte * factor, self.skips_queue, self.usual_bytes)


@final
class Mix(Struct, frozen=True):
    """What a server serves."""

    kinds: dict[int, Work] = {}  # by key, from the one that gives it the most work
    queued: float = 1.0  # the mean work of a request that is found there. Long ones are found more often
    rereading: float | None = None  # seconds for each byte of a prompt that it has not cached, once known

    def work_of(self, kind: Kind) -> Work | None:
        return self.kinds.get(self.key_of(kind))

    def key_of(self, kind: Kind) -> int:
        """Its own, or that of what stands for it."""
        keys = (wider.key for wider in (kind, kind.family))
        return next((key for key in keys if key in self.kinds), ANY_KIND.key)
