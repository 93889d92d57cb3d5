"""Closure against features, and what each step gains."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.plots.measured import RESOLUTION_FIT, draw_resolution_fit
from jetcal.report.plots.style import styled
from jetcal.report.table_rows import chain_in, estimator_of, symbol_of
from jetcal.study.closure_table import regions_in, usable_rows
from jetcal.study.result import Study
from jetcal.study.step_table import stage_title

TRUTH = "pt"

_MOST_TRUTH_BINS = 4
_MOST_REGIONS = 6


def plotted_variables(study: Study) -> list[str]:
    """Those that `closure_against` can show."""
    rows = study.feature_closure.where(usable_rows(study.feature_closure))
    return list(dict.fromkeys(rows["variable"][np.isfinite(rows["low"].astype(float))].tolist()))


def _spread_out(rows: Table) -> list[float]:
    """The lower edges of a few truth bins, over the range that has most of the bins measured."""
    lows, counts = np.unique(rows["x_low"], return_counts=True)
    lows = lows[2 * counts >= counts.max()]
    picked = (
        np.linspace(0, len(lows) - 1, _MOST_TRUTH_BINS + 1)[:-1]
        if len(lows) > _MOST_TRUTH_BINS
        else range(len(lows))
    )
    return [float(lows[round(k)]) for k in picked]


def _reach(table: Table) -> tuple[float, float]:
    """An outer bin runs to the rarest value, so it is drawn at most twice as wide as the next."""
    edges = np.unique(style.drawable(table["low"], table["high"]))
    if len(edges) < 4:
        return edges.min(initial=np.inf), edges.max(initial=-np.inf)
    return max(edges[0], 3 * edges[1] - 2 * edges[2]), min(edges[-1], 3 * edges[-2] - 2 * edges[-3])


def _against_truth(study: Study, estimator: str) -> Figure:
    table = study.closure.where(usable_rows(study.closure), estimator=estimator)
    figure, (top, bottom) = style.panels(
        f"The {estimator} before and after calibration", (1, 1), main=1
    )
    style.tolerance_band(bottom, study.verdict.tolerance)
    numbers, regions = regions_in(table)
    shown = np.unique(np.linspace(0, len(regions) - 1, min(len(regions), _MOST_REGIONS)).round())
    for number, look in zip(shown.astype(int), style.series_looks(), strict=False):
        rows = table.where(numbers == number)
        name = regions[number].label or None
        for axes, column in ((top, "response"), (bottom, "closure")):
            errors = rows[f"{column}_error"]
            axes.errorbar(
                rows["x"], rows[column], errors, linestyle="", elinewidth=0.8, label=name, **look
            )
    top.set_ylabel("Raw response")
    bottom.set_ylabel("Closure")
    style.legend_above_data(bottom if len(style.given_axes()) == 1 else top, ncols=3)
    style.truth_axis(bottom, table["x"], symbol_of(study))
    return figure


@styled
def closure_against(
    study: Study,
    variable: str,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The response before the calibration and the closure after it, against one variable.

    Parameters
    ----------
    study
        The result of a study of single jets.
    variable
        ``pt`` for the truth value, a feature, ``rho`` for an offset, or ``abseta`` or ``pileup``
        where the files have them.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", feature="eta")
    >>> jetcal.plots.closure_against(study, "eta").savefig("eta.png")
    """
    estimator = estimator_of(study, estimator)
    known = plotted_variables(study)
    if not isinstance(variable, str) or variable not in (*known, TRUTH):
        raise JetcalError(
            f"closure was not measured against {variable!r}; there is {', '.join([TRUTH, *known])}"
        )
    if variable not in known:
        return _against_truth(study, estimator)
    table = study.feature_closure.where(estimator=estimator, variable=variable, category="")
    table = table.where(usable_rows(table))
    figure, (top, bottom) = style.panels(
        f"The {estimator} before and after calibration", (1, 1), main=1
    )
    style.tolerance_band(bottom, study.verdict.tolerance)
    reach = _reach(table)
    final = table.where(stage=table["stage"].max(initial=0))
    for x_low, look in zip(
        _spread_out(final) if len(final) else (), style.series_looks(), strict=False
    ):
        for axes, stage in ((top, 0), (bottom, final["stage"][0])):
            rows = table.where(stage=stage, x_low=x_low)
            if len(rows):
                low, high = (np.clip(rows[end], *reach) for end in ("low", "high"))
                name = f"{x_low:g}-{rows['x_high'][0]:g} GeV"
                errors = (rows["closure_error"], (high - low) / 2)
                axes.errorbar(
                    (low + high) / 2,
                    rows["closure"],
                    *errors,
                    linestyle="",
                    elinewidth=0.8,
                    label=name,
                    **look,
                )
    top.set_ylabel("Raw response")
    about = f"Truth jet {symbol_of(study)}"
    style.legend_above_data(top, _MOST_TRUTH_BINS, 0.2, about)
    bottom.set_ylabel("Closure")
    style.label_x(bottom, style.variable_label(variable))
    if len(style.given_axes()) == 1:
        style.legend_above_data(bottom, 2, 0.2, about)
    return figure


@styled
def steps(
    study: Study, estimator: str | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The resolution after each step and, if flavours are known, the quark-gluon gap.

    Parameters
    ----------
    study
        The result of a study of single jets.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", feature="eta")
    >>> jetcal.plots.steps(study).savefig("steps.png")
    """
    estimator = estimator_of(study, estimator)
    table = study.steps
    if not len(table):
        raise JetcalError("the study has no steps to show: it needs a feature, an offset or after")
    table = table.where(usable_rows(table) & (table["stage"] > 0), estimator=estimator)
    has_gap = bool(np.isfinite(table["quark_gluon_gap"]).any())
    figure, panels = style.panels(
        f"After each step, for the {estimator}", (2, 1) if has_gap else (1,)
    )
    for stage, look in zip(np.unique(table["stage"]), style.series_looks(), strict=False):
        rows = table.where(stage=stage)
        panels[0].errorbar(
            rows["x"],
            rows["resolution"],
            rows["resolution_error"],
            label=stage_title(stage, rows["step"][0]),
            linewidth=1,
            **look,
        )
        if has_gap:
            gap = 100 * rows["quark_gluon_gap"]
            error = 100 * rows["quark_gluon_gap_error"]
            panels[1].errorbar(rows["x"], gap, error, linewidth=1, **look)
    panels[0].set(ylabel="Resolution", ylim=(0, None))
    if len(table):
        if draw_resolution_fit(
            panels[0], chain_in(study, estimator), table["x"], {}, look["color"]
        ):
            style.key(panels[0], RESOLUTION_FIT, linewidth=4, alpha=0.3, color=look["color"])
        panels[0].legend(ncols=2, loc="upper right")
    if has_gap:
        panels[1].axhline(0, color=style.GREY, linewidth=0.8)
        panels[1].set_ylabel("q − g [%]")
    style.truth_axis(panels[-1], table["x"], symbol_of(study))
    return figure
