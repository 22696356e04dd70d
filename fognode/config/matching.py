"""Which service and which class a request belongs to: the keys of node.toml that say so, and their checks."""

import re
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct

from fognode.model.demand import REFUSAL_MS, Deadline, Demand
from fognode.model.site import Milliseconds, Price, Rate

MOST_HOSTS = 256

PathPrefix = Annotated[
    str,
    Meta(
        pattern=r"\A/[!-\"$->@-~]{0,500}\Z",
        description='the start of a path, as it is sent, such as "/detect/"',
    ),
]
Host = Annotated[
    str,
    Meta(
        pattern=r"(?a)\A(\*\.)?[\w-]{1,63}(\.[\w-]{1,63}){0,20}\Z",
        description='a host name with no scheme or port, such as "detect.example.net" or "*.example.net"',
    ),
]
Hosts = Annotated[
    tuple[Host, ...], Meta(max_length=MOST_HOSTS, description='a list, such as ["a.example.net"]')
]
Header = Annotated[
    str,
    Meta(
        pattern=r"(?a)\A *[\w.-]{1,100} *(:[ -~]{0,500})?\Z",
        description='a header and its value, such as "X-Class: control", or its name alone for any value',
    ),
]


class ClassTable(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A [[services.classes]] table. See docs/configuration.md."""

    name: str
    header: Header | None = None
    path_prefix: PathPrefix | None = None
    arrival_rate: Rate | None = None
    cloud_rtt_ms: Milliseconds | None = None
    cloud_price: Price | None = None
    max_rtt_ms: Milliseconds | None = None
    neighbours: bool = True
    cloud: bool = True
    refusal_ms: Milliseconds = REFUSAL_MS
    deadline_ms: Deadline | None = None

    @property
    def match(self) -> "Match":
        name, _, value = (self.header or "").partition(":")
        return Match((), self.path_prefix or "", name.strip().lower(), value.strip().lower())

    def demand(self, has_cloud: bool, deadline_ms: float | None) -> Demand:
        """`deadline_ms` is the service's."""
        values = {key: getattr(self, key) for key in Demand.__struct_fields__}
        values.update(arrival_rate=self.arrival_rate or 0.0, cloud=self.cloud and has_cloud)
        values.update(deadline_ms=self.deadline_ms or deadline_ms)
        return Demand(**values)


class Match(NamedTuple):
    """What a request must have. Whatever is empty is not asked for. All but the path are in lower case."""

    hosts: tuple[str, ...] = ()
    path_prefix: str = ""
    header: str = ""
    value: str = ""

    def covers(self, other: "Match") -> bool:
        """Whether it takes every request that `other` would."""
        return (
            (other.path_prefix or "/").startswith(self.path_prefix)
            and (not self.header or (self.header == other.header and self.value in ("", other.value)))
            and (not self.hosts or (bool(other.hosts) and all(map(self._has_host, other.hosts))))
        )

    def _has_host(self, host: str) -> bool:
        return any(host.endswith(own[1:]) if own[0] == "*" else host == own for own in self.hosts)


def never_matched(kind: str, named: Sequence[tuple[str, Match]]) -> Iterator[str]:
    """A warning for each of these rules, in their order, that no request can reach."""
    for place, (name, match) in enumerate(named):
        if earlier := next((other for other, wider in named[:place] if wider.covers(match)), None):
            yield (
                f"the {kind} {name!r} can never match, as {earlier!r} comes first and takes its requests; "
                "change their order, or narrow the first"
            )
        elif re.match("fogward-", match.header):
            yield f"the {kind} {name!r} can never match, as users' Fogward- headers are dropped; use another"
