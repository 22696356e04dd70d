"""A class of traffic at one site: how much of it there is, and where it may be served."""

from collections.abc import Sequence
from typing import Annotated

from msgspec import Meta, Struct, field, structs

from fognode.model.site import Milliseconds, Price, Rate, Site, without_server
from protocol.names import DEFAULT

REFUSAL_MS = 10_000.0
LONGEST_DEADLINE_MS = 86_400_000

Deadline = Annotated[
    float, Meta(ge=1, le=LONGEST_DEADLINE_MS, description="milliseconds, from 1 up to a day, such as 500")
]


class Demand(Struct, frozen=True, kw_only=True):
    """One class of a site's requests for one service, as a row of demand.csv states it."""

    name: str = field(default=DEFAULT, name="class")
    arrival_rate: Rate
    cloud_rtt_ms: Milliseconds | None = None  # None for the site's
    cloud_price: Price | None = None  # likewise
    max_rtt_ms: Milliseconds | None = None  # of a link to another site
    neighbours: bool = True
    cloud: bool = True
    refusal_ms: Milliseconds = REFUSAL_MS  # what a refusal counts as, where `cloud` is false
    deadline_ms: Deadline | None = None  # from its arrival at its site, after which an answer is useless

    @property
    def longest_link_ms(self) -> float:
        """The longest round trip to another site that it may make. Negative if it may make none."""
        if not self.neighbours:
            return -1.0
        return float("inf") if self.max_rtt_ms is None else self.max_rtt_ms


def class_nodes(site: Site, demands: Sequence[Demand]) -> list[Site]:
    """A site as the maths sees it: a node for each class, of which the first has the server.

    A refusal is a cloud that is `refusal_ms` away, and that uses neither money nor energy.
    """
    nodes: list[Site] = []
    for demand in demands:
        cloud = {"cloud_rtt_ms": demand.refusal_ms, "cloud_price": 0.0, "cloud_j": 0.0}
        if demand.cloud:
            stated = {"cloud_rtt_ms": demand.cloud_rtt_ms, "cloud_price": demand.cloud_price}
            cloud = {name: value for name, value in stated.items() if value is not None}
        nodes.append(
            structs.replace(
                without_server(site) if nodes else site, arrival_rate=demand.arrival_rate, **cloud
            )
        )
    return nodes or [site]
