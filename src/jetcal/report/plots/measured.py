"""Columns of the closure table against the truth value."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from pydantic import Field

from jetcal.base.arrays import Floats
from jetcal.base.options import Options
from jetcal.base.table import Table
from jetcal.calibration.calibration import chain_of
from jetcal.calibration.chain import Chain
from jetcal.report.plots import style
from jetcal.report.plots.style import COLOURS, GREY, styled
from jetcal.report.table_rows import by_estimator, closure_of, region_rows, symbol_of, titled
from jetcal.study.closure_table import regions_in, usable_rows
from jetcal.study.result import Study

RESOLUTION_FIT = "N ⊕ S ⊕ C fit"

_TYPICAL_JETS = 200


def draw_resolution_fit(
    axes: Axes, chain: Chain, span: Floats, fixed: Mapping[str, float], colour: str
) -> bool:
    """Average over typical jets in the variables that are not `fixed`. False if there is no fit."""
    if chain.resolution is None:
        return False
    x = np.geomspace(span.min(), span.max(), 60)
    variables = chain.typical_variables(x, None, _TYPICAL_JETS)
    variables |= {key: np.full(len(x) * _TYPICAL_JETS, value) for key, value in fixed.items()}
    widths = chain.resolution_and_error(np.repeat(x, _TYPICAL_JETS), variables)[0]
    means = np.ma.exp(np.ma.masked_invalid(np.log(widths)).reshape(len(x), -1).mean(axis=1))
    if means.count() < len(x):
        return False
    axes.plot(x, means.data, color=colour, linewidth=4, alpha=0.3, zorder=1)
    return True


_FITTED = "predicted from the fitted distribution"
# The further lines of each plot: a column's ending, its legend and its dashes.
_TRUE = {"exact": ("true value in the toy model", "-.")}
_CLOSURE_LINES = {"first_order": ("first-order formula", "--")}
_RESOLUTION_LINES = {
    "first_order": ("raw width / slope of f", "--"),
    "divide_by_r": ("raw width / response", ":"),
}


class _Band(Options):
    tolerance: float | None = Field(default=None, ge=0)


def _steady(rows: Table, column: str, name: str) -> Floats:
    """A formula's column for the predicted width, in place of the one that each bin measured.

    The resolution grows as that width, and the non-closure as its square.
    """
    if name == "exact":
        return np.asarray(rows[f"{column}_exact"])
    factor = rows["resolution_predicted"] / rows["resolution_exact"]
    if not np.isfinite(rows["resolution_predicted"]).any():
        factor = np.ones(len(rows))
    values = rows[f"{column}_{name}"]
    return np.asarray(values * factor if column == "resolution" else 1 + (values - 1) * factor**2)


def _joined(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """A smooth curve through every known value. A single one becomes a short dash."""
    known = np.isfinite(y)
    x, first = np.unique(x[known], return_index=True)
    y = y[known][first]
    if len(x) < 2:
        return np.outer(x, [0.97, 1.03]).ravel(), np.repeat(y, 2)
    along = np.geomspace(x[0], x[-1], 200)
    return along, scipy.interpolate.PchipInterpolator(np.log(x), y)(np.log(along))


def _draw_beside_predictions(
    axes: Axes,
    table: Table,
    column: str,
    lines: dict[str, tuple[str, str]],
    from_zero: bool = False,
) -> None:
    """Usable bins set the scale, and the others are drawn hollow."""
    usable = table.where(usable_rows(table))
    for name, rows in by_estimator(usable):
        x = rows["x"]
        colour = COLOURS[name]
        along, predicted = _joined(x, rows[f"{column}_predicted"])
        band = _joined(x, rows[f"{column}_predicted_error"])[1]
        axes.fill_between(
            along, predicted - band, predicted + band, color=colour, alpha=0.2, linewidth=0
        )
        axes.plot(along, predicted, color=colour)
        for suffix, (_, dashes) in lines.items():
            line = _joined(x, _steady(rows, column, suffix))
            axes.plot(*line, linestyle=dashes, color=colour, alpha=0.75, linewidth=1)
        style.draw_points(axes, name, x, rows[column], rows[f"{column}_error"], label=name)
    for suffix, (label, dashes) in {"predicted": (_FITTED, "-"), **lines}.items():
        if np.isfinite(usable[f"{column}_{suffix}"]).any():
            style.key(axes, label, linestyle=dashes)
    flagged = table.where(~usable_rows(table) & np.isfinite(table[column]))
    if not usable_rows(table).any():
        axes.text(0.5, 0.7, "no bin could be measured", ha="center", transform=axes.transAxes)
    low, high = axes.get_ylim()
    axes.set_ylim(0 if from_zero else low, high + 0.3 * (high - low))
    for name, rows in by_estimator(flagged):
        style.draw_points(
            axes,
            name,
            rows["x"],
            rows[column],
            rows[f"{column}_error"],
            markerfacecolor="white",
            alpha=0.6,
        )
    if len(flagged):
        style.key(axes, "biased by a reco cut", marker="o", markerfacecolor="white", linestyle="")
    if axes.get_legend_handles_labels()[0]:
        axes.legend(ncols=2, loc="upper right")


def _true_line(result: Study | Table) -> dict[str, tuple[str, str]]:
    """For any but toy jets the exact column is the sample itself, and so predicts nothing."""
    return _TRUE if isinstance(result, Study) and result.command == ["toy"] else {}


def _draw_resolution_fits(axes: Axes, study: Study, table: Table) -> None:
    box = regions_in(table)[1][0]
    for name, rows in by_estimator(table.where(usable_rows(table))):
        draw_resolution_fit(
            axes, chain_of(study.calibrations[name]), rows["x"], box.middle, COLOURS[name]
        )
    if axes.lines:
        style.key(axes, RESOLUTION_FIT, linewidth=4, alpha=0.3)


@styled
def closure(
    result: Study | Table,
    region: int | None = None,
    tolerance: float | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The measured closure against the truth value, with its predictions.

    Parameters
    ----------
    result
        A study, or its closure table.
    region
        The number of the `by` bin. By default the one with the most jets.
    tolerance
        The half-width of the grey band. By default the study's tolerance, or else 1%.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.closure(study, region=1).savefig("closure.png")
    """
    table, where = region_rows(closure_of(result), region)
    tolerance = _Band.parse({"tolerance": tolerance}).tolerance
    tolerance = tolerance or (result.verdict.tolerance if isinstance(result, Study) else None)
    figure, (axes,) = style.panels(titled("Closure", f"{table['method'][0]} method", where))
    style.tolerance_band(axes, tolerance, labelled=True)
    axes.set_ylabel("Closure: centre of calibrated / truth")
    _draw_beside_predictions(axes, table, "closure", _true_line(result) | _CLOSURE_LINES)
    style.truth_axis(axes, table["x"], symbol_of(result))
    return figure


@styled
def resolution(
    result: Study | Table, region: int | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The resolution of calibrated jets, beside σ / f' and the misleading σ / R.

    Parameters
    ----------
    result
        A study, or its closure table.
    region
        The number of the `by` bin. By default the one with the most jets.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.resolution(study).savefig("resolution.png")
    """
    table, where = region_rows(closure_of(result), region)
    figure, (axes,) = style.panels(titled("Resolution", where))
    axes.set_ylabel("Resolution: width of calibrated / truth")
    if isinstance(result, Study):
        _draw_resolution_fits(axes, result, table)
    lines = _true_line(result) | _RESOLUTION_LINES
    _draw_beside_predictions(axes, table, "resolution", lines, from_zero=True)
    style.truth_axis(axes, table["x"], symbol_of(result))
    return figure


@styled
def efficiency(
    result: Study | Table, region: int | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The fraction of truth jets that have a reconstructed partner.

    Parameters
    ----------
    result
        A study, or its closure table.
    region
        The number of the `by` bin. By default the one with the most jets.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.efficiency(study).savefig("efficiency.png")
    """
    table, where = region_rows(closure_of(result), region)
    rows = by_estimator(table)[0][1]
    figure, (axes,) = style.panels(titled("Matching efficiency", where))
    axes.set(ylabel="Matched / all truth jets", ylim=(0, 1.08))
    axes.axhline(1, color=GREY, linewidth=0.8)
    reach = np.array([rows["x"] - rows["x_low"], style.drawable_top(rows) - rows["x"]])
    style.draw_points(
        axes, "median", rows["x"], rows["efficiency"], rows["efficiency_error"], xerr=reach
    )
    if not np.isfinite(rows["efficiency"]).any():
        axes.text(
            0.5, 0.5, "no unmatched truth jets are known", ha="center", transform=axes.transAxes
        )
    style.truth_axis(axes, rows["x"], symbol_of(result))
    return figure
