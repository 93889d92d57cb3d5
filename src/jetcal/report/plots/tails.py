"""The share of calibrated jets far from their centre, which smearing has to reproduce."""

from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from scipy.special import ndtr

from jetcal.base.arrays import Floats
from jetcal.report.bin_shapes import BinHistograms
from jetcal.report.plots import style
from jetcal.report.table_rows import estimator_of, region_rows, regions_by_size, symbol_of, titled
from jetcal.response.distributions import Distributions, ratio
from jetcal.study.closure_table import usable_rows
from jetcal.study.result import Study

# Each tail: its distance from the centre in widths, its name and its look.
_TAILS = {
    -2: ("2 widths below", {"color": style.BLUE, "marker": "v"}),
    -3: ("3 widths below", {"color": style.GREEN, "marker": "v"}),
    2: ("2 widths above", {"color": style.VERMILION, "marker": "^"}),
    3: ("3 widths above", {"color": style.ORANGE, "marker": "^"}),
}


def _share_beyond(rows: Distributions, cut: Floats, is_high: bool) -> tuple[Floats, Floats]:
    """The share of each row's weight beyond its `cut`, and the error on that."""
    weight = rows.weight_below(cut[:, None])[:, 0]
    squares = rows.variance_below(cut[:, None])[:, 0]
    if is_high:
        weight = rows.weight - weight
        squares = rows.variances.sum(axis=1) - squares
    return ratio(weight, rows.weight), ratio(np.sqrt(np.maximum(squares, 0)), rows.weight)


@style.styled
def tails(
    study: Study,
    region: int | None = None,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The share of calibrated jets beyond 2 and 3 widths on each side, measured and predicted.

    The centre and the width are the predicted ones, or where there are none the measured ones.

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
    >>> jetcal.plots.tails(study).savefig("tails.png")
    """
    estimator = estimator_of(study, estimator)
    region = regions_by_size(study.closure)[0] if region is None else region
    table, where = region_rows(study.closure, region)
    found = BinHistograms.of(study, table.where(estimator=estimator), region, calibrated=True)
    rows = found.rows
    is_predicted = np.isfinite(rows["closure_predicted"])
    centre = np.where(is_predicted, rows["closure_predicted"], rows["closure"])
    width = np.where(is_predicted, rows["resolution_predicted"], rows["resolution"])
    x = np.where(usable_rows(rows), rows["x"], np.nan)

    figure, (axes,) = style.panels(titled(f"Tails about the {estimator}", where))
    axes.set(yscale="log", ylim=(2e-4, 1), ylabel="Share of calibrated jets")
    for widths, (name, look) in _TAILS.items():
        cut = np.nan_to_num(centre + widths * width)
        share, error = _share_beyond(found.measured, cut, widths > 0)
        seen = np.where(share > 0, share, np.nan)
        style.draw_points(axes, estimator, x, seen, error, label=name, **look)
        axes.plot(x, _share_beyond(found.expected, cut, widths > 0)[0], color=look["color"])
    for widths in (2, 3):
        axes.axhline(ndtr(-widths), color=style.GREY, linestyle=":", linewidth=1)
    if is_predicted.any():
        style.key(axes, "fitted distribution")
    style.key(axes, "a Gaussian", linestyle=":")
    axes.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))
    axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.legend(ncols=3, loc="upper center", columnspacing=1)
    style.truth_axis(axes, rows["x"], symbol_of(study))
    return figure
