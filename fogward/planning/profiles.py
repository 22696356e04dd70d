"""Dealing a scenario out, so that each node gets its own values and nothing of anyone else's."""

from collections.abc import Mapping

import numpy as np

from coordinator.solver.options import Options
from fognode.model.profile import Profile
from fogward.scenario.deadlines import late_links, timely_service
from fogward.scenario.model import Scenario, Service
from protocol.errors import InputError
from protocol.masking import ring_peers
from protocol.messages import Privacy
from protocol.names import DEFAULT
from protocol.solver.blind import too_large


def check_metric(scenario: Scenario, options: Options) -> None:
    if options.privacy == "sealed" and options.metric == "coupled":
        for service in scenario.each_service():
            if fault := too_large(sum(len(own) or 1 for own in service.demands)):
                raise InputError(f"{fault}; leave out the metric, to use the diagonal one")


def deal_services(
    scenario: Scenario, options: Options, public_keys: Mapping[str, bytes]
) -> list[dict[str, Profile]]:
    """For each site, its profile for each service."""
    dealt = {
        each.name: deal_profiles(scenario, options.privacy, public_keys, each, options.metric)
        for each in scenario.each_service()
    }
    return [dict(zip(dealt, own, strict=True)) for own in zip(*dealt.values(), strict=True)]


def deal_profiles(
    scenario: Scenario,
    privacy: Privacy,
    public_keys: Mapping[str, bytes],
    service: Service | None = None,
    metric: str | None = None,
    fewest_peers: int = 1,
) -> list[Profile]:
    """A node learns the round trip and price of each link into it. Of a link out of it, it learns the round
    trip only if one of its classes limits that, and which deadlines it misses but not by how much. Without
    `service`, a site's services are taken as one.
    """
    names, links = [site.id for site in scenario.sites], scenario.links
    service = timely_service(links, service or Service(DEFAULT, scenario.sites, ((),) * len(names)))
    sources: list[dict[str, float]] = [{} for _ in names]
    targets: list[dict[str, float]] = [{} for _ in names]
    prices: list[dict[str, float]] = [{} for _ in names]
    columns = (
        links.source,
        links.target,
        links.rtt_ms,
        np.zeros(len(links)) if links.price is None else links.price,
    )
    for source, target, rtt_ms, price in zip(*(column.tolist() for column in columns), strict=True):
        sources[target][names[source]] = targets[source][names[target]] = rtt_ms
        if price:
            prices[target][names[source]] = price
    sealed = privacy == "sealed"
    late = late_links(links, service)
    rings = [ring_peers(names, place, fewest_peers) for place in range(len(names))]
    each = zip(service.sites, service.demands, sources, targets, prices, rings, late, strict=True)
    return [
        Profile(
            site=site,
            sources=into if site.service_rate or not scenario.services else {},
            targets=tuple(out),
            privacy=privacy,
            pinned_keys={name: public_keys[name] for name in (*into, *out, *ring)} if sealed else {},
            min_mask_peers=min(len(ring), fewest_peers) if sealed else 0,
            allows_coupled=sealed and metric == "coupled",
            demands=demands,
            link_prices=priced,
            target_rtt_ms=out if any(demand.max_rtt_ms is not None for demand in demands) else {},
            late_links=too_slow,
        )
        for site, demands, into, out, priced, ring, too_slow in each
    ]
