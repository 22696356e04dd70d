"""The picture of a tradeoff."""

from typing import TYPE_CHECKING, Any

from fogward.experiments.plotting import GREY, plain_ticks, series
from fogward.experiments.tradeoff.result import Count, Point, Tradeoff

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LABELS: dict[Count, str] = {
    "total": "Joules per request, servers and cloud",
    "fog": "Joules per request served in the fog",
    "price": "Price of a million requests",
}


def draw(axes: "Axes", tradeoff: Tradeoff) -> None:
    """Both curves, with the fastest and the most efficient tolerable point of each marked."""

    def coordinates(points: list[Point]) -> tuple[list[float], list[float]]:
        return [point.spent(tradeoff.count) for point in points], [point.mean_response_ms for point in points]

    frontiers = tradeoff.frontiers()
    for index, (name, frontier) in enumerate(frontiers.items()):
        axes.plot(*coordinates(frontier.points), label=name, **series(index, markers=True))
    ring: dict[str, Any] = {"linestyle": "none", "color": "black", "fillstyle": "none", "markersize": 11}
    fastest = [frontier.fastest for frontier in frontiers.values()]
    axes.plot(*coordinates(fastest), marker="o", label="Fastest", **ring)
    if efficient := [frontier.most_efficient for frontier in frontiers.values() if frontier.most_efficient]:
        best = "Cheapest" if tradeoff.count == "price" else "Most efficient"
        label = f"{best} within {tradeoff.tolerable_ms:g} ms"
        axes.plot(*coordinates(efficient), marker="D", label=label, **ring)

    times = [point.mean_response_ms for frontier in frontiers.values() for point in frontier.points]
    if tradeoff.at_target:
        label = f"Least energy for a target of {tradeoff.target_mean_ms:g} ms"
        axes.plot(*coordinates([tradeoff.at_target]), marker="*", label=label, **ring)
        times.append(tradeoff.at_target.mean_response_ms)
    if tradeoff.tolerable_ms <= 1.5 * max(times):
        axes.axhline(tradeoff.tolerable_ms, color=GREY, linewidth=1, linestyle=":")
    if max(times) > 30 * min(times) > 0:
        axes.set_yscale("log")
        plain_ticks(axes.yaxis)
    else:
        axes.set_ylim(0, 1.08 * max(*times, axes.get_ylim()[1] / 1.05))
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.set(xlabel=LABELS[tradeoff.count], ylabel="Mean response (ms)")
    axes.legend()
