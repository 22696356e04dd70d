"""The study's seven figures, and the caption of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fogward.experiments.plotting import COLOURS, GREY, plain_ticks, series, shades_of
from fogward.experiments.study.city import RULES
from fogward.experiments.study.claims import ITERATIONS
from fogward.experiments.study.convergence import CLOSE, NEAR
from fogward.experiments.study.findings import Findings, percent
from fogward.experiments.study.maps import city_map
from fogward.experiments.study.sweep import MODEL_NAMES, MODELS
from fogward.experiments.tradeoff.result import Tradeoff
from fogward.scenario.importing.areas import AREAS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESPONSE = "Mean response time (ms)"
_ENERGY = "Energy per frame processed in the fog (J)"
_PROCESSED = "Processed per node (frames/s)"
_CONTOURS = np.array([1.05, 1.15, 1.3, 1.5, 1.75, 2, 2.5, 3.5, 5])  # times the least
_HATCHES = ("", "//", "..")


@dataclass(frozen=True)
class Plate:
    """One figure of the study: its file's name, its words, and the function that draws it."""

    name: str
    title: str
    caption: str
    draw: Callable[["Figure", Findings], None]
    inches: tuple[float, float] = (10, 4.2)


def _one_node(figure: "Figure", findings: Findings) -> None:
    by_load, by_energy = figure.subplots(1, 2, sharey=True)
    for k, node in enumerate(findings.lone_nodes):
        whole, best = np.array(node.readings).T, np.array(node.best).T
        label = f"{node.arrival_rate:g} frames/s arriving"
        for axes, column in ((by_load, 0), (by_energy, 1)):
            axes.plot(whole[column], whole[2], label=label, **series(k))
            _mark_fastest(axes, best[column, 0], best[2, 0], COLOURS[k])
    best = np.array([reading for node in findings.lone_nodes for reading in node.best]).T
    joules = best[1]
    span = np.ptp(joules) or joules.max() / 10
    by_energy.set(xlabel=_ENERGY, xlim=(joules.min() - span / 10, joules.max() + span))
    by_load.set(xlabel="Processed at the node (frames/s)", ylabel=_RESPONSE, yscale="log")
    plain_ticks(by_load.yaxis, steps=(1, 2, 5))
    for axes, values in ((by_load, best[0]), (by_energy, joules)):
        axes.axvspan(values.min(), values.max(), color="#ECECEC", zorder=0, label="slower but more efficient")
    _mark_fastest(by_energy, np.nan, np.nan, GREY, "fastest")
    figure.legend(*by_energy.get_legend_handles_labels(), loc="outside lower center", ncols=5)


def _mark_fastest(axes: "Axes", x: float, y: float, colour: str, label: str | None = None) -> None:
    axes.plot(x, y, "*", color=colour, markersize=14, markeredgecolor="white", label=label)


def _two_nodes(figure: "Figure", findings: Findings) -> None:
    surface, curves = figure.subplots(1, 2, gridspec_kw={"wspace": 0.08})
    pair = findings.pair
    # Most of the surface is near its least, and the rest is a wall along two edges.
    levels = np.unique([float(f"{ms:.2g}") for ms in pair.response_ms.min() * _CONTOURS])
    grid = pair.loads, pair.loads, pair.response_ms, levels
    shades = surface.contourf(*grid, colors=shades_of(len(levels) + 1)[::-1], extend="both")
    surface.contour(*grid, colors="white", linewidths=0.5)
    figure.colorbar(shades, label=_RESPONSE, ticks=levels, format="{x:g}")
    quiet, busy = np.unravel_index(pair.response_ms.argmin(), pair.response_ms.shape)
    _mark_fastest(surface, pair.loads[busy], pair.loads[quiet], "black")
    surface.set(
        title="{:g} and {:g} frames/s arriving".format(*pair.arrival_rates),
        xlabel="Processed at the busy node (frames/s)",
        ylabel="Processed at the quiet node (frames/s)",
    )
    _frontiers(curves, pair.tradeoff)
    curves.set_title("The best plans")


def _convergence(figure: "Figure", findings: Findings) -> None:
    axes = figure.subplots()
    for k, descent in enumerate(findings.descents[findings.load]):
        excess = 100 * np.maximum(descent.excess, CLOSE / 2)
        label = descent.method + ("" if descent.rho is None else f" (ρ = {descent.rho:g})")
        axes.loglog(np.arange(1, len(excess) + 1), excess, label=label, **series(k))
    axes.axhline(100 * NEAR, color=GREY, linewidth=0.8)
    axes.axvline(ITERATIONS, color=GREY, linewidth=0.8)
    axes.annotate(
        f" {ITERATIONS} iterations", (ITERATIONS, 0.96), xycoords=("data", "axes fraction"), color=GREY
    )
    axes.annotate(f"within {NEAR:.0%}", (0.01, 110 * NEAR), xycoords=("axes fraction", "data"), color=GREY)
    axes.set(
        title=f"At {percent(findings.load)} load, with links {findings.city.rule_name('radius')}",
        xlabel="Iterations",
        ylabel="Best plan's response time above the optimum (%)",
        ylim=(100 * CLOSE, None),
    )
    plain_ticks(axes.xaxis, steps=(1, 2, 5))
    plain_ticks(axes.yaxis)
    figure.legend(loc="outside lower center", ncols=2)


def _by_area(figure: "Figure", findings: Findings) -> None:
    places = np.arange(len(AREAS))
    for axes, model in zip(figure.subplots(1, 2, sharey=True), MODELS, strict=True):
        for k, rule in enumerate(RULES):
            plan = findings.sweep[model, rule, findings.load]
            heights = [plan.processed_per_node([area]) for area in range(len(AREAS))]
            label = findings.city.rule_name(rule)
            axes.bar(
                places + 0.27 * (k - 1), heights, 0.27, label=label, hatch=_HATCHES[k], edgecolor="white"
            )
        arriving = [plan.arriving_per_node([area]) for area in range(len(AREAS))]
        axes.hlines(arriving, places - 0.42, places + 0.42, color="black", linewidth=1.2, label="arriving")
        axes.set(title=f"Planned for {MODEL_NAMES[model]}", xticks=places, xticklabels=AREAS)
        axes.set_xlabel(f"From the centre outwards, at {percent(findings.load)} load")
        axes.grid(axis="x", visible=False)
    figure.axes[0].set_ylabel(_PROCESSED)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _by_load(figure: "Figure", findings: Findings) -> None:
    capacity = findings.city.assumptions.servers.service_rate
    for axes, model in zip(figure.subplots(1, 2, sharey=True), MODELS, strict=True):
        for k, rule in enumerate(RULES):
            plans = [findings.sweep[model, rule, load] for load in findings.loads]
            curve = np.array([(plan.arriving_per_node(), plan.processed_per_node()) for plan in plans])
            axes.plot(*curve.T, label=findings.city.rule_name(rule), **series(k, markers=True))
        limit = [0, capacity, max(findings.loads) * capacity], [0, capacity, capacity]
        axes.plot(*limit, color=GREY, linewidth=0.8, label="all that arrives, or the service rate")
        axes.set(title=f"Planned for {MODEL_NAMES[model]}", xlabel="Arriving per node (frames/s)")
    figure.axes[0].set_ylabel(_PROCESSED)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def _efficiency(figure: "Figure", findings: Findings) -> None:
    axes = figure.subplots()
    _frontiers(axes, findings.tradeoff)
    axes.set_title(f"At {percent(findings.load)} load, with links {findings.city.rule_name('radius')}")


def _frontiers(axes: "Axes", tradeoff: Tradeoff) -> None:
    frontiers = {
        "without forwarding": tradeoff.without_forwarding,
        "with forwarding": tradeoff.with_forwarding,
    }
    for k, (label, frontier) in enumerate(frontiers.items()):
        curve = np.array([(point.spent("fog"), point.mean_response_ms) for point in frontier.points])
        axes.plot(*curve.T, label=label, **series(k, markers=True))
        _mark_fastest(axes, curve[0, 0], curve[0, 1], COLOURS[k])
    _mark_fastest(axes, np.nan, np.nan, GREY, "fastest")
    axes.set(xlabel=_ENERGY, ylabel=_RESPONSE, ylim=(0, None))
    axes.legend()


PLATES = (
    Plate(
        "1-one-node",
        "One node",
        "What the node does not process goes to the cloud. Past the fastest load, each frame costs less "
        "energy and more time, until the node's own frames take the longest that is tolerated.",
        _one_node,
    ),
    Plate(
        "2-two-nodes",
        "Two cooperating nodes",
        "A busy node forwards to a quiet one. Left: every way to load the two. Right: the plans that "
        "no other beats on both time and energy.",
        _two_nodes,
    ),
    Plate(
        "3-convergence",
        "Convergence",
        "Each method's best feasible plan so far, without the user round trip. A method with a step size ρ "
        "is shown at the best of seven or more, chosen afterwards; the tuned method has none.",
        _convergence,
        (7.5, 5.2),
    ),
    Plate(
        "4-city",
        "The city",
        "The areas are rings with a fifth of the studied sites each. Density counts only those sites, over "
        "the whole ring. A site's demand is its vehicles times a frame rate drawn for its area.",
        city_map,
        (11, 9),
    ),
    Plate(
        "5-frames-by-area",
        "Frames processed in each area",
        "The rest of what arrives goes to the cloud, or to a neighbour in another area.",
        _by_area,
    ),
    Plate(
        "6-frames-by-load",
        "Frames processed against arrival rate",
        "Means over all sites. Demand is uneven, so the busy sites fill long before the mean site does.",
        _by_load,
    ),
    Plate(
        "7-efficiency",
        "Response time against power efficiency",
        "Each curve runs from the fastest plan to the most efficient one that is tolerated. Servers stay on, "
        "so a frame's energy falls only as more frames are kept from the cloud.",
        _efficiency,
        (7.5, 4.6),
    ),
)
