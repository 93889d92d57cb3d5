"""The look that all figures share."""

import functools
import io
import itertools
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.markers import CARETDOWN, CARETUP

from jetcal.base.arrays import Floats
from jetcal.base.choices import ESTIMATORS
from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.report.plots.experiment_label import ExperimentLabel

Parameters = ParamSpec("Parameters")

# Okabe and Ito's palette, which colour-blind readers can tell apart. Markers differ too.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"
ORANGE = "#E69F00"
GREY = "#666666"
LIGHT_GREY = "#DDDDDD"
COLOURS = dict(zip(ESTIMATORS, (VERMILION, BLUE, GREEN, PURPLE, ORANGE, GREY), strict=False))
MARKERS = dict(zip(ESTIMATORS, "so^Dv*", strict=False))

_USUAL_AIM = 0.01
_TITLE_CHARACTERS = 75
_VARIABLE_LABELS = {
    "eta": "Jet η",
    "abseta": "Jet |η|",
    "phi": "Jet φ",
    "rho": "Pileup density ρ [GeV]",
    "pileup": "Mean interactions per crossing μ",
    "npv": "Primary vertices",
    "area": "Jet area",
}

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


@dataclass(frozen=True)
class _Drawing:
    """The figure that is being drawn: where the caller wants it, and under which label."""

    axes: Sequence[Axes] = ()
    label: ExperimentLabel | None = None


_drawing: ContextVar[_Drawing | None] = ContextVar("drawing", default=None)

_COMMON_PARAMETERS = """\
    ax
        The axes to draw in. Of a figure with two panels one gets the main panel, and a pair both.
    label
        Such as ``"CMS Simulation, 13.6 TeV, AK4 PUPPI"``. A known experiment also gives its style.
        LaTeX goes between dollar signs.

    Returns
"""


class ShownFigure(Figure):
    """A notebook shows this even before pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := io.BytesIO(), format="png", dpi=100)
        return buffer.getvalue()


def _checked_axes(ax: Any) -> list[Axes]:
    given = [] if ax is None else list(ax) if isinstance(ax, list | tuple | np.ndarray) else [ax]
    if not all(isinstance(axes, Axes) for axes in given):
        raise JetcalError(
            f"ax must be matplotlib's Axes or a pair of them, got {type(ax).__name__}"
        )
    return given


def styled(plot: Callable[Parameters, Figure]) -> Callable[Parameters, Figure]:
    """Draw in this style, and leave the caller's matplotlib settings as they were.

    `panels` follows the keywords `ax` and `label` of the function, which are described here once.
    """

    @functools.wraps(plot)
    def in_style(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Figure:
        label = None if kwargs.get("label") is None else ExperimentLabel.parse(kwargs["label"])
        token = _drawing.set(_Drawing(_checked_axes(kwargs.get("ax")), label))
        try:
            with mpl.rc_context(_STYLE | (label.style() if label else {})):
                return plot(*args, **kwargs)
        finally:
            _drawing.reset(token)

    in_style.__doc__ = (plot.__doc__ or "").replace("\n    Returns\n", _COMMON_PARAMETERS)
    return in_style


def _current() -> _Drawing:
    return _drawing.get() or _Drawing()


def given_axes() -> Sequence[Axes]:
    return _current().axes


def panels(
    title: str = "", heights: tuple[float, ...] = (1,), main: int = 0
) -> tuple[Figure, list[Axes]]:
    """A figure with panels stacked over one x axis."""
    given = list(given_axes())
    label = _current().label
    if len(given) not in (0, 1, len(heights)):
        raise JetcalError(f"ax: this plot has {len(heights)} panel(s), not {len(given)}")
    figure: Any = ShownFigure(figsize=(6.4, 4.8), dpi=130)
    grid = {
        "left": 0.135,
        "right": 0.97,
        "top": 0.88 if label else 0.93,
        "bottom": 0.115,
        "hspace": 0.06,
    }
    if len(given) == len(heights):
        axes = given
    else:
        made = figure.subplots(
            len(heights), sharex=not given, squeeze=False, height_ratios=heights, gridspec_kw=grid
        )
        axes = list(made[:, 0])
        if given:  # The other panel is drawn on a figure that is thrown away.
            axes[main] = given[0]
    top = given[0] if given else axes[0]
    if label:
        label.draw(top, title)
    else:
        top.set_title(title, y=1, loc="left")  # With y given, matplotlib skips a costly layout.
    return (top.figure.figure if given else figure), axes


def _main_x_axes(axes: Axes) -> list[Axes]:
    return [axes, *(given_axes() if len(given_axes()) == 1 else ())]


def label_x(axes: Axes, text: str) -> None:
    """For the lowest panel."""
    for each in _main_x_axes(axes):
        each.set_xlabel(_typeset(text), parse_math=_typeset(text) != text)


def _typeset(text: str) -> str:
    """With a label, the figure is for a talk, and worth the time that a subscript takes."""
    return (
        text.replace("jet pT", r"jet $\mathregular{p_T}$")
        if _current().label and "$" not in text
        else text
    )


def truth_axis(axes: Axes, x: Floats, quantity: str = "pT", kind: str = "Truth") -> None:
    """Logarithmic, with plain numbers, once x spans more than a factor of eight."""
    label_x(axes, f"{kind} jet {quantity} [GeV]")
    x = x[np.isfinite(x) & (x > 0)]
    for each in _main_x_axes(axes) if len(x) and x.max() > 8 * x.min() else ():
        each.set_xscale("log")
        steps = (1, 2, 5) if x.max() < 1000 * x.min() else (1,)
        each.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
        each.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        each.xaxis.set_minor_formatter(ticker.NullFormatter())


def variable_label(name: str) -> str:
    return _VARIABLE_LABELS.get(name, name)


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
    """If the y axis has been fixed, a point beyond it is an arrowhead at the frame, with no bar."""
    look = {"color": COLOURS[estimator], "marker": MARKERS[estimator], **options}
    if not axes.get_autoscaley_on():
        low, high = axes.get_ylim()
        for is_beyond, edge, arrowhead in ((y < low, low, CARETDOWN), (y > high, high, CARETUP)):
            at_edge = np.full(is_beyond.sum(), edge)
            axes.plot(x[is_beyond], at_edge, linestyle="", marker=arrowhead, color=look["color"])
        y = np.where((y < low) | (y > high), np.nan, y)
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


def legend_above_data(axes: Axes, ncols: int, room: float = 0.25, title: str = "") -> None:
    """Make room at the top of the panel, a share `room` for each row, and put the legend there."""
    handles, labels = axes.get_legend_handles_labels()
    title_lines = textwrap.wrap(title, _TITLE_CHARACTERS)
    if rows := math.ceil(len(labels) / ncols) + len(title_lines):
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + room * rows * (high - low))
        axes.legend(
            handles,
            labels,
            title="\n".join(title_lines),
            ncols=ncols,
            loc="upper center",
            fontsize=8.5,
            title_fontsize=8.5,
            columnspacing=0.8,
            handletextpad=0.3,
        )
