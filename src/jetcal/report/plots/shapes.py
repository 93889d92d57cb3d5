"""Every bin's distribution with its fit."""

import math
from typing import Any, cast

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from jetcal.calibration.calibration import chain_of
from jetcal.report.bin_shapes import SLICES, bin_shapes
from jetcal.report.plots.lettering import draw_labels
from jetcal.report.plots.style import COLOURS, GREY, ShownFigure, given_axes, styled
from jetcal.report.table_rows import estimator_of, region_rows, regions_by_size, symbol_of, titled
from jetcal.response import status
from jetcal.study.closure_table import bin_labels
from jetcal.study.result import Study

# A panel's drawing area inside its unit cell.
_LEFT, _WIDTH, _BASE, _HEIGHT = 0.05, 0.9, 0.16, 0.6
# The Gaussian of an estimator that has no window of its own is drawn out to this many σ.
_DRAWN_SIGMAS = 1.5


@styled
def distributions(
    study: Study,
    region: int | None = None,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The raw response in each bin, with the Gaussian that has the measured centre and width.

    Parameters
    ----------
    study
        The result of a study.
    region
        The number of the `by` bin. By default the one with the most jets.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.distributions(study).savefig("distributions.png")
    """
    estimator = estimator_of(study, estimator)
    region = regions_by_size(study.closure)[0] if region is None else region
    table, where = region_rows(study.closure, region)
    shapes = bin_shapes(study, table.where(estimator=estimator), region)
    rows, count = shapes.rows, len(shapes.rows)
    across = min(max(math.ceil(math.sqrt(count)), 4), 7)
    down = max(math.ceil(count / across), 1)

    # All panels share one Axes: dozens of real ones would take seconds to lay out.
    figure: Any = ShownFigure(figsize=(1.65 * across, 1.25 * down + 0.45), dpi=110)
    axes = (given_axes() or [figure.add_axes((0, 0, 1, 1.25 * down / (1.25 * down + 0.45)))])[0]
    axes.set(xlim=(0, across), ylim=(-down, 0))
    axes.set_axis_off()
    about = (
        f"Raw reco / truth by truth {symbol_of(study)} [GeV], with the {estimator} and its width"
    )
    axes.set_title(
        "\n".join(filter(None, (about, titled(label or "", where)))),
        x=0.01,
        y=1,
        pad=4,
        loc="left",
        fontsize=10,
    )
    window = chain_of(study.calibrations[estimator]).estimator.window
    reach = window if math.isfinite(window) else _DRAWN_SIGMAS
    bars, bases, fits, captions, lows, highs = [], [], [], [], [], []
    for k, name in enumerate(bin_labels(rows)):
        left, base = k % across + _LEFT, -(k // across) - 1 + _BASE
        low, high, word = shapes.low[k], shapes.high[k], rows["status"][k]
        steps = left + _WIDTH * np.repeat(np.arange(SLICES + 1), 2) / SLICES
        tops = np.pad(np.repeat(np.maximum(shapes.heights[k], -0.05), 2), 1)
        bars.append(np.column_stack([steps, base + _HEIGHT * tops]))
        bases.append([(left, base), (left + _WIDTH, base)])
        t = np.array([0, 0, *np.linspace(-reach, reach, 25)])
        place = (rows["response"][k] + t * rows["resolution_uncalibrated"][k] - low) / (high - low)
        height = np.minimum(shapes.fit_height[k] * np.exp(-(t**2) / 2), 1.1) * (np.arange(27) > 0)
        line = np.column_stack([left + _WIDTH * np.clip(place, 0, 1), base + _HEIGHT * height])
        fits += [line[:2], line[2:]]
        caption = name if word == status.OK else f"{name}: {word}"
        captions.append((left, base + _HEIGHT + 0.08, caption))
        lows.append((left, base - 0.11, f"{low:.3g}"))
        highs.append((left + _WIDTH, base - 0.11, f"{high:.3g}"))
    draw_labels(axes, captions, 8.5, "black")
    draw_labels(axes, lows, 7, GREY)
    draw_labels(axes, highs, 7, GREY, from_right=True)
    axes.add_collection(PolyCollection(bars, facecolors="#CCCCCC", linewidths=0))
    axes.add_collection(LineCollection(bases, colors=GREY, linewidths=0.6))
    axes.add_collection(LineCollection(fits, colors=COLOURS[estimator], linewidths=1.3))
    return cast(Figure, axes.figure.figure)
