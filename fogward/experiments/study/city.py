"""The city that is studied: its sites, areas and demand, and its scenario at any load."""

from dataclasses import dataclass, replace

import msgspec
import numpy as np
from scipy.spatial import KDTree

from fognode.model.site import Site
from fogward.scenario.geography import distance_m, place_name
from fogward.scenario.gtfs.traffic import Traffic
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.areas import AREAS, densest_point, rings
from fogward.scenario.importing.assembly import Assumptions, site_demand
from fogward.scenario.importing.frames import FrameRates, frame_rates
from fogward.scenario.importing.places import Places
from fogward.scenario.importing.vehicles import vehicles_by_site
from fogward.scenario.model import Scenario
from protocol.errors import InputError
from protocol.solver.arrays import Floats, Indices

LEAST_SITES = 2 * len(AREAS)
MOST_SITES = 2000
RULES = ("none", "nearest", "radius")


@dataclass(frozen=True)
class PowerFigures:
    """What each server of the study draws.

    The paper gives no figures. These are of a small server: 12 W idle and 36 W at 400 frames/s, at the wall.
    """

    pue: float = 1.2
    static_w: float = 10.0
    dynamic_j: float = 0.05

    def fitted(self, site: Site) -> Site:
        return msgspec.structs.replace(site, pue=self.pue, static_w=self.static_w, dynamic_j=self.dynamic_j)


@dataclass(frozen=True)
class City:
    """The sites of a study, with their areas and demand.

    `ring` is each site's place in `AREAS`. `demand` is as the inputs give it, before any scaling.
    """

    name: str
    places: Places
    centre: Floats
    ring: Indices
    demand: Floats
    rates: FrameRates
    traffic: Traffic | None
    assumptions: Assumptions
    power: PowerFigures

    @property
    def own_load(self) -> float:
        """All demand over all capacity, unscaled."""
        return float(self.demand.mean()) / self.assumptions.servers.service_rate

    def rule_name(self, rule: str) -> str:
        within = f"within {self.assumptions.link_rule.radius_m:g} m"
        return {"none": "no cooperation", "nearest": "nearest neighbour", "radius": within}[rule]

    def scenario(self, rule: str, load: float) -> Scenario:
        """The city with links by `rule`, and every site's demand multiplied alike to reach `load`."""
        areas = [AREAS[ring] for ring in self.ring]
        sites = self.assumptions.servers.sites(self.places, areas, self.demand * (load / self.own_load))
        return Scenario(
            self.name, sites, replace(self.assumptions.link_rule, kind=rule).links(self.places.points)
        )


def make_city(
    name: str,
    places: Places,
    traffic: Traffic | None,
    count: int,
    assumptions: Assumptions,
    power: PowerFigures,
    account: Account,
) -> City:
    """The city of `count` of `places`: along the routes if there is `traffic`, else round the centre."""
    if len(places) < LEAST_SITES:
        raise InputError(f"a study of five areas needs {LEAST_SITES} sites or more, and has {len(places)}")
    if traffic is None:
        distance = distance_m(places.points, densest_point(places.points))
        chosen, how = np.argsort(distance, kind="stable")[:count], "those nearest the densest spot"
    else:
        chosen, how = _along_routes(places.points, traffic, count, assumptions)
    left = len(places) - len(chosen)
    account.drop("not_studied", left, f"{counted(left, 'site')}; the {len(chosen):,} studied are {how}")
    places = places.only(np.sort(chosen))
    centre = densest_point(places.points)
    ring = rings(places.points, centre)
    account.note("Assumed", f"five areas: rings round {place_name(centre)}, each with a fifth of the sites")
    rates = frame_rates(assumptions.frame_samples, AREAS, account)
    areas = [AREAS[k] for k in ring]
    fleet = (traffic, rates) if traffic else None
    demand = site_demand(places, areas, fleet, replace(assumptions, load=None), account)
    if not demand.any():
        raise InputError("no site of the study has any demand; check the frame rates or the demand column")
    account.note("Assumed", str(assumptions.servers), sites=len(places))
    account.note("Assumed", str(assumptions.link_rule))
    account.note(
        "Assumed",
        f"a server draws {power.static_w:g} W and {power.dynamic_j:g} J a frame, at a PUE of {power.pue:g}",
    )
    return City(name, places, centre, ring, demand, rates, traffic, assumptions, power)


def _along_routes(
    points: Floats, traffic: Traffic, count: int, assumptions: Assumptions
) -> tuple[Indices, str]:
    """Sites that some vehicle is nearest to. Thinning them at random keeps their spread over the city."""
    serving = vehicles_by_site(traffic, points, assumptions.reach_m) > 0
    if serving.sum() > count:
        drawn = np.random.default_rng(assumptions.seed).choice(np.flatnonzero(serving), count, replace=False)
        return drawn, f"a random draw from the {serving.sum():,} that are ever a vehicle's nearest"
    order = np.lexsort((KDTree(traffic.points).query(points)[0], ~serving))
    return order[
        :count
    ], f"the {serving.sum():,} that are ever a vehicle's nearest, then those closest to a route"
