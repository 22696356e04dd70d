"""The figure of the city: its map, and each area's density and frame rates."""

from typing import TYPE_CHECKING

import numpy as np

from fogward.experiments.plotting import COLOURS, GREY, plain_ticks, series
from fogward.experiments.study.city import City
from fogward.experiments.study.findings import Findings
from fogward.scenario.geography import km_from
from fogward.scenario.importing.areas import AREAS
from protocol.solver.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LINKS = 500  # more would black out the map


def thinned(course: Floats) -> Floats:
    """Enough of a course to draw it."""
    return np.concatenate([course[::5], course[-1:]])


def rate_axis(city: City) -> Floats:
    densities = [city.rates.density(area) for area in AREAS]
    most = max(np.quantile(density.samples, 0.999) + 3 * density.bandwidth for density in densities)
    return np.linspace(0, 1.1 * most or 1, 200)


def city_map(figure: "Figure", findings: Findings) -> None:
    axes = figure.subplot_mosaic([["city", "centre"], ["density", "rates"]], height_ratios=(5, 3))
    _whole_city(axes["city"], findings)
    _centre(axes["centre"], findings)
    density, rates = axes["density"], axes["rates"]
    heights = [facts.sites_per_km2 for facts in findings.areas]
    density.bar_label(density.bar(AREAS, heights, color=COLOURS[: len(AREAS)], log=True), fmt=_three_digits)
    density.set(
        title="Density of the studied sites",
        ylabel="Sites per km²",
        ylim=(min(heights) / 3, max(heights) * 3),
    )
    density.grid(axis="x", visible=False)
    plain_ticks(density.yaxis)
    grid = rate_axis(findings.city)
    for k, area in enumerate(AREAS):
        rates.plot(grid, findings.city.rates.density(area).at(grid), label=area, **series(k))
    origin = "from samples" if findings.city.assumptions.frame_samples else "assumed"
    rates.set(
        title=f"Traffic of a vehicle ({origin if findings.city.traffic else 'unused: no feed'})",
        xlabel="Frame rate (frames/s)",
        ylabel="Probability density (s/frame)",
    )
    rates.legend()


def _three_digits(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _whole_city(axes: "Axes", findings: Findings) -> None:
    _map(axes, findings)
    axes.set_title("Sites, routes and areas")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend()


def _centre(axes: "Axes", findings: Findings) -> None:
    """The first two areas, which are a blot on the whole map, with their links."""
    city, reach = findings.city, 1.05 * findings.areas[1].outer_radius_km or 1
    km, links = km_from(city.centre, city.places.points), city.assumptions.link_rule.links(city.places.points)
    ends = np.stack([km[links.source], km[links.target]], axis=1)[links.source < links.target]
    ends = ends[np.abs(ends).max(axis=2).min(axis=1) <= reach]
    label = f"links {city.rule_name('radius')}"
    if len(ends) > _MOST_LINKS:
        label = f"the shortest {_MOST_LINKS} of {len(ends):,} {label}"
        ends = ends[np.argsort(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), kind="stable")[:_MOST_LINKS]]
    strokes = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
    (drawn,) = axes.plot(*strokes.T, color="#505050", linewidth=0.45, zorder=2.1)
    _map(axes, findings)
    axes.set(title="The centre", xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    axes.legend([drawn], [label], loc="upper right")


def _map(axes: "Axes", findings: Findings) -> None:
    city = findings.city
    for number, course in enumerate(city.traffic.courses if city.traffic else ()):
        label = None if number else "routes"
        axes.plot(*km_from(city.centre, thinned(course)).T, color="#C4C4C4", linewidth=1.4, label=label)
    turn = np.linspace(0, 2 * np.pi, 200)
    km = km_from(city.centre, city.places.points)
    for k, facts in enumerate(findings.areas):
        style = series(k, markers=True)
        style.update(linestyle="none", markersize=4, zorder=3)
        axes.plot(
            *km[city.ring == k].T,
            label=f"{facts.area}, to {_three_digits(facts.outer_radius_km)} km",
            **style,
        )
        if k < len(AREAS) - 1:
            radius = facts.outer_radius_km
            axes.plot(radius * np.cos(turn), radius * np.sin(turn), color=GREY, linewidth=0.6, linestyle=":")
    axes.locator_params(nbins=7)
    axes.set(xlabel="East of the centre (km)", ylabel="North of the centre (km)")
