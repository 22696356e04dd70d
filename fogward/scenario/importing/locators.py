"""Finding the columns of a list that give its positions: by their headers first, then by their cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from fogward.scenario.importing.coordinates import column_degrees, is_geometry, position
from fogward.scenario.tables.header import spelling, words
from protocol.solver.arrays import Floats

# The cells of some rows in the column at a given place.
Cells = Callable[[int], Sequence[str]]

LAT_WORDS = ("latitudine", "latitude", "latitud", "lat")
LON_WORDS = ("longitudine", "longitude", "longitud", "long", "lon", "lng")
_MOST_TRIED = 20
_GRID_NORTH = ("y", "northing", "nordwert", "hochwert")
_GRID_EAST = ("x", "easting", "ostwert", "rechtswert")
_GRID_STEM = re.compile(r"s?|.*(coor|koor|point|wgs|gps|geo|pos|loc|site|utm|epsg|lambert|lv95).*")
_COMBINED = re.compile(r"lat.*l(on|ng)|l(on|ng).*lat|coord|koord|geo|location|position|point|wkt|gps")
# Whether a header puts longitude first. Names side by side come first: "London lat/lon" has it second.
_ORDERS = [
    (re.compile(pattern), lon_first)
    for pattern, lon_first in (
        (r"lat(itude?)?(and|et|y)?l(on|ng)|yx$|geopoint2d", False),
        (r"l(on|ng).*lat|xy$", True),
        (r"lat.*l(on|ng)", False),
    )
]
_DEGREES, _MINUTES, _SECONDS = (
    re.compile(rf"({names})(?=\*)|(?<=\*)({names})$")
    for names in (
        "degrees?|deg|dg|grad|grados?|graus?|d",
        "minut[eo]s?|min|mn|m",
        "seconds?|sec|sc|sek|segundos?|s",
    )
)
_HEMISPHERE = re.compile(r"(dir|direction|hem|hemi|hemisphere|ref|ns|ew)\*|\*(dir|hem|ref|ns$|ew$)")


@dataclass(frozen=True)
class _Direction:
    """How headers name an axis, and the names of its positive and negative sides, the English first."""

    names: tuple[str, ...]
    plus: tuple[str, ...]
    minus: tuple[str, ...]

    @cached_property
    def signs(self) -> dict[str, float]:
        """The sign that each name of a side gives. O is west in French and east in German."""
        sides = {word: sign for side, sign in ((self.plus, 1.0), (self.minus, -1.0)) for word in side}
        return sides | {self.plus[0][0]: 1, self.minus[0][0]: -1, "o": np.nan}


_NORTH = _Direction(
    (*LAT_WORDS, "breite", "breedte", "szerokosc", "szer", "纬度", "緯度", "위도", "широта"),
    ("north", "nord", "norte", "noord"),
    ("south", "sud", "sur", "sul", "zuid"),
)
_EAST = _Direction(
    (*LON_WORDS, "lange", "laenge", "lengte", "długosc", "dł", "经度", "經度", "経度", "경도", "долгота"),
    ("east", "est", "este", "leste", "ost", "oost"),
    ("west", "ouest", "oeste", "ovest"),
)


class _Angle:
    """The columns of one angle: degrees, perhaps minutes and seconds, and perhaps a hemisphere's letter."""

    def __init__(self, header: Sequence[str], place: int, direction: _Direction) -> None:
        stems, cell, minus = _by_stem(header, direction.names), header[place], direction.minus[0]
        self.parts = [place]
        own = list(_stems(cell, direction.names))
        in_degrees = any(map(_DEGREES.search, own)) or re.search(r"[(\[] *(deg|°)", cell, re.IGNORECASE)
        bases = {_DEGREES.sub("", stem) for stem in own if in_degrees}
        for unit in (_MINUTES, _SECONDS):
            matching = [k for stem, k in stems.items() if unit.search(stem) and unit.sub("", stem) in bases]
            if not matching:
                break
            self.parts.append(matching[0])

        plus = direction.plus[0]
        sides = (plus + minus, minus + plus, plus[0] + minus[0], minus[0] + plus[0], "hemisphere")
        lettered = [k for stem, k in stems.items() if _HEMISPHERE.search(stem)]
        lettered += [k for k, other in enumerate(header) if _plain(other) in sides]
        # Of several, as in a list of links with two ends, the nearest belongs to this angle.
        self._untried = sorted(set(lettered) - {*self.parts}, key=lambda k: (abs(k - place), -k))
        self._hemisphere: int | None = None
        self._signs = direction.signs
        self._all_negative = _names_negative_side(header, place, direction)

    def read(self, cells: Cells) -> Floats:
        angle, *rest = (column_degrees(cells(place)) for place in self.parts)
        whole = np.floor(angle) == angle
        for k, part in enumerate(map(np.nan_to_num, rest), 1):
            fraction = np.where(np.abs(part) <= 60, np.abs(part) / 60**k, np.nan)
            # The sign is copied because half a degree west of Greenwich is written -0, 30.
            angle = np.where(whole, angle + np.copysign(fraction, angle), angle)
        self._find_hemisphere(cells)
        if self._hemisphere is not None:
            sides = (spelling(cell) for cell in cells(self._hemisphere))
            sign = np.array([self._signs.get(side, np.nan) if side else 1 for side in sides])
            angle = np.where(sign < 0, -np.abs(angle), sign * angle)
        return -np.abs(angle) if self._all_negative else angle

    def _find_hemisphere(self, cells: Cells) -> None:
        """A column is the hemisphere only if its first values are hemispheres: SN may be a serial number."""
        for place in list(self._untried):
            if values := list(filter(None, map(spelling, cells(place)))):
                self._untried.remove(place)
                if 2 * sum(value in self._signs for value in values) > len(values):
                    self._hemisphere, self._untried = place, []
                    return


def _names_negative_side(header: Sequence[str], place: int, direction: _Direction) -> bool:
    """Whether a header says south or west, and is not one edge of a box whose other edge is there too."""
    plus, minus = direction.plus[0], direction.minus[0]
    if re.search(rf"(° *|[(\[] *(deg\w*)? *)({minus[0]}|{minus}) *([)\]]|$)", header[place], re.IGNORECASE):
        return True
    last, others = words(header[place])[-1:], {word for cell in header for word in words(cell)[-1:]}
    # A lone s may stand for seconds or source, unless the longitude has its letter too.
    lettered = last == [minus[0]] and (last == ["w"] or bool(others & {"e", "w"}))
    return (last == [minus] or lettered) and not others & {plus, plus[0]}


@dataclass(frozen=True)
class Locator:
    """One way to get rows of latitude and longitude. `places` are the columns to name, by role."""

    places: dict[str, int]
    read: Callable[[Cells], Floats]


def two_columns(header: Sequence[str], lat: int, lon: int) -> Locator:
    north, east = _Angle(header, lat, _NORTH), _Angle(header, lon, _EAST)
    return Locator(
        {"lat": lat, "lon": lon}, lambda cells: np.column_stack([north.read(cells), east.read(cells)])
    )


def one_column(header: Sequence[str], place: int) -> Locator:
    plain = _plain(header[place])
    lon_first = next((first for pattern, first in _ORDERS if pattern.search(plain)), None)
    return Locator(
        {"position": place},
        lambda cells: np.array([position(cell, lon_first=lon_first) for cell in cells(place)]).reshape(-1, 2),
    )


def names_both_axes(header: Sequence[str]) -> bool:
    return bool(_pairs(header, _NORTH.names, _EAST.names))


def locators(header: Sequence[str]) -> list[Locator]:
    """Every way to a position that a header suggests, the least ambiguous first."""
    pairs = [(lat, lon) for _, lat, lon in _pairs(header, _NORTH.names, _EAST.names)]
    fractions = {place for lat, _ in pairs for place in _Angle(header, lat, _NORTH).parts[1:]}
    pairs = [pair for pair in pairs if pair[0] not in fractions]
    lats, lons = (
        [k for k, cell in enumerate(header) if {*names} & {*words(cell)}]
        for names in (_NORTH.names, _EAST.names)
    )
    if len(lats) == len(lons) == 1 and lats != lons and not pairs:
        pairs = [(lats[0], lons[0])]
    combined = [k for k, cell in enumerate(header) if _COMBINED.search(_plain(cell))]
    grids = _pairs(header, _GRID_NORTH, _GRID_EAST)
    return [
        *(two_columns(header, *pair) for pair in pairs),
        *(one_column(header, place) for place in combined[:_MOST_TRIED]),
        *(two_columns(header, y, x) for stem, y, x in grids if _GRID_STEM.fullmatch(stem.replace("*", ""))),
    ]


def choose(header: Sequence[str], cells: Cells, geometry: int | None) -> Locator | None:
    """The first locator that finds degrees in these rows, or else one that does so far more often.

    Failing that, the first that finds numbers, so that the fault in them can be named.
    """
    found = locators(header)
    if geometry is not None:
        found.insert(0, one_column(header, geometry))
    found += [one_column(header, k) for k in range(len(header)) if any(map(is_geometry, cells(k)[:5]))]
    sizes = [np.abs(locator.read(cells)) for locator in found]
    scores = list(map(_score, found, sizes))
    if any(scores):
        return next(one for one, score in zip(found, scores, strict=True) if score > max(scores) / 2)
    numeric = [one for one, size in zip(found, sizes, strict=True) if np.isfinite(size).all(axis=1).any()]
    return next(iter(numeric or found), None)


def _score(locator: Locator, sizes: Floats) -> float:
    """How many rows are on Earth. Two whole numbers in one cell count for half, as a room may be 12/5."""
    possible = (sizes <= (90, 180)).all(axis=1) & sizes.any(axis=1)
    doubtful = possible & (np.floor(sizes) == sizes).all(axis=1) & ("position" in locator.places)
    return float(possible.sum() - doubtful.sum() / 2)


def _plain(cell: str) -> str:
    return spelling(cell[:100])


@cache
def _spellings(names: tuple[str, ...]) -> list[str]:
    return list(map(spelling, names))


def _stems(cell: str, names: tuple[str, ...]) -> Iterator[str]:
    """A header with a star in place of each of `names` that it contains: Sitelat gives "site*"."""
    plain = _plain(cell)
    for name in _spellings(names):
        for match in re.finditer(name, plain):
            yield f"{plain[: match.start()]}*{plain[match.end() :]}"


def _pairs(
    header: Sequence[str], north: tuple[str, ...], east: tuple[str, ...]
) -> list[tuple[str, int, int]]:
    """Headers that differ only in their axis, as Sitelat and Sitelng do, with the plainest first."""
    lats, lons = (_by_stem(header, names) for names in (north, east))
    shared = sorted(lats.keys() & lons.keys(), key=lambda stem: (stem != "*", lats[stem], stem))
    return [(stem, lats[stem], lons[stem]) for stem in shared if lats[stem] != lons[stem]][:_MOST_TRIED]


def _by_stem(header: Sequence[str], names: tuple[str, ...]) -> dict[str, int]:
    return {stem: k for k, cell in reversed(list(enumerate(header))) for stem in _stems(cell, names)}
