"""Closure in every region at once."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.table_rows import closure_of, symbol_of
from jetcal.study.closure_table import NARROW, regions_in, usable_rows, variables_of
from jetcal.study.result import Study

_NOT_MEASURED = "#8C8C8C"


@style.styled
def closure_map(
    result: Study | Table, estimator: str | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """Closure - 1 over the truth value and eta, or whatever else the study is binned by.

    Parameters
    ----------
    result
        A study, or its closure table.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.closure_map(study).savefig("closure_map.png")
    """
    table = closure_of(result)
    estimator = str(table["estimator"][0] if estimator is None else estimator)
    rows = table.where(estimator=estimator)
    variables = variables_of(table)
    if not (variables and len(rows)):
        raise JetcalError(f"a closure map needs `by` bins, and results for the {estimator}")
    numbers, regions = regions_in(rows)
    figure, (axes,) = style.panels(f"Closure of the {estimator}; grey: not measured")
    if all(region.flavour and not region.ranges for region in regions):
        bottom = numbers.astype(np.float64) - 0.5
        top = numbers.astype(np.float64) + 0.5
        axes.set_yticks(range(len(regions)), [region.flavour for region in regions])
        axes.set_yticks([], minor=True)
    elif len(variables) == 1:
        bottom, top = style.drawable(rows[f"{variables[0]}_low"], rows[f"{variables[0]}_high"])
        axes.set_ylabel(style.variable_label(variables[0]))
    else:
        bottom = numbers.astype(np.float64) - 0.5
        top = numbers.astype(np.float64) + 0.5
        axes.set_ylabel(f"Region number ({', then '.join(variables)})")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    right = style.drawable_top(rows)
    x = rows["x"]
    left = np.maximum(rows["x_low"], right / 1000)
    if (right < NARROW * left).all() and len(centres := np.unique(x)) > 1:
        # Narrow bins would be invisible, so each is drawn up to its neighbours.
        middles = np.sqrt(centres[1:] * centres[:-1])
        edges = np.concatenate(
            [[centres[0] ** 2 / middles[0]], middles, [centres[-1] ** 2 / middles[-1]]]
        )
        left = edges[np.searchsorted(centres, x)]
        right = edges[np.searchsorted(centres, x) + 1]
    percent = np.ma.masked_array((rows["closure"] - 1) * 100, ~usable_rows(rows))
    limit = max(np.percentile(np.abs(percent.compressed()), 97), 0.1) if percent.count() else 1
    corners = np.array([[left, bottom], [right, bottom], [right, top], [left, top]])
    colours = mpl.colormaps["RdBu_r"].with_extremes(bad=_NOT_MEASURED)
    boxes = PolyCollection(
        list(corners.transpose(2, 0, 1)),
        array=percent,
        cmap=colours,
        clim=(-limit, limit),
        antialiased=False,
        linewidths=0,
    )
    axes.add_collection(boxes)
    filled = rows["jets"] > 0
    style.truth_axis(axes, np.append(left[filled], right[filled]), symbol_of(result))
    axes.set(
        xlim=(left[filled].min(), right[filled].max()),
        ylim=(bottom.min(), top.max()),
        facecolor=_NOT_MEASURED,
    )
    figure.colorbar(boxes, ax=axes, label="Closure − 1 [%]", extend="both", pad=0.03)
    return figure
