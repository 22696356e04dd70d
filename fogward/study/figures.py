"""The study's seven figures, and the caption of each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fogward.importing.areas import AREAS
from fogward.plotting import COLOURS, GREY, plain_ticks, series, shades_of
from fogward.study.city import RULES
from fogward.study.claims import ITERATIONS
from fogward.study.convergence import CLOSE, NEAR
from fogward.study.findings import Findings, percent
from fogward.study.maps import city_map
from fogward.study.sweep import MODEL_NAMES, MODELS
from fogward.tradeoff.result import Tradeoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_RESPONSE = "Mean response time (ms)"
_ENERGY = "Energy per frame processed in the fog (J)"
_PROCESSED = "Processed per node (frames/s)"
_HATCHES = ("", "//", "..")


@dataclass(frozen=True)
class Plate:
    name: str
    title: str
    caption: str
    draw: Callable[["Figure", Findings], None]
    inches: tuple[float, float] = (10, 4.2)


def _one_node(figure: "Figure", findings: Findings) -> None:
    by_load, by_energy = figure.subplots(1, 2)
    for k, node in enumerate(findings.lone_nodes):
        whole, best = np.array(node.readings).T, np.array(node.best).T
        for axes, column in ((by_load, 0), (by_energy, 1)):
            axes.plot(
                whole[column],
                whole[2],
                linewidth=1,
                label=f"{node.arrival_rate:g} frames/s arriving",
                **series(k),
            )
            axes.plot(best[column], best[2], color=COLOURS[k], linewidth=3)
            axes.plot(best[column, 0], best[2, 0], **series(k, markers=True) | {"markersize": 7})
    joules = [reading.joules_per_frame for node in findings.lone_nodes for reading in node.best]
    span = max(joules) - min(joules) or max(joules) / 10
    by_energy.set_xlim(min(joules) - span / 10, max(joules) + span)
    for axes, label in ((by_load, "Processed at the node (frames/s)"), (by_energy, _ENERGY)):
        axes.set(xlabel=label, ylabel=_RESPONSE, ylim=(0, None))
        axes.plot([], [], color=GREY, linewidth=3, label="fastest (marked) to most efficient")
        axes.legend()


def _two_nodes(figure: "Figure", findings: Findings) -> None:
    surface, curves = figure.subplots(1, 2)
    pair = findings.pair
    least, most = pair.response_ms.min(), pair.response_ms.max()
    # Most of the surface is near its least, and the rest is a wall along two edges.
    levels = np.unique((least + (most - least) * np.linspace(0, 1, 14) ** 3).round(1))
    shades = surface.contourf(
        pair.loads, pair.loads, pair.response_ms, levels, colors=shades_of(len(levels) + 1), extend="both"
    )
    figure.colorbar(shades, label=_RESPONSE, format="{x:.3g}")
    quiet, busy = np.unravel_index(pair.response_ms.argmin(), pair.response_ms.shape)
    surface.plot(pair.loads[busy], pair.loads[quiet], "o", color="white")
    surface.annotate(
        "fastest",
        (pair.loads[busy], pair.loads[quiet]),
        (-6, -13),
        textcoords="offset points",
        color="white",
        ha="right",
    )
    surface.set(
        title="{:g} and {:g} frames/s arriving".format(*pair.arrival_rates),
        xlabel="Processed at the busy node (frames/s)",
        ylabel="Processed at the quiet node (frames/s)",
    )
    _frontiers(curves, pair.tradeoff)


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
    axes.set(
        title=f"At {percent(findings.load)} load",
        xlabel="Iterations",
        ylabel="Best plan's response time above the optimum (%)",
        ylim=(100 * CLOSE, None),
    )
    plain_ticks(axes.xaxis)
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
        curve = np.array([(point.joules("fog"), point.mean_response_ms) for point in frontier.points])
        axes.plot(*curve.T, label=label, **series(k, markers=True))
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
        "A busy node forwards to a quiet one. Left: every way to load the two. Right: the best of them.",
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
        "The areas are rings with a fifth of the studied sites each. Density counts only those sites.",
        city_map,
        (10.5, 6.8),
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
