"""Putting sites, demand and links together as a scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fognode.site import MAX_RATE, Site
from fogward.gtfs.traffic import Traffic
from fogward.importing.account import Account, counted
from fogward.importing.areas import AREAS, densest_point, rings
from fogward.importing.frames import FrameRates, frame_rates
from fogward.importing.linking import LinkRule
from fogward.importing.places import Places
from fogward.importing.vehicles import REACH_M, note_unreached, vehicles_by_site
from fogward.scenario.geography import place_name
from fogward.scenario.model import Scenario
from protocol.arrays import Floats
from protocol.errors import InputError
from protocol.names import MAX_NODES

ASSUMED_LOAD = 0.5
_ASSUMED_SIGMA = 0.9


@dataclass(frozen=True)
class Servers:
    """What every site is taken to have. The rate and the tolerated time are the paper's."""

    service_rate: float = 400.0
    max_response_ms: float = 500.0
    cloud_rtt_ms: float = 100.0
    user_rtt_ms: float = 5.0

    def __str__(self) -> str:
        return (
            f"each site serves {self.service_rate:g} requests/s within {self.max_response_ms:g} ms, "
            f"{self.user_rtt_ms:g} ms from its users and {self.cloud_rtt_ms:g} ms from the cloud"
        )

    def sites(self, places: Places, areas: Sequence[str], demand: Floats) -> tuple[Site, ...]:
        if demand.max() > MAX_RATE:
            raise InputError(
                f"a site's demand comes to over {MAX_RATE:g} requests/s; scale it down with --load"
            )
        columns = (places.ids, demand.tolist(), places.lat.tolist(), places.lon.tolist(), areas)
        return tuple(
            Site(
                id=name,
                arrival_rate=rate,
                service_rate=self.service_rate,
                cloud_rtt_ms=self.cloud_rtt_ms,
                user_rtt_ms=self.user_rtt_ms,
                max_response_ms=self.max_response_ms,
                lat=lat,
                lon=lon,
                area=area or None,
            )
            for name, rate, lat, lon, area in zip(*columns, strict=True)
        )


@dataclass(frozen=True)
class Assumptions:
    """What a site list does not say. `load`, if given, scales all demand to that share of all capacity."""

    servers: Servers = field(default_factory=Servers)
    link_rule: LinkRule = field(default_factory=LinkRule)
    frame_samples: Path | None = None
    reach_m: float = REACH_M
    load: float | None = None
    seed: int = 1


def assemble(
    name: str, places: Places, traffic: Traffic | None, assumptions: Assumptions, account: Account
) -> Scenario:
    """The scenario of `places`, with everything that was assumed for it noted in `account`."""
    if len(places) > MAX_NODES:
        raise InputError(
            f"the list has {len(places):,} sites and a scenario at most {MAX_NODES:,}; "
            "choose some with --bbox, --operator or --count"
        )
    points, areas = places.points, places.areas
    if areas is None:
        centre = densest_point(points)
        areas = [AREAS[ring] for ring in rings(points, centre)]
        account.note(
            "Assumed", f"five areas: rings round {place_name(centre)}, each with a fifth of the sites"
        )
    fleet = (traffic, frame_rates(assumptions.frame_samples, areas, account)) if traffic else None
    demand = site_demand(places, areas, fleet, assumptions, account)
    sites, links = assumptions.servers.sites(places, areas, demand), assumptions.link_rule.links(points)
    account.note("Assumed", str(assumptions.servers))
    account.note("Assumed", str(assumptions.link_rule))
    pairs = len(links) // 2 if assumptions.link_rule.kind == "radius" else len(links)
    alone = len(sites) - len(np.unique(links.source))
    load = float(demand.sum()) / (len(sites) * assumptions.servers.service_rate)
    account.note(
        "Made",
        f"{counted(len(sites), 'site')} ({alone:,} with no link) and {counted(pairs, 'link')}; "
        f"demand is {demand.sum():,.0f} requests/s, {load:.1%} of capacity",
        sites=len(sites),
        links=pairs,
        unlinked_sites=alone,
        arrival_rate=float(demand.sum()),
        load=load,
    )
    return Scenario(name, sites, links)


def site_demand(
    places: Places,
    areas: Sequence[str],
    fleet: tuple[Traffic, FrameRates] | None,
    assumptions: Assumptions,
    account: Account,
) -> Floats:
    """Requests/s at each site: from the vehicles of `fleet`, else from the list, else from a seeded draw."""
    random, load = np.random.default_rng(assumptions.seed), assumptions.load
    if fleet is not None:
        traffic, rates = fleet
        vehicles = vehicles_by_site(traffic, places.points, assumptions.reach_m)
        note_unreached(traffic, vehicles, assumptions.reach_m, account)
        demand = vehicles * rates.draw(areas, random)
        if places.demand is not None:
            account.note("Dropped", "the list's own demand, as the feed gives it")
    elif places.demand is not None:
        demand = places.demand
    else:
        load = ASSUMED_LOAD if load is None else load
        account.note(
            "Assumed",
            f"demand is log-normal (σ = {_ASSUMED_SIGMA:g}, seed {assumptions.seed}) at {load:.0%} "
            "of capacity; --demand-column or --gtfs gives real demand",
        )
        demand = random.lognormal(0, _ASSUMED_SIGMA, len(places))
    if load is not None:
        if not demand.any():
            raise InputError("there is no demand for --load to scale; leave it out")
        factor = load * len(places) * assumptions.servers.service_rate / float(demand.sum())
        if fleet is not None or places.demand is not None:
            account.note(
                "Assumed", f"demand is multiplied by {factor:.4g}, for --load {load:g}", scale=factor
            )
        demand = demand * factor
    return np.array([float(f"{rate:.9g}") for rate in demand.tolist()])
