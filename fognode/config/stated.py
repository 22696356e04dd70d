"""What the operator has said of one service, and what is left to be learned."""

from dataclasses import dataclass, field

from fognode.model.demand import Demand
from fognode.model.measurements import Destination, Tier
from fognode.model.site import Site

# What stands in for each value that may be left out, until it is learned. The rate is that of each worker.
FIRST_GUESSES = {
    "arrival_rate": 0.0,
    "service_rate": 100.0,
    "workers": 1,
    "batch_gain": 1.0,
    "cloud_rtt_ms": 100.0,
}
POWER_FIGURES = ("static_w", "dynamic_j", "sleep_w")  # 0 if they are left out, unless there is a meter


@dataclass(frozen=True)
class Stated:
    """What the operator has said. `site` holds a first guess for each key in `unknown`."""

    site: Site
    unknown: frozenset[str]
    rtt_ms: dict[str, float | None]  # of each link, in either direction; None if it is to be measured
    inbound_only: frozenset[str] = frozenset()  # links that this site may not send work over
    addresses: dict[Destination, tuple[str, ...]] = field(default_factory=dict)  # if there is a proxy
    observes: bool = False
    is_sealed: bool = False
    has_service: bool = True
    has_cloud: bool = True
    cloud_has_key: bool = False
    demands: tuple[Demand, ...] = ()  # its classes, of which the last takes every request that is left
    unknown_classes: frozenset[str] = frozenset()  # those whose rate is to be measured
    link_prices: dict[str, float] = field(default_factory=dict)
    unknown_power: frozenset[str] = frozenset()  # the figures that are left to a meter
    shares_meter: bool = False  # with an earlier service, which counts the energy of both

    @property
    def server_address(self) -> tuple[str, ...]:
        return self.addresses.get(Tier.LOCAL, ())
