"""What a node needs of a proxy. `fognode.proxy.haproxy` is the one implementation."""

from typing import NamedTuple, Protocol

from fognode.proxy.rules import Rules
from protocol.errors import FogwardError


class ProxyError(FogwardError):
    """The proxy could not be reached or would not do as it was told. It is worth trying again."""


class Reading(NamedTuple):
    """Totals since the proxy started. Two readings can be compared only if `run` is the same."""

    run: str
    arrivals: int  # from this site's users
    served: int  # by this site's service, for anyone
    busy_seconds: float  # added up over its workers
    service_up: bool
    cloud_up: bool
    present: int  # requests now at this site's service


class Driver(Protocol):
    def prepare(self, rules: Rules) -> None:
        """Leave what the proxy needs in order to start, and to start with `rules`."""

    async def enforce(self, rules: Rules) -> Reading:
        """See that the proxy follows `rules`, whatever has happened to it. Called about once a second."""
