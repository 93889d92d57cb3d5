"""Corrections side by side, each with its ratio to the first below."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.plots.style import styled
from jetcal.report.typical_curves import can_occur, describe_variables
from jetcal.study.closure_table import overview_rows
from jetcal.study.comparison import Compared, held_variables

_SHOWN_ETAS = (0.4, 1.9, 3.6)
_DASHES = ("-", "--", "-.", ":")


@styled
def _with_ratio(
    table: Table,
    along: str,
    column: str,
    title: str,
    *,
    held: Sequence[str],
    symbol: str,
    label: str | None,
) -> Figure:
    """Lines are faint where a calibration is extrapolated."""
    figure, (top, bottom) = style.panels(title, (2, 1))
    names = list(dict.fromkeys(table["name"].tolist()))
    # The first may have no resolution, and the ratio is then to the first that has.
    first = table.where(name=table["name"][np.isfinite(table[column]).argmax()])
    for number, (name, look) in enumerate(zip(names, style.series_looks(), strict=False)):
        rows = table.where(name=name)
        line = {"color": look["color"], "linestyle": _DASHES[number % len(_DASHES)]}
        error = rows["factor_error"] if column == "factor" else 0 * rows[along]
        for axes, scale in ((top, 1), (bottom, first[column])):
            values = rows[column] / scale
            fitted = np.where(rows["fitted"], 1, np.nan)
            band = (fitted * (values + sign * error / scale) for sign in (-1, 1))
            axes.fill_between(rows[along], *band, color=look["color"], alpha=0.2, linewidth=0)
            axes.plot(rows[along], values, alpha=0.3, **line)
            axes.plot(
                rows[along],
                values * fitted,
                label=name if np.isfinite(values).any() else None,
                **line,
            )
    top.set_ylabel("Correction factor" if column == "factor" else "Resolution")
    bottom.set_ylabel("Ratio to first")
    columns = 2 if max(map(len, names)) < 35 else 1
    values = describe_variables({name: table[name] for name in table if name in held})
    style.legend_above_data(top, columns, 0.12, values and f"For jets with {values}")
    if along == "eta":
        style.label_x(bottom, style.variable_label("eta"))
    else:
        style.truth_axis(bottom, table["reco"], symbol, "Raw")
    return figure


@styled
def _closures(studies: Sequence[Compared], symbol: str, *, label: str | None) -> Figure:
    figure, (top, bottom) = style.panels("As measured, averaged over all regions", (1, 1))
    style.tolerance_band(top, None, labelled=True)
    x = np.empty(0)
    for item, look in zip(studies, style.series_looks(), strict=False):
        assert item.closure is not None
        rows = overview_rows(item.closure, ranges=10)
        x, closure, error, width = (
            np.array([row[key] for row in rows], float)
            for key in ("x", "closure", "closure_error", "resolution")
        )
        top.errorbar(x, closure, error, linestyle="", elinewidth=0.8, label=item.name, **look)
        bottom.plot(x, width, linewidth=0.8, **look)
    top.set_ylabel("Closure")
    bottom.set(ylabel="Resolution", ylim=(0, None))
    style.legend_above_data(top, ncols=2)
    style.truth_axis(bottom, x, symbol)
    return figure


def _nearest(values: Any, wanted: Any) -> list[float]:
    distinct = np.unique(values)
    return sorted({float(distinct[np.abs(distinct - each).argmin()]) for each in wanted})


def comparison_figures(
    table: Table, items: Sequence[Compared], symbol: str, label: str | None
) -> Iterator[tuple[str, Figure]]:
    is_possible = np.ones(len(table), np.bool_)
    for chain in [item.chain for item in items if item.chain]:
        is_possible &= can_occur(chain, table["reco"], table["eta"])
    table = table.where(is_possible) if is_possible.any() else table
    etas = _nearest(table["eta"], _SHOWN_ETAS)
    reco = table["reco"]
    draw = partial(_with_ratio, held=held_variables(items), symbol=symbol, label=label)
    for column, kind in (("factor", "correction"), ("resolution", "resolution")):
        for eta in etas if np.isfinite(table[column]).any() else ():
            title = kind.capitalize() + (f" at η = {eta:.2g}" if len(etas) > 1 else "")
            yield f"{kind}_eta_{eta:.2g}", draw(table.where(eta=eta), "reco", column, title)
        for value in _nearest(reco, np.geomspace(reco.min(), reco.max(), 7)[1:6:2]):
            if column == "factor" and len(np.unique(table["eta"])) > 1:
                title = f"Correction at a raw {symbol} of {value:g} GeV"
                yield (
                    f"correction_at_{value:g}",
                    draw(table.where(reco=value), "eta", column, title),
                )
    if studies := [item for item in items if item.closure is not None]:
        yield "closure", _closures(studies, symbol, label=label)
