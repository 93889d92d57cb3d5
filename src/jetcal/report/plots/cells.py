"""The closure of the mass and of eta, cell by cell."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jetcal.base.errors import JetcalError
from jetcal.base.table import Table
from jetcal.config.quantity import SYMBOLS
from jetcal.report.plots import style
from jetcal.report.table_rows import estimator_of, symbol_of
from jetcal.response.pairs import TRUTH_MASS, TRUTH_PT
from jetcal.study.closure_table import usable_rows
from jetcal.study.result import Study

_MOST_SERIES_IN_MASS = 8
_MOST_SERIES_IN_A_FEATURE = 3


def mass_panels(study: Study, estimator: str) -> list[tuple[str, str]]:
    """Each quantity and variable that has a measured cell."""
    table = study.mass_closure
    own = table.where(usable_rows(table) & np.isin(table["estimator"], [estimator]))
    return list(dict.fromkeys(zip(own["quantity"].tolist(), own["variable"].tolist(), strict=True)))


def _series(rows: Table, most: int, symbol: str) -> list[tuple[str, Table]]:
    """One for each truth bin. Of too many, those that divide the jets evenly."""
    starts, numbers = np.unique(rows["x_low"], return_inverse=True)
    if len(starts) > most:
        below = np.cumsum(np.bincount(numbers, rows["jets"]))
        starts = np.unique(
            starts[np.searchsorted(below, below[-1] * (np.arange(most) + 0.5) / most)]
        )
    tables = (rows.where(x_low=start) for start in starts)
    return [(f"{symbol} {own['x_low'][0]:g}-{own['x_high'][0]:g} GeV", own) for own in tables]


@style.styled
def mass_closure(
    study: Study,
    quantity: str = "mass",
    variable: str | None = None,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The closure in cells of the true pT and the true mass, without those that are mostly noise.

    Parameters
    ----------
    study
        One of the mass, alone or with the pT or the energy.
    quantity
        Whose closure is drawn: ``mass``, or ``pt`` or ``energy``.
    variable
        A feature to draw the closure of the mass against, in place of the other true value.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal, numpy as np
    >>> rng = np.random.default_rng(1)
    >>> pt = rng.uniform(200, 1000, 20_000)
    >>> mass = pt * rng.uniform(0.05, 0.4, 20_000)
    >>> jets = {"truth": pt, "reco": rng.normal(pt, 20), "truth_mass": mass}
    >>> study = jetcal.derive_files(jets | {"reco_mass": rng.normal(mass, 2)}, mass=True)
    >>> jetcal.plots.mass_closure(study).savefig("mass_closure.png")
    """
    estimator = estimator_of(study, estimator)
    wanted = (TRUTH_MASS, TRUTH_PT) if variable is None else (str(variable),)
    panels = mass_panels(study, estimator)
    found = [name for own, name in panels if own == str(quantity) and name in wanted]
    if not found:
        measured = ", ".join(f"{own} against {name}" for own, name in panels) or "none"
        raise JetcalError(f"the study has no such cells with the mass; it has {measured}")
    table = study.mass_closure
    name = found[0]
    rows = table.where(usable_rows(table), estimator=estimator, quantity=quantity, variable=name)
    is_true = name in (TRUTH_MASS, TRUTH_PT)
    figure, (axes,) = style.panels(f"Closure of the {estimator} of the {SYMBOLS[quantity]}")
    style.tolerance_band(axes, study.verdict.tolerance, labelled=True)
    most = _MOST_SERIES_IN_MASS if is_true else _MOST_SERIES_IN_A_FEATURE
    series = _series(rows, most, symbol_of(study))
    for number, ((text, own), look) in enumerate(zip(series, style.series_looks(), strict=False)):
        # The series stand side by side within a cell, so that their bars do not overlap.
        share = 0.5 + 0.5 * ((number + 0.5) / len(series) - 0.5)
        low = own["low"]
        high = own["high"]
        x = low * (high / low) ** share if is_true else low + share * (high - low)
        axes.errorbar(x, own["closure"], own["closure_error"], ls="none", lw=1, label=text, **look)
    if is_true:
        style.truth_axis(axes, np.append(rows["low"], rows["high"]), name.removeprefix("truth "))
    else:
        style.label_x(axes, style.variable_label(name))
    axes.set_ylabel(f"Calibrated / true {SYMBOLS[quantity]}")
    style.legend_above_data(axes, 3, room=0.1)
    return figure


@style.styled
def eta_closure(
    study: Study, estimator: str | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The bias of reco eta against the true one, before and after its correction.

    Parameters
    ----------
    study
        One with `eta_correction`.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", eta_correction=True)
    >>> jetcal.plots.eta_closure(study).savefig("eta_closure.png")
    """
    estimator = estimator_of(study, estimator)
    table = study.eta_closure
    rows = table.where(usable_rows(table) & np.isin(table["estimator"], [estimator]))
    if not len(rows):
        raise JetcalError("the study has no closure of eta; that needs eta_correction, and jets")
    figure, (raw, corrected) = style.panels(f"The {estimator} of reco η − true η", (1, 1), main=1)
    series = _series(rows, _MOST_SERIES_IN_A_FEATURE, symbol_of(study))
    for (text, own), look in zip(series, style.series_looks(), strict=False):
        x = (own["low"] + own["high"]) / 2
        look |= {"linestyle": "none", "linewidth": 1, "markersize": 3}
        raw.errorbar(x, own["raw"], own["closure_error"], label=text, **look)
        corrected.errorbar(x, own["closure"], own["closure_error"], **look)
    reach = 1.1 * np.nanmax(np.abs([rows["raw"], rows["closure"]]) + rows["closure_error"])
    for axes, text in ((raw, "Raw"), (corrected, "Corrected")):
        axes.axhline(0, color=style.GREY, linewidth=0.8)
        axes.set(ylabel=text, ylim=(-reach, reach))
    style.legend_above_data(raw, 3)
    style.label_x(corrected, "True jet η")
    return figure
