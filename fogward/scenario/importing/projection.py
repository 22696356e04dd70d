"""Coordinates on a national grid, or in any other system, as degrees of WGS 84."""

import numpy as np

from protocol.errors import InputError
from protocol.solver.arrays import Floats


def to_wgs84(north: Floats, east: Floats, crs: str) -> tuple[Floats, Floats]:
    """Latitude and longitude from the coordinates of `crs`, such as EPSG:27700. Needs pyproj, an extra."""
    try:
        import pyproj
    except ImportError:
        raise InputError("--crs needs pyproj; install it with: pip install pyproj") from None
    try:
        system = pyproj.CRS.from_user_input(crs)
        transformer = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"--crs {crs!r} is not a known system; give a code such as EPSG:27700") from None
    given = np.isfinite(north + east) & ((north != 0) | (east != 0))
    if system.is_projected and given.any() and (np.abs([north[given], east[given]]) <= 180).all():
        raise InputError("the list's coordinates are degrees already; leave out --crs")
    lon, lat = transformer.transform(east, north)
    return np.where(given, np.round(lat, 7), north), np.where(given, np.round(lon, 7), east)
