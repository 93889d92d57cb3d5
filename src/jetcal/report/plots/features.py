"""Closure against features, and what each step gains."""

import numpy as np
from matplotlib.figure import Figure

from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.plots.style import styled
from jetcal.study.closure_table import usable_rows
from jetcal.study.result import Study

_MOST_TRUTH_BINS = 4


def _estimator_of(study: Study, estimator: str | None) -> str:
    if estimator not in (None, *study.calibrations):
        raise JetcalError(f"the study has no {estimator}, only {', '.join(study.calibrations)}")
    return estimator or next(iter(study.calibrations))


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


@styled
def closure_against(study: Study, variable: str, estimator: str | None = None) -> Figure:
    """The response before the calibration and the closure after it, against one variable.

    Parameters
    ----------
    study
        The result of a study of single jets.
    variable
        A feature, ``rho`` for an offset, or ``abseta`` or ``pileup`` where the files have them.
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
    estimator, known = _estimator_of(study, estimator), plotted_variables(study)
    if variable not in known:
        raise JetcalError(
            f"closure was not measured against {variable!r}; there is {', '.join(known) or 'none'}"
        )
    table = study.feature_closure.where(estimator=estimator, variable=variable, category="")
    table = table.where(usable_rows(table))
    figure, (top, bottom) = style.panels(f"The {estimator} against {variable}", (1, 1))
    style.tolerance_band(bottom, study.verdict.tolerance)
    final = table.where(stage=table["stage"].max(initial=0))
    for x_low, look in zip(
        _spread_out(final) if len(final) else (), style.series_looks(), strict=False
    ):
        for axes, stage in ((top, 0), (bottom, final["stage"][0])):
            rows = table.where(stage=stage, x_low=x_low)
            if len(rows):
                low, high = style.drawable(rows["low"], rows["high"])
                label = f"{x_low:g} to {rows['x_high'][0]:g} GeV"
                errors = (rows["closure_error"], (high - low) / 2)
                axes.errorbar(
                    (low + high) / 2,
                    rows["closure"],
                    *errors,
                    linestyle="",
                    elinewidth=0.8,
                    label=label,
                    **look,
                )
    top.set_ylabel("Raw response")
    style.legend_above_data(top, ncols=_MOST_TRUTH_BINS)
    bottom.set(xlabel=variable, ylabel="Closure")
    return figure


@styled
def steps(study: Study, estimator: str | None = None) -> Figure:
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
    estimator, table = _estimator_of(study, estimator), study.steps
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
            label=rows["step"][0],
            linewidth=1,
            **look,
        )
        if has_gap:
            gap, error = 100 * rows["quark_gluon_gap"], 100 * rows["quark_gluon_gap_error"]
            panels[1].errorbar(rows["x"], gap, error, linewidth=1, **look)
    panels[0].set(ylabel="Resolution", ylim=(0, None))
    if len(table):
        panels[0].legend(ncols=2, loc="upper right")
    if has_gap:
        panels[1].axhline(0, color=style.GREY, linewidth=0.8)
        panels[1].set_ylabel("Quark − gluon [%]")
    style.truth_axis(panels[-1], table["x"])
    return figure
