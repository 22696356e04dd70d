"""The look of every figure. Matplotlib is an extra, imported only when something is drawn."""

import importlib.util
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from protocol.errors import InputError
from protocol.runtime.files import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's palette. Series also differ in dashes and markers, so that they survive grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#767676"
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^DvPX"
_FORMATS: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 11,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "#E4E4E4",
    "lines.linewidth": 1.8,
    "lines.markersize": 4.5,
    "legend.fontsize": 9,
    "legend.edgecolor": "none",
    "savefig.dpi": 150,
    "svg.hashsalt": "fogward",
    "text.parse_math": False,  # a name with dollar signs is text
}


def require_matplotlib() -> None:
    """Say how to get the extra, before the work that a figure would show is done."""
    if importlib.util.find_spec("matplotlib") is None:
        raise InputError("figures need matplotlib; install it with: pip install matplotlib")


def check_figure_path(path: Path) -> None:
    """Refuse early a figure that could not be drawn or saved."""
    require_matplotlib()
    if path.suffix[1:].lower() not in _FORMATS:
        raise InputError(f"cannot draw {path}: end its name with .png, .svg or .pdf")
    check_writable(path)


def series(index: int, *, markers: bool = False) -> dict[str, Any]:
    """Keyword arguments of `Axes.plot` that tell series `index` from the others."""
    style = {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}
    return style | {"marker": _MARKERS[index % len(_MARKERS)]} if markers else style


@contextmanager
def figure(path: Path, width: float = 7.0, height: float = 4.2) -> Iterator["Figure"]:
    """A figure, sized in inches, that is saved atomically to `path` when the block ends.

    No display is needed, and the same drawing gives the same bytes. Text is never read as mathematics,
    so give a logarithmic axis its labels with `plain_ticks`.
    """
    check_figure_path(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.rcsetup import cycler

    with rc_context(_STYLE | {"axes.prop_cycle": cycler(color=COLOURS)}):
        drawing = Figure(figsize=(width, height), layout="constrained")
        yield drawing
        content, kind = io.BytesIO(), path.suffix[1:].lower()
        drawing.savefig(content, format=kind, metadata=_FORMATS[kind])
    write_atomically(path, content.getvalue())


def plain_ticks(axis: Any, steps: tuple[float, ...] = (1,)) -> None:
    """Label a logarithmic axis 0.1, 1, 10 rather than in powers, with a tick at `steps` times each."""
    from matplotlib.ticker import LogLocator

    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter("")


def shades_of(count: int) -> list[Any]:
    """Colours from dark to light that are evenly spaced to any eye, for the levels of a surface."""
    from matplotlib import colormaps

    return list(colormaps["cividis"].resampled(count)(range(count)))
