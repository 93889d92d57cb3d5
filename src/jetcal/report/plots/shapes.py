"""Every bin's distribution under the fitted one."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath, text_to_path
from matplotlib.transforms import Affine2D

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.report.bin_shapes import SLICES, bin_shapes, shows_calibrated
from jetcal.report.plots.experiment_label import is_latex
from jetcal.report.plots.style import COLOURS, GREY, ShownFigure, given_axes, styled
from jetcal.report.table_rows import (
    chain_in,
    estimator_of,
    region_rows,
    regions_by_size,
    symbol_of,
)
from jetcal.response import status
from jetcal.study.closure_table import bin_labels
from jetcal.study.result import Study

_POINTS_PER_INCH = 72
_FONT = FontProperties(family=["DejaVu Sans"], size=100)


@cache
def _letter(character: str) -> tuple[Path, float]:
    """Its outline and its width, at a size of 1."""
    with_it, without = (
        text_to_path.get_text_width_height_descent(f"|{c}|", _FONT, False)[0]
        for c in (character, "")
    )
    outline = (
        TextPath((0, 0), character, prop=_FONT) if character.strip() else Path(np.zeros((1, 2)))
    )
    return outline.transformed(Affine2D().scale(0.01)), (with_it - without) / 100


def draw_labels(
    axes: Axes,
    labels: Sequence[tuple[float, float, str]],
    size: float,
    colour: str,
    from_right: bool = False,
) -> None:
    """Each label has its place in data coordinates, and a text of plain characters."""
    outlines = []
    for _, _, text in labels:
        starts = np.cumsum([0, *(_letter(character)[1] for character in text)])
        starts -= starts[-1] * from_right
        letters = (_letter(character)[0] for character in text)
        placed = (
            Path(each.vertices + np.array([start, 0]), each.codes)
            for each, start in zip(letters, starts, strict=False)
        )
        outlines.append(Path.make_compound_path(*placed))
    in_points = Affine2D().scale(size / _POINTS_PER_INCH) + axes.figure.figure.dpi_scale_trans
    places = np.reshape([label[:2] for label in labels], (-1, 2))
    look: dict[str, Any] = {"facecolors": colour, "linewidths": 0, "transform": in_points}
    axes.add_collection(
        PathCollection(outlines, offsets=places, offset_transform=axes.transData, **look),
        autolim=False,
    )


# A panel's drawing area inside its unit cell.
_LEFT = 0.05
_WIDTH = 0.9
_BASE = 0.16
_HEIGHT = 0.6
# The share of the jets that a panel may leave out on each side, and the same on a log scale.
_LEFT_OUT = 0.005
_LEFT_OUT_ON_LOG = 0.0002
_DECADES = 4
# Room for the titles of the axes, and above the panels.
_MARGIN_INCHES = 0.35
_TITLE_INCHES = 0.65


def _on_log_scale(heights: Floats) -> Floats:
    return np.asarray(1 + np.log10(np.maximum(heights, 10.0**-_DECADES)) / _DECADES)


@styled
def distributions(
    study: Study,
    region: int | None = None,
    estimator: str | None = None,
    *,
    log: bool = False,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The response in each bin, with its measured centre and the fitted distribution.

    It is the raw response, or for a calibration of several steps the calibrated one.

    Parameters
    ----------
    study
        The result of a study.
    region
        The number of the `by` bin. By default the one with the most jets.
    estimator
        By default the first of the study.
    log
        Show four decades on a logarithmic scale, and more of the tails.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.distributions(study).savefig("distributions.png")
    """
    if not isinstance(log, bool | np.bool_):
        raise JetcalError(f"log must be true or false, got {log!r:.40}")
    estimator = estimator_of(study, estimator)
    region = regions_by_size(study.closure)[0] if region is None else region
    table, where = region_rows(study.closure, region)
    shapes = bin_shapes(
        study, table.where(estimator=estimator), region, _LEFT_OUT_ON_LOG if log else _LEFT_OUT
    )
    heights = _on_log_scale(shapes.heights) if log else np.maximum(shapes.heights, -0.05)
    model = np.minimum(_on_log_scale(shapes.model) if log else shapes.model, 1.1)
    rows = shapes.rows
    count = len(shapes.rows)
    across = min(max(math.ceil(math.sqrt(count)), 4), 7)
    down = max(math.ceil(count / across), 1)

    # All panels share one Axes: dozens of real ones would take seconds to lay out.
    width = 1.65 * across + _MARGIN_INCHES
    height = 1.25 * down + _MARGIN_INCHES + _TITLE_INCHES
    figure: Any = ShownFigure(figsize=(width, height), dpi=110)
    box = (
        _MARGIN_INCHES / width,
        _MARGIN_INCHES / height,
        1.65 * across / width,
        1.25 * down / height,
    )
    axes = (given_axes() or [figure.add_axes(box)])[0]
    axes.set(xlim=(0, across), ylim=(-down, 0), xticks=[], yticks=[], frame_on=False)
    symbol = symbol_of(study)
    shown = "Calibrated" if shows_calibrated(chain_in(study, estimator)) else "Raw reco"
    axes.set_xlabel(f"{shown} / truth jet {symbol}")
    axes.set_ylabel(f"Jets / peak, {_DECADES} decades" if log else "Jets / peak")
    about = f"In bins of truth {symbol} [GeV], with the {estimator} and the fitted distribution"
    axes.set_title(f"{about}\n{where}".strip(), y=1, pad=4, loc="left", fontsize=10)
    if label:
        above = label + "\n" * (2 if where else 1)
        axes.set_title(above, y=1, pad=4, loc="right", fontsize=10, parse_math=is_latex(label))
    bars = []
    bases = []
    centres = []
    fits = []
    captions = []
    lows = []
    highs = []
    for k, name in enumerate(bin_labels(rows)):
        left = k % across + _LEFT
        base = -(k // across) - 1 + _BASE
        low = shapes.low[k]
        high = shapes.high[k]
        word = rows["status"][k]
        steps = left + _WIDTH * np.repeat(np.arange(SLICES + 1), 2) / SLICES
        tops = np.pad(np.repeat(heights[k], 2), 1)
        bars.append(np.column_stack([steps, base + _HEIGHT * tops]))
        bases.append([(left, base), (left + _WIDTH, base)])
        at_centre = left + _WIDTH * np.clip((shapes.centre[k] - low) / (high - low), 0, 1)
        centres.append([(at_centre, base), (at_centre, base + _HEIGHT)])
        if shapes.model[k].any():
            middles = left + _WIDTH * (np.arange(SLICES) + 0.5) / SLICES
            fits.append(np.column_stack([middles, base + _HEIGHT * model[k]]))
        caption = name if word == status.OK else f"{name}: {word}"
        captions.append((left, base + _HEIGHT + 0.08, caption))
        lows.append((left, base - 0.11, f"{low:.3g}"))
        highs.append((left + _WIDTH, base - 0.11, f"{high:.3g}"))
    draw_labels(axes, captions, 8.5, "black")
    draw_labels(axes, lows, 7, GREY)
    draw_labels(axes, highs, 7, GREY, from_right=True)
    axes.add_collection(PolyCollection(bars, facecolors="#CCCCCC", linewidths=0))
    axes.add_collection(LineCollection(bases, colors=GREY, linewidths=0.6))
    axes.add_collection(LineCollection(centres, colors=GREY, linewidths=0.8))
    axes.add_collection(LineCollection(fits, colors=COLOURS[estimator], linewidths=1.3))
    return cast(Figure, axes.figure.figure)
