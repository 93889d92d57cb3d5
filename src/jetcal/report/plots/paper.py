"""The six figures of arXiv:1609.05195."""

from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jetcal.base.table import Table
from jetcal.report.plots import style
from jetcal.report.plots.style import BLUE, GREEN, GREY, ORANGE, VERMILION, styled

_LOOKS = ((BLUE, "-"), (VERMILION, "--"), (GREEN, "-."), (ORANGE, ":"))


def _curves(axes: Axes, table: Table, labels: dict[str, str]) -> None:
    for (column, label), (colour, dashes) in zip(labels.items(), _LOOKS, strict=False):
        axes.plot(table["x"], table[column], dashes, color=colour, label=label)


def _sampled(
    axes: Axes, table: Table, column: str, colour: str = "black", label: str = "Monte Carlo"
) -> None:
    axes.errorbar(
        table["x"],
        table[column],
        table[f"{column}_error"],
        fmt="o",
        color=colour,
        markersize=3.5,
        label=label,
        zorder=3,
    )


def _finish(figure: Figure, axes: list[Axes], *labels: str) -> Figure:
    for panel, label in zip(axes, labels, strict=True):
        panel.set_ylabel(label)
    axes[-1].set_xlabel("Truth jet pT [GeV]")
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend()
    return figure


@styled
def _closure(table: Table) -> Figure:
    name = table.keys()[1].partition("_")[0]
    figure, axes = style.panels(f"Closure of the {name}, σ = 7 GeV")
    axes[0].axhline(1, color=GREY, linewidth=0.8)
    _curves(
        axes[0],
        table,
        {f"{name}_closure_exact": "exact", f"{name}_closure_first_order": "first order"},
    )
    _sampled(axes[0], table, f"{name}_closure_mc")
    return _finish(figure, axes, "Closure")


@styled
def _resolution(table: Table) -> Figure:
    figure, axes = style.panels("Resolution after calibrating the mean, σ = 7 GeV")
    labels = {
        "exact": "exact",
        "first_order": "σ / f'",
        "uncalibrated": "uncalibrated",
        "divide_by_r": "σ / R",
    }
    _curves(axes[0], table, {f"resolution_{kind}": label for kind, label in labels.items()})
    _sampled(axes[0], table, "resolution_mc")
    return _finish(figure, axes, "Standard deviation / x")


@styled
def _pileup(table: Table) -> Figure:
    figure, axes = style.panels("Closure of the peak at high pileup, σ = 9.8 GeV", (3, 2))
    labels = {f"pileup_peak_{name}": name for name in ("plain", "iterated", "corrected")}
    axes[0].axhline(1, color=GREY, linewidth=0.8)
    _curves(axes[0], table, labels)
    for column, (colour, _) in zip(labels, _LOOKS, strict=False):
        _sampled(axes[0], table, f"{column}_mc", colour, "")
    style.key(axes[0], "Monte Carlo", marker="o", linestyle="", markersize=3.5)
    _curves(axes[1], Table({"x": table["x"], **{c: np.abs(table[c] - 1) for c in labels}}), labels)
    axes[1].set(yscale="log", ylim=(1e-5, 0.5))
    axes[1].yaxis.set_major_formatter("{x:g}")
    return _finish(figure, axes, "Closure", "|Closure − 1|")


@styled
def _derivatives(table: Table) -> Figure:
    figure, axes = style.panels("The two terms under the peak's non-closure, σ = 7 GeV")
    _curves(axes[0], table, {"slope_cubed": "f'³", "sigma2_third_derivative": "σ² f'''"})
    return _finish(figure, axes, "Value")


@styled
def _model(table: Table) -> Figure:
    figure, axes = style.panels("The toy model", (1, 1))
    for panel, column in zip(axes, ("slope", "response"), strict=True):
        panel.plot(table["x"], table[column], color=BLUE)
    return _finish(figure, axes, "Slope f'(x)", "Response R(x)")


def paper_figures(tables: dict[str, Table]) -> Iterator[tuple[str, Figure]]:
    plots: tuple[Callable[[Table], Figure], ...]
    plots = (_closure, _resolution, _closure, _pileup, _derivatives, _model)
    for (name, table), plot in zip(tables.items(), plots, strict=True):
        yield name, plot(table)
