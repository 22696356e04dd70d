"""Telling why coordinates are wrong: missing, impossible, swapped, projected or far astray."""

import numpy as np

from fogward.scenario.geography import distance_m, middle, place_name, swapped, to_degrees, to_points
from fogward.scenario.importing.account import Account, counted
from fogward.scenario.importing.listing import Listing
from protocol.errors import InputError

_OUTLIER_LEAST_M = 50_000.0
_OUTLIER_SPREADS = 4

# Swapped coordinates are often possible ones. These nearly empty regions are where those of Europe,
# the Americas and India land: (south, north, west, east).
_EMPTY_REGIONS = (
    ("the Indian Ocean", (-11, 14.5, 51.5, 70)),
    ("the Indian Ocean", (-11, 4.5, 48.2, 51.5)),
    ("the Indian Ocean", (-10, -2.5, 40.3, 48.2)),
    ("the South Atlantic", (-60, -36, -50, 0)),
    ("Antarctica", (-90, -60, -180, 180)),
    ("the high Arctic", (72, 90, -180, 180)),
)


def possible_rows(listing: Listing, account: Account) -> Listing:
    """The rows that are somewhere on Earth. A fault that most rows share is an error."""
    lat, lon = np.abs(listing.lat), np.abs(listing.lon)
    missing = ~np.isfinite(lat + lon)
    zero = (lat == 0) & (lon == 0)
    exchanged = ~missing & (lat > 90) & (lat <= 180) & (lon <= 90)
    impossible = ~missing & ~exchanged & ((lat > 90) | (lon > 180))
    given = np.count_nonzero(~missing & ~zero)
    if not given:
        raise InputError(
            f"{listing.label}: no row has readable coordinates; give points in decimal degrees, "
            "such as 53.35 and -6.26, or name the right columns"
        )
    for wrong, cause in (
        (exchanged, "latitude and longitude look swapped, as a latitude cannot pass 90; add --swap"),
        (
            impossible,
            "these look like projected coordinates, such as metres on a national grid, and not degrees; "
            "name their system with --crs, such as EPSG:3857 for the X and Y of a web map",
        ),
    ):
        if 2 * np.count_nonzero(wrong) > given:
            k = wrong.argmax()
            raise InputError(
                f"{listing.label} {listing.unit} {listing.place[k]}: latitude is {listing.lat[k]:.10g} and "
                f"longitude {listing.lon[k]:.10g}, and most rows are alike: {cause}"
            )
    for key, wrong, cause in (
        ("missing", missing, "missing or unreadable coordinates"),
        ("placeholder", zero, "the placeholder coordinates 0, 0"),
        ("swapped", exchanged, "an impossible latitude, probably swapped with the longitude"),
        ("impossible", impossible, "impossible coordinates, perhaps projected"),
    ):
        count = int(wrong.sum())
        account.drop(key, count, f"{counted(count, 'row')} with {cause} ({listing.where(wrong)})")
    kept = listing.only(~(missing | zero | exchanged | impossible))
    if not len(kept):
        raise InputError(f"{listing.label}: every row's coordinates are swapped or projected; give degrees")
    _warn_of_empty_region(kept, account)
    return kept


def without_outliers(listing: Listing, account: Account, *, drop: bool) -> Listing:
    """Name the rows that lie far from the rest, and leave them out if asked to `drop` them."""
    points = to_points(listing.lat, listing.lon)
    centre = middle(points)
    distance = distance_m(points, centre)
    limit = max(_OUTLIER_LEAST_M, _OUTLIER_SPREADS * float(np.quantile(distance, 0.75, method="lower")))
    far = distance > limit
    account.figures["outliers"] = count = int(far.sum())
    if not count:
        return listing
    sentence = (
        f"{counted(count, 'far outlier')}, {distance[far].min() / 1000:,.0f} to {distance.max() / 1000:,.0f} "
        f"km from the middle of the list at {place_name(centre)} ({listing.where(far)})"
    )
    if exchanged := np.count_nonzero(distance_m(swapped(points[far]), centre) <= limit):
        sentence += f"; {exchanged:,} would fit with latitude and longitude swapped"
    if drop:
        account.drop("outlier", count, sentence)
        return listing.only(~far)
    account.warnings.append(f"kept {sentence}; leave them out with --drop-outliers, --bbox or --near")
    return listing


def _warn_of_empty_region(listing: Listing, account: Account) -> None:
    centre = middle(to_points(listing.lat, listing.lon))
    lat, lon = to_degrees(centre)
    for region, (south, north, west, east) in _EMPTY_REGIONS:
        if south <= lat < north and west <= lon < east and abs(lon) <= 90:
            account.warnings.append(
                f"the sites lie around {place_name(centre)}, in {region}; if latitude and longitude are "
                f"swapped and they belong at {place_name(swapped(centre))}, add --swap"
            )
