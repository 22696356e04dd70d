"""Giving each vehicle of a timetable to its nearest site."""

import numpy as np
from scipy.spatial import KDTree

from fogward.scenario.geography import chord_m, distance_m, middle, place_name, swapped
from fogward.scenario.gtfs.traffic import Timetabled, Traffic
from fogward.scenario.importing.account import Account, counted
from protocol.errors import InputError
from protocol.solver.arrays import Floats, sum_by

REACH_M = 5000.0


def note_traffic(traffic: Timetabled, account: Account) -> None:
    vehicles = float(traffic.vehicles.sum())
    account.note(
        "Read",
        f"{counted(traffic.trips, 'trip')} on {counted(traffic.routes, 'route')} for {traffic.day:%A} "
        f"{traffic.day}, with {vehicles:,.1f} vehicles on the road at {traffic.window}",
        date=traffic.day.isoformat(),
        time=str(traffic.window),
        routes=traffic.routes,
        trips=traffic.trips,
        trips_in_feed=traffic.trips_in_feed,
        vehicles=vehicles,
    )
    for note in traffic.notes:
        account.note("Assumed", note)
    account.warnings += traffic.warnings


def vehicles_by_site(traffic: Traffic, sites: Floats, reach_m: float) -> Floats:
    """The mean number of vehicles nearest each site, leaving out those with none within `reach_m`."""
    reach = chord_m(reach_m)
    distance, nearest = KDTree(sites).query(traffic.points, distance_upper_bound=reach)
    reached = np.isfinite(distance)
    if not reached.any():
        raise _nowhere_near(traffic.points, sites, reach_m)
    return sum_by(nearest[reached], traffic.vehicles[reached], len(sites))


def note_unreached(traffic: Traffic, vehicles: Floats, reach_m: float, account: Account) -> None:
    share = 1 - float(vehicles.sum() / traffic.vehicles.sum())
    account.figures["vehicles_in_reach"] = float(vehicles.sum())
    if share > 1e-9:
        sentence = (
            f"{100 * share:.2g}% of the vehicles' time, spent over {reach_m:g} m (--reach-m) from every site"
        )
        account.note("Dropped", sentence)


def _nowhere_near(route: Floats, sites: Floats, reach_m: float) -> InputError:
    centre = middle(route)
    advice = "check that both are of one city, or raise --reach-m"
    if np.isfinite(KDTree(swapped(sites)).query(route, distance_upper_bound=chord_m(reach_m))[0]).any():
        advice = "the list's latitude and longitude look swapped, so add or remove --swap"
    return InputError(
        f"the feed is nowhere near the sites: its vehicles are around {place_name(centre)}, "
        f"{distance_m(sites, centre).min() / 1000:,.0f} km from the nearest site, and the sites are around "
        f"{place_name(middle(sites))}; {advice}"
    )
