"""A site's own values, as a row of nodes.csv or the top of node.toml states them.

Each field carries its range, and a description that completes "give ..." in an error message.
"""

from typing import Annotated

from msgspec import Meta, Struct

MAX_RATE = 1e12
MAX_TIME_MS = 1e9
MAX_POWER = 1e12
MAX_PRICE = 1e9
MAX_WORKERS = 4096

Rate = Annotated[float, Meta(ge=0, le=MAX_RATE, description="requests per second, such as 400")]
Milliseconds = Annotated[float, Meta(ge=0, le=MAX_TIME_MS, description="milliseconds, such as 20")]
Watts = Annotated[float, Meta(ge=0, le=MAX_POWER, description="watts, such as 12.5")]
Joules = Annotated[float, Meta(ge=0, le=MAX_POWER, description="joules per request, such as 0.05")]
Price = Annotated[float, Meta(ge=0, le=MAX_PRICE, description="a price for a million requests, such as 0.4")]
Workers = Annotated[int, Meta(ge=1, le=MAX_WORKERS, description="a whole number of workers, such as 4")]
Gain = Annotated[float, Meta(ge=1, le=MAX_WORKERS, description="a factor of 1 or more, such as 4")]
Pue = Annotated[float, Meta(ge=1, le=100, description="a power usage effectiveness of 1 or more, as 1.3")]
Latitude = Annotated[float, Meta(ge=-90, le=90, description="degrees north, such as 53.35")]
Longitude = Annotated[float, Meta(ge=-180, le=180, description="degrees east, such as -6.26")]


class Site(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """One site of the network: its demand, its server, its limits and its position.

    Only `id`, `arrival_rate` and the position ever leave the node.
    """

    id: str
    arrival_rate: Rate
    service_rate: Rate
    cloud_rtt_ms: Milliseconds
    max_load: Rate | None = None
    user_rtt_ms: Milliseconds = 0.0
    workers: Workers = 1
    batch_gain: Gain = 1.0
    max_response_ms: Milliseconds | None = None
    pue: Pue = 1.0
    static_w: Watts = 0.0
    dynamic_j: Joules = 0.0
    cloud_j: Joules = 0.0
    power_budget_w: Watts | None = None
    max_joules_per_request: Joules | None = None
    can_sleep: bool = False
    sleep_w: Watts = 0.0
    cloud_price: Price = 0.0
    serve_price: Price = 0.0
    lat: Latitude | None = None
    lon: Longitude | None = None
    area: str | None = None


# What describes a site whichever service is meant. Every other field describes one server.
_OF_THE_SITE = (
    "id",
    "arrival_rate",
    "cloud_rtt_ms",
    "user_rtt_ms",
    "cloud_j",
    "cloud_price",
    "lat",
    "lon",
    "area",
)
SERVER_FIELDS = tuple(name for name in Site.__struct_fields__ if name not in _OF_THE_SITE)


def without_server(site: Site) -> Site:
    """The site as it is for a service that it does not run."""
    return Site(service_rate=0.0, **{name: getattr(site, name) for name in _OF_THE_SITE})
