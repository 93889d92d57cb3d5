"""Figures that compare the points of a scan."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jetcal.base.arrays import Floats
from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.plots.style import styled
from jetcal.report.table_rows import by_estimator, region_rows, titled
from jetcal.scans.tables import groups
from jetcal.study.closure_table import usable_rows

_COLOURS = (style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE, "black")
_MOST_SERIES = 18
_UNITS = {"sigma": "GeV", "reco_threshold": "GeV", "core_window": "σ"}


def _setting(key: str, value: Any) -> str:
    """Such as ``sigma 5 GeV``. A word such as ``auto`` has no unit."""
    has_unit = key in _UNITS and not isinstance(value, str)
    return f"{key} {value!s:.30}" + (f" {_UNITS[key]}" if has_unit else "")


def _series(
    axes: Axes, table: Table, keys: Sequence[str]
) -> Iterator[tuple[Table, dict[str, Any]]]:
    """Each combination of `keys` with its rows and its look; then the legend is drawn."""
    found = groups(table, keys)
    looks = itertools.product(("-", "--", ":"), zip(_COLOURS, "os^Dv*", strict=True))
    for (values, members), (dashes, (colour, marker)) in zip(found.items(), looks, strict=False):
        label = ", ".join(map(_setting, keys, values))
        look = {"label": label, "linestyle": dashes, "color": colour, "marker": marker}
        yield table.where(np.isin(np.arange(len(table)), members)), look
    if keys:
        title = f"the first {_MOST_SERIES} of {len(found)}" if len(found) > _MOST_SERIES else None
        axes.legend(title=title, fontsize=8.5, ncols=1 + (len(found) > 8))


def _averaged(rows: Table, column: str, keys: Sequence[str]) -> tuple[Floats, Floats]:
    """x and the column, averaged over seeds."""
    members = groups(rows, keys).values()
    x, values = (np.array([rows[name][m].mean() for m in members]) for name in ("x", column))
    return x[np.argsort(x)], values[np.argsort(x)]


def _bin_keys(table: Table) -> list[str]:
    return [name for name in table if name.endswith("_low")] if "x_low" in list(table) else ["x"]


@styled
def _non_closure(table: Table, column: str, along: str, others: Sequence[str]) -> Figure:
    figure, (axes,) = style.panels(f"Largest non-closure of the {table['estimator'][0]}")
    for rows, look in _series(axes, table, others):
        places = list(dict.fromkeys(rows[along].tolist()))
        worst = [
            np.abs(_averaged(rows.where(rows[along] == v), column, _bin_keys(rows))[1] - 1).max()
            for v in places
        ]
        axes.plot(places, 100 * np.array(worst), **look)
    axes.set_xlabel(f"{along} [{_UNITS[along]}]" if along in _UNITS else along)
    axes.set(ylabel="Largest |closure − 1| [%]", ylim=(0, None))
    if table[along].dtype.kind in "if" and table[along].max() > 50 * table[along].min() > 0:
        axes.set_xscale("log")
    return figure


@styled
def _closure(table: Table, column: str, keys: Sequence[str], where: str) -> Figure:
    table, label = region_rows(table, 0)
    figure, (axes,) = style.panels(titled(f"Closure of the {table['estimator'][0]}", where, label))
    axes.axhline(1, color=style.GREY, linewidth=0.8)
    for rows, look in _series(axes, table, keys):
        axes.plot(*_averaged(rows, column, _bin_keys(rows)), markersize=3, **look)
    axes.set_ylabel("Closure")
    style.truth_axis(axes, table["x"])
    return figure


@styled
def _coverage(table: Table, keys: Sequence[str]) -> Figure:
    table, label = region_rows(table, 0)
    title = titled(f"The fitted response of the {table['estimator'][0]} over seeds", label)
    figure, (top, bottom) = style.panels(title, (1, 1))
    for rows, look in _series(top, table, keys):
        top.errorbar(
            rows["x"],
            100 * rows["response_bias"],
            100 * rows["response_bias_error"],
            markersize=3,
            elinewidth=0.8,
            **look,
        )
        bottom.plot(rows["x"], rows["response_coverage"], markersize=3, **look)
    top.axhline(0, color=style.GREY, linewidth=0.8)
    expected = bottom.axhline(0.683, color=style.GREY, linewidth=0.8, label="Expected")
    bottom.legend(handles=[expected], loc="lower right")
    top.set_ylabel("Bias [%]")
    bottom.set(ylabel="±1σ coverage", ylim=(0, 1.05))
    style.truth_axis(bottom, table["x"])
    return figure


def scan_figures(
    table: Table, seeds: Table | None, grid_keys: Sequence[str]
) -> Iterator[tuple[str, Figure]]:
    """For each estimator: non-closure along the grid's first key, and closure at its last value."""
    keys = [key for key in grid_keys if key not in ("seed", "estimator")]
    column = "closure" if "closure" in list(table) else "closure_exact"
    for name, rows in by_estimator(
        table.where(usable_rows(table)) if column == "closure" else table
    ):
        shown = rows
        varied = keys
        where = ""
        if keys:
            yield f"non_closure_{name}", _non_closure(rows, column, keys[0], keys[1:])
        if len(keys) > 1:
            last = rows[keys[0]][-1]
            shown = rows.where(rows[keys[0]] == last)
            varied = keys[1:]
            where = _setting(keys[0], last)
        yield f"closure_{name}", _closure(shown, column, varied, where)
    if seeds is not None and "response_coverage" in list(seeds):
        for name, rows in by_estimator(seeds):
            yield f"coverage_{name}", _coverage(rows, keys)
