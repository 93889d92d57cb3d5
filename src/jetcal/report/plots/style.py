"""The look that all figures share."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jetcal.base.arrays import Floats
from jetcal.base.choices import ESTIMATORS
from jetcal.base.table import Table

Parameters = ParamSpec("Parameters")

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ too.
BLUE, VERMILION, GREEN, PURPLE, ORANGE = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"
GREY, LIGHT_GREY = "#666666", "#DDDDDD"
COLOURS = dict(zip(ESTIMATORS, (VERMILION, BLUE, GREEN, PURPLE, ORANGE, GREY), strict=False))
MARKERS = dict(zip(ESTIMATORS, "so^Dv*", strict=False))

TRUTH_LABEL = "Truth x [GeV]"
_USUAL_AIM = 0.01

_STYLE: Any = {
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "xaxis.labellocation": "right",
    "yaxis.labellocation": "top",
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "lines.markersize": 4.5,
    "lines.linewidth": 1.4,
    # Branch names may hold dollar signs.
    "text.parse_math": False,
    "text.usetex": False,
    "xtick.top": True,
    "ytick.right": True,
    **{f"{axis}tick.direction": "in" for axis in "xy"},
    **{f"{axis}tick.minor.visible": True for axis in "xy"},
    **{f"{axis}tick.major.size": 6 for axis in "xy"},
}


def styled(plot: Callable[Parameters, Figure]) -> Callable[Parameters, Figure]:
    """Draw in this style, and leave the caller's matplotlib settings as they were."""

    @functools.wraps(plot)
    def in_style(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Figure:
        with mpl.rc_context(_STYLE):
            return plot(*args, **kwargs)

    return in_style


def panels(title: str = "", heights: tuple[float, ...] = (1,)) -> tuple[Figure, list[Axes]]:
    """A figure with panels stacked over one x axis."""
    figure = Figure(figsize=(6.4, 4.8), dpi=130)
    grid = {"left": 0.135, "right": 0.97, "top": 0.93, "bottom": 0.115, "hspace": 0.06}
    axes = figure.subplots(
        len(heights), sharex=True, squeeze=False, height_ratios=heights, gridspec_kw=grid
    )
    axes[0, 0].set_title(title)
    return figure, list(axes[:, 0])


def truth_axis(axes: Axes, x: Floats) -> None:
    """Logarithmic, with plain numbers, once x spans more than a factor of eight."""
    axes.set_xlabel(TRUTH_LABEL)
    x = x[np.isfinite(x) & (x > 0)]
    if len(x) and x.max() > 8 * x.min():
        axes.set_xscale("log")
        steps = (1, 2, 5) if x.max() < 1000 * x.min() else (1,)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def drawable(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Bin edges to draw: an open-ended bin is shown as wide as the widest closed one."""
    finite = np.unique([edge for edge in (*low, *high) if np.isfinite(edge)] or [0.0])
    width = np.diff(finite).max(initial=0) or max(abs(finite[0]), 1)
    return np.maximum(low, finite[0] - width), np.minimum(high, finite[-1] + width)


def drawable_top(rows: Table) -> Floats:
    """The upper truth edges to draw: an open-ended bin ends at twice its mean."""
    mean = np.fmax(rows["x"], rows["x_low"])
    return np.where(np.isfinite(rows["x_high"]), rows["x_high"], 2 * mean)


def draw_points(
    axes: Axes, estimator: str, x: Floats, y: Floats, error: Floats | None, **options: Any
) -> None:
    look = {"color": COLOURS[estimator], "marker": MARKERS[estimator], **options}
    axes.errorbar(x, y, error, linestyle="none", elinewidth=1, **look)


def key(axes: Axes, label: str, **look: Any) -> None:
    """A legend entry for a kind of line or marker that comes in several colours."""
    axes.plot([], [], label=label, **{"color": GREY, **look})


def series_looks() -> Iterator[dict[str, Any]]:
    """A colour and a marker for each of many series; hollow markers once the colours run out."""
    colours = (BLUE, VERMILION, GREEN, PURPLE, ORANGE, "black")
    for hollow, (colour, marker) in itertools.product(
        (False, True), zip(colours, "os^Dv*", strict=True)
    ):
        yield {"color": colour, "marker": marker, "markerfacecolor": "white" if hollow else colour}


def tolerance_band(axes: Axes, tolerance: float | None, labelled: bool = False) -> None:
    """A line at 1, in a band of the tolerance or else of the usual aim."""
    band = tolerance or _USUAL_AIM
    meaning = f"±{band * 100:g}%" + (" tolerance" if tolerance else "")
    axes.axhspan(
        1 - band,
        1 + band,
        color=LIGHT_GREY,
        alpha=0.6,
        linewidth=0,
        label=meaning if labelled else None,
    )
    axes.axhline(1, color=GREY, linewidth=0.8)


def legend_above_data(axes: Axes, ncols: int) -> None:
    """Make room at the top of the panel, and put the legend there."""
    if labels := axes.get_legend_handles_labels()[1]:
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.25 * math.ceil(len(labels) / ncols) * (high - low))
        axes.legend(
            ncols=ncols, loc="upper center", fontsize=8.5, columnspacing=0.8, handletextpad=0.3
        )
