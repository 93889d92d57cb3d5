"""Parts of the sample beside one another: flavours, and our correction beside the stored one."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jetcal.base.choices import FLAVOUR
from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.histograms.profiles import ALL_JETS, STORED
from jetcal.report.plots import style
from jetcal.report.plots.style import styled
from jetcal.report.table_rows import estimator_of, regions_by_size, symbol_of
from jetcal.study.closure_table import regions_in, usable_rows
from jetcal.study.feature_closure import final_stage
from jetcal.study.result import Study


def _draw_series(axes: Axes, series: dict[str, Table], column: str) -> None:
    for (name, rows), look in zip(series.items(), style.series_looks(), strict=False):
        values = rows[column]
        errors = rows[f"{column}_error"]
        axes.errorbar(rows["x"], values, errors, linestyle="", elinewidth=0.8, label=name, **look)


def flavour_series(study: Study, estimator: str) -> dict[str, Table]:
    """The measured rows of each flavour: of the `by` groups, or else of light quarks and gluons."""
    table = study.closure.where(usable_rows(study.closure), estimator=estimator)
    if FLAVOUR in list(table):
        numbers, regions = regions_in(table)
        fullest = regions[regions_by_size(table)[0]].ranges if len(table) else ()
        return {
            r.label: table.where(numbers == k) for k, r in enumerate(regions) if r.ranges == fullest
        }
    rows = final_stage(study.feature_closure, estimator)
    rows = rows.where(np.isin(rows["variable"], [FLAVOUR]))
    return {name: rows.where(category=name) for name in dict.fromkeys(rows["category"].tolist())}


@styled
def flavours(
    study: Study, estimator: str | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The closure of each flavour against the truth value.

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
    >>> jetcal.plots.flavours(study).savefig("plot.png")
    """
    estimator = estimator_of(study, estimator)
    if not (series := flavour_series(study, estimator)):
        raise JetcalError("the study has no flavours to show; measure the closure by flavour")
    figure, (axes,) = style.panels(f"Closure of the {estimator} by flavour")
    style.tolerance_band(axes, study.verdict.tolerance)
    _draw_series(axes, series, "closure")
    axes.set_ylabel("Closure: centre of calibrated / truth")
    style.legend_above_data(axes, ncols=4, room=0.1)
    style.truth_axis(
        axes, np.concatenate([rows["x"] for rows in series.values()]), symbol_of(study)
    )
    return figure


def stored_series(study: Study, estimator: str) -> dict[str, Table]:
    rows = final_stage(study.feature_closure, estimator)
    ours, theirs = (rows.where(np.isin(rows["variable"], [name])) for name in (ALL_JETS, STORED))
    name = study._record.known_cuts.stored or "the stored value"
    return {"jetcal": ours, f"{name} in the file": theirs} if len(theirs) else {}


@styled
def stored_correction(
    study: Study, estimator: str | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """Closure and resolution beside those of the corrected pT that the file stores, as in NanoAOD.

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
    >>> jetcal.plots.stored_correction(study).savefig("plot.png")
    """
    estimator = estimator_of(study, estimator)
    if not (series := stored_series(study, estimator)):
        raise JetcalError(
            "the input has no corrected pT beside the raw one; name it with threshold_on"
        )
    figure, (top, bottom) = style.panels(f"The {estimator} beside the stored correction", (1, 1))
    style.tolerance_band(top, study.verdict.tolerance)
    for axes, column in ((top, "closure"), (bottom, "resolution")):
        _draw_series(axes, series, column)
        axes.set_ylabel(column.capitalize())
    bottom.set_ylim(bottom=0)
    style.legend_above_data(top, ncols=2)
    style.truth_axis(bottom, series["jetcal"]["x"], symbol_of(study))
    return figure
