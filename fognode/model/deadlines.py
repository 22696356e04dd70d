"""What deadlines change in a plan. They change only its data, and routing sees none of it.

A deadline counts from a request's arrival at its site, so `user_rtt_ms` is not in it.
"""

from collections.abc import Container, Iterable, Mapping, Sequence

from msgspec import structs

from fognode.model.demand import Demand, class_nodes
from fognode.model.site import Site

TAIL_MEANS = 3.0  # an exponential wait is over three times its mean for e⁻³ of requests, which is 5%

# Refusing a whole class is charged this many times what a server would draw for it, so that refusing even 1%
# saves nothing. A site cannot know what its neighbours draw, so it reckons with at least a usual server's.
REFUSAL_SERVERS, USUAL_SERVER_W = 100.0, 100.0
LEAST_RATE = 0.001  # requests/s: too few to load a server, but a plan must have one awake for them

REOPEN_SHARE = 0.8  # of the deadline. The margin is twice the change that estimates take for noise


def idle_ms(site: Site) -> float:
    """The time of a request that has the server to itself, or 0 with no server."""
    return 1000 * site.batch_gain * site.workers / site.service_rate if site.service_rate else 0.0


def timely_site(site: Site, deadlines_ms: Iterable[float]) -> Site:
    """`site` with a limit on its mean response, for the tightest of the deadlines that its server can meet.

        mean wait ≤ max((deadline − idle time) / 3, batch_gain / μ)

    The second term lets one worker be half busy. Under that, however tight the deadline, a lower load
    only leaves fewer requests in time.
    """
    own_ms = idle_ms(site)
    tightest_ms = min((ms for ms in deadlines_ms if ms >= own_ms), default=None)
    if tightest_ms is None or not own_ms:
        return site
    limit_ms = site.user_rtt_ms + own_ms + max((tightest_ms - own_ms) / TAIL_MEANS, own_ms / site.workers)
    if site.max_response_ms is not None and site.max_response_ms <= limit_ms:
        return site
    return structs.replace(site, max_response_ms=limit_ms)


def timely_class(site: Site, demand: Demand) -> Demand:
    """`demand` without the cloud, if that is too slow. Closing it must not make the rest cheaper to shed."""
    cloud_ms = site.cloud_rtt_ms if demand.cloud_rtt_ms is None else demand.cloud_rtt_ms
    if not demand.cloud or demand.deadline_ms is None or cloud_ms <= demand.deadline_ms:
        return demand
    return structs.replace(demand, cloud=False, refusal_ms=max(demand.refusal_ms, cloud_ms))


def needs_a_server(demand: Demand) -> bool:
    """Of a class as `timely_class` leaves it."""
    return demand.deadline_ms is not None and not demand.cloud


def never_idle(demand: Demand, must_serve: Container[str] = ()) -> Demand:
    """A measured rate of 0 does not say that no request will come, and one cannot wait for a wake."""
    if (needs_a_server(demand) or demand.name in must_serve) and demand.arrival_rate < LEAST_RATE:
        return structs.replace(demand, arrival_rate=LEAST_RATE)
    return demand


def charged_nodes(site: Site, demands: Sequence[Demand], must_serve: Container[str] = ()) -> list[Site]:
    """`class_nodes`, where no energy weight makes it pay to refuse a class that needs a server.

    Such a refusal is charged joules, so that it grows with the weight. Nothing draws them.
    """
    nodes = class_nodes(site, demands)
    for place, demand in enumerate(demands or [Demand(arrival_rate=site.arrival_rate)]):
        if (needs_a_server(demand) or demand.name in must_serve) and (rate := demand.arrival_rate):
            watts = max(site.pue * (site.static_w + site.dynamic_j * rate), USUAL_SERVER_W)
            nodes[place] = structs.replace(nodes[place], cloud_j=REFUSAL_SERVERS * watts / rate)
    return nodes


class LateLinks:
    """The links that are too slow for each class, as a running node follows them.

    A link closes once it is over the deadline, and opens only well under it, so that noise starts no solves.
    """

    def __init__(self) -> None:
        self._server_ms: dict[str, float] = {}
        self._late: dict[float, frozenset[str]] = {}  # by deadline

    def review(
        self, demands: Sequence[Demand], rtt_ms: Mapping[str, float], server_ms: Mapping[str, float]
    ) -> dict[str, frozenset[str]]:
        """By class. `server_ms` has the idle time at the end of each link to judge, or 0 if it is not known.

        The last that was known stands. A server that sleeps tells none, and must not be woken to tell it.
        """
        self._server_ms = {to: ms or self._server_ms.get(to, 0.0) for to, ms in server_ms.items()}
        self._late = {
            deadline_ms: frozenset(
                to
                for to, ms in self._server_ms.items()
                if rtt_ms[to] + ms
                > deadline_ms * (REOPEN_SHARE if to in self._late.get(deadline_ms, ()) else 1)
            )
            for deadline_ms in {own.deadline_ms for own in demands if own.deadline_ms}
        }
        return {own.name: late for own in demands if (late := self._late.get(own.deadline_ms or 0.0))}
