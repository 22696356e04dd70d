"""Putting sites, demand and links together as a scenario."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from fognode.model.site import MAX_RATE, Site
from fogward.scenario.geography import distinct_pairs, place_name
from fogward.scenario.gtfs.traffic import Traffic
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.areas import AREAS, densest_point, rings
from fogward.scenario.importing.frames import FrameRates, frame_rates
from fogward.scenario.importing.linking import LinkRule
from fogward.scenario.importing.places import Places, too_many_sites
from fogward.scenario.importing.vehicles import REACH_M, note_unreached, vehicles_by_site
from fogward.scenario.model import Links, Scenario
from protocol.errors import InputError
from protocol.names import MAX_NODES
from protocol.solver.arrays import Floats

ASSUMED_LOAD = 0.5
ASSUMED_FIELDS = ("service_rate", "max_response_ms", "cloud_rtt_ms", "user_rtt_ms")
_ASSUMED_SIGMA = 0.9
_NOT_FLOATS = {"workers": int, "can_sleep": bool}


@dataclass(frozen=True)
class Servers:
    """What a site is taken to have unless its list says. The rate and the tolerated time are the paper's.

    `chosen` names the values that the user gave.
    """

    service_rate: float = 400.0
    max_response_ms: float = 500.0
    cloud_rtt_ms: float = 100.0
    user_rtt_ms: float = 5.0
    chosen: tuple[str, ...] = ()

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
        assumed = self._assumed(places)
        columns = {name: values.tolist() for name, values in places.own.items()}
        columns |= {"lat": places.lat.tolist(), "lon": places.lon.tolist(), "arrival_rate": demand.tolist()}

        def site(k: int) -> Site:
            known = {name: column[k] for name, column in columns.items() if not math.isnan(column[k])}
            known |= {name: kind(known[name]) for name, kind in _NOT_FLOATS.items() if name in known}
            return Site(id=places.ids[k], area=areas[k] or None, **assumed | known)

        sites = tuple(map(site, range(len(places))))
        if places.own:
            try:
                msgspec.convert(msgspec.to_builtins(sites), list[Site])
            except msgspec.ValidationError as error:
                raise InputError(f"rows at one position add up to too much ({error}); remove some") from None
        return sites

    def capacity(self, places: Places) -> float:
        """The requests/s that all sites can serve together."""
        own = places.own.get("service_rate", np.full(len(places), np.nan))
        return float(np.nan_to_num(own, nan=self.service_rate).sum())

    def applied(self, places: Places, account: Account) -> Places:
        """Note what is assumed. A chosen value fills a column's gaps, or replaces a column that has none."""
        own = dict(places.own)
        for name in self.chosen:
            if name in own and not np.isnan(own[name]).any():
                del own[name]
                account.note("Dropped", f"the list's own {name}, as --{name.replace('_', '-')} is given")
        places = replace(places, own=own)
        if not own.keys() & {*ASSUMED_FIELDS}:
            account.note("Assumed", str(self))
            return places
        for name, value in self._assumed(places).items():
            if lacking := int(np.isnan(own[name]).sum()) if name in own else len(places):
                sites = f"{counted(lacking, 'site')} with none" if name in own else "every site"
                account.note("Assumed", f"a {name} of {value:g} for {sites}")
        return places

    def _assumed(self, places: Places) -> dict[str, Any]:
        """The paper's tolerated time goes with the paper's server: it would shut a slow one of the list's."""
        stated = places.own.keys() & {"service_rate", "max_response_ms"}
        unlimited = stated and "max_response_ms" not in self.chosen
        return {n: getattr(self, n) for n in ASSUMED_FIELDS if not (unlimited and n == "max_response_ms")}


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
    name: str,
    places: Places,
    traffic: Traffic | None,
    assumptions: Assumptions,
    account: Account,
    links: Links | None = None,
) -> Scenario:
    """The scenario of `places`, with everything that was assumed for it noted in `account`.

    Without `links`, the assumed rule makes them.
    """
    if len(places) > MAX_NODES:
        raise too_many_sites(f"{len(places):,} sites are chosen")
    areas = places.areas or _rings(places, account)
    fleet = (traffic, frame_rates(assumptions.frame_samples, areas, account)) if traffic else None
    places = assumptions.servers.applied(places, account)
    demand = site_demand(places, areas, fleet, assumptions, account)
    sites = assumptions.servers.sites(places, areas, demand)
    if links is None:
        links = assumptions.link_rule.links(places.points)
        account.note("Assumed", str(assumptions.link_rule))
        pairs = len(links) // 2 if assumptions.link_rule.kind == "radius" else len(links)
    else:
        pairs = len(distinct_pairs(np.column_stack([links.source, links.target])))
    alone = len(sites) - len(np.unique(links.source))
    capacity = assumptions.servers.capacity(places)
    load = float(demand.sum()) / capacity if capacity else None
    share = "with no capacity" if load is None else f"{load:.1%} of capacity"
    account.note(
        "Made",
        f"{counted(len(sites), 'site')} ({alone:,} with no link) and {counted(pairs, 'link')}; "
        f"demand is {demand.sum():,.0f} requests/s, {share}",
        sites=len(sites),
        links=pairs,
        unlinked_sites=alone,
        arrival_rate=float(demand.sum()),
        load=load,
    )
    return Scenario(name, sites, links)


def _rings(places: Places, account: Account) -> list[str]:
    """An area for each site that has a position."""
    placed, areas = np.flatnonzero(places.placed), [""] * len(places)
    if len(placed):
        points = places.points[placed]
        centre = densest_point(points)
        for k, ring in zip(placed.tolist(), rings(points, centre).tolist(), strict=True):
            areas[k] = AREAS[ring]
        account.note(
            "Assumed", f"five areas: rings round {place_name(centre)}, each with a fifth of the sites"
        )
    return areas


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
        if not places.placed.any():
            raise InputError("no site has a position, so no vehicle can be near one; leave out --gtfs")
        vehicles = np.zeros(len(places))
        vehicles[places.placed] = vehicles_by_site(traffic, places.points[places.placed], assumptions.reach_m)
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
        factor = load * assumptions.servers.capacity(places) / float(demand.sum())
        if fleet is not None or places.demand is not None:
            account.note(
                "Assumed", f"demand is multiplied by {factor:.4g}, for --load {load:g}", scale=factor
            )
        demand = demand * factor
    return np.array([float(f"{rate:.9g}") for rate in demand.tolist()])
