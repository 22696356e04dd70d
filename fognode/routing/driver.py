"""What a node needs of a proxy. `fognode.haproxy.runtime.driver` is the one implementation."""

from collections.abc import Callable, Mapping
from typing import Protocol

from fognode.config.proxy import StaticConfig
from fognode.model.measurements import Answer, Sample, Stats, Timing
from fognode.routing.runtime_config import RuntimeConfig
from protocol.errors import FogwardError


class ProxyError(FogwardError):
    """The proxy could not be reached or would not do as it was told. It is worth trying again."""


class ProxyAbsent(ProxyError):
    """The proxy is not running, so it forwards nothing."""


class Driver(Protocol):
    """RuntimeConfig and readings are those of each of the wiring's services, in order."""

    on_sample: Callable[[Sample], None]  # is called for each request that the proxy reports
    on_timing: Callable[[Timing], None]  # for each of those that came from this site's users
    on_access: Callable[[str], None]  # for each line of the access log

    def prepare(self, *rules: RuntimeConfig) -> None:
        """Leave what the proxy needs in order to start, and to start with `rules`."""

    async def save(self, *rules: RuntimeConfig) -> None:
        """Have the proxy start with `rules` next time."""

    async def read(self) -> list[Stats]:
        """The proxy's totals and state. Called about once a second, and before any `enforce`."""

    def answered(self) -> Mapping[Answer, int]:
        """The users' requests that `read` has found to have ended, since this was last called."""

    async def enforce(self, *rules: RuntimeConfig) -> None:
        """See that the proxy follows `rules`, whatever has happened to it."""

    async def rewire(self, wiring: StaticConfig, *rules: RuntimeConfig) -> None:
        """Have the proxy run `wiring`, if it does not already, with no request dropped."""

    async def rewire_stopped(self, wiring: StaticConfig, *rules: RuntimeConfig) -> None:
        """Have a proxy that is not running start with `wiring` and `rules`."""

    def close(self) -> None: ...
