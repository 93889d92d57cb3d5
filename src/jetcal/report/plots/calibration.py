"""What a calibration does: its factor, its response in eta, its offset and its uncertainty."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jetcal.base.arrays import Floats
from jetcal.base.errors import JetcalError
from jetcal.base.files import PathLike
from jetcal.base.options import Options
from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.calibration.chain import Chain
from jetcal.calibration.official.names import TOTAL
from jetcal.calibration.steps.offset import OffsetStep
from jetcal.exports.options import ExportOptions
from jetcal.exports.uncertainty import sources_at
from jetcal.report.plots import style
from jetcal.report.plots.style import styled
from jetcal.report.table_rows import chain_in, symbol_of
from jetcal.report.typical_curves import (
    average_response,
    can_occur,
    describe_average_jet,
    eta_points,
    fitted_range,
    round_values,
    usual_etas,
)
from jetcal.study.result import Study

_OFFSET_AT = 30.0
_JETS_FOR_A_LINE = 200


def _eta_points_of(chain: Chain) -> Floats:
    if not len(points := eta_points(chain)):
        raise JetcalError(
            "the calibration does not depend on eta; derive it by eta or with that feature"
        )
    return points


def _draw_against_eta(
    axes: Axes, chain: Chain, symbol: str, shown: Callable[[Floats], Floats]
) -> None:
    """`shown` turns the response into what is drawn. Extrapolated stretches are left out."""
    etas = _eta_points_of(chain)
    x = round_values(*fitted_range(chain))
    response, error = np.stack([average_response(chain, x, eta) for eta in etas.tolist()], axis=1)
    for k, look in zip(range(len(x)), style.series_looks(), strict=False):
        low, high = (shown(response[:, k] + sign * error[:, k]) for sign in (-1, 1))
        axes.fill_between(etas, low, high, color=look["color"], alpha=0.2, linewidth=0)
        axes.plot(
            etas, shown(response[:, k]), color=look["color"], label=f"truth {symbol} {x[k]:g} GeV"
        )
    style.legend_above_data(axes, 2, 0.08, describe_average_jet(chain, x, etas.tolist()))
    style.label_x(axes, style.variable_label("eta"))


@styled
def response_against_eta(
    result: Study | Calibration,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The fitted raw response against eta with its ±1σ band, at several truth values.

    Parameters
    ----------
    result
        A study or a calibration.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", feature="eta")
    >>> jetcal.plots.response_against_eta(study).savefig("plot.png")
    """
    chain = chain_in(result, estimator)
    figure, (axes,) = style.panels(f"Raw response of the {chain.estimator.name}")
    _draw_against_eta(axes, chain, symbol_of(result), lambda response: response)
    axes.set_ylabel("Response: reco / truth")
    return figure


@styled
def correction(
    result: Study | Calibration,
    against: str = "pt",
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The factor on the raw value with its ±1σ band, for an average jet in the fitted range.

    Parameters
    ----------
    result
        A study or a calibration.
    against
        ``pt`` for the raw value at several eta, or ``eta`` at several truth values.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", feature="eta")
    >>> jetcal.plots.correction(study, "eta").savefig("plot.png")
    """
    chain = chain_in(result, estimator)
    symbol = symbol_of(result)
    if not isinstance(against, str) or against not in ("pt", "eta"):
        raise JetcalError(f"against must be pt or eta, not {against!r:.40}")
    figure, (axes,) = style.panels(f"Correction for the {chain.estimator.name}")
    axes.set_ylabel("Correction factor")
    if against == "eta":
        _draw_against_eta(axes, chain, symbol, lambda response: 1 / response)
        return figure
    x = np.geomspace(*fitted_range(chain), 60)
    for eta, look in zip(usual_etas(chain), style.series_looks(), strict=False):
        response, error = average_response(chain, x, eta)
        if np.isfinite(response).any():
            raw = x * response
            band = (1 / (response + error), 1 / (response - error))
            axes.fill_between(raw, *band, color=look["color"], alpha=0.2, linewidth=0)
            axes.plot(
                raw,
                1 / response,
                color=look["color"],
                label=None if eta is None else f"η = {eta:g}",
            )
    style.legend_above_data(axes, 5, 0.08, describe_average_jet(chain, x, usual_etas(chain)))
    style.truth_axis(axes, x, symbol, "Raw")
    return figure


def offset_step(chain: Chain) -> OffsetStep | None:
    return next((step for step in chain.earlier if isinstance(step, OffsetStep)), None)


@styled
def offset(
    result: Study | Calibration,
    estimator: str | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """What the offset takes off a jet of low truth value, against eta, at several rho.

    Parameters
    ----------
    result
        A study or a calibration.
    estimator
        By default the first of the study.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", offset=True)
    >>> jetcal.plots.offset(study).savefig("plot.png")
    """
    chain = chain_in(result, estimator)
    if (step := offset_step(chain)) is None or chain.typical_jets is None:
        raise JetcalError("the calibration has no offset; derive it with offset")
    jets = chain.typical_jets.columns
    x = max(_OFFSET_AT, round_values(*fitted_range(chain))[0])
    area = float(np.nanmedian(jets["area"]))
    etas = eta_points(replace(chain, earlier=(step,)))
    etas = etas if len(etas) else np.linspace(-5, 5, 2)
    figure, (axes,) = style.panels(f"Pileup offset of a {x:g} GeV jet of area {area:.2g}")
    for rho, look in zip(
        np.nanquantile(jets["rho"], [0.05, 0.5, 0.95]), style.series_looks(), strict=False
    ):
        rho = float(f"{rho:.2g}")
        clean = np.full(len(etas), x)
        variables = {
            "eta": etas,
            "abseta": np.abs(etas),
            "rho": 0 * etas + rho,
            "area": 0 * etas + area,
        }
        added = x * (step.response(clean, variables) - 1)
        error = x * step.response_error(clean, variables)
        axes.fill_between(
            etas, added - error, added + error, color=look["color"], alpha=0.2, linewidth=0
        )
        axes.plot(etas, added, color=look["color"], label=f"ρ = {rho:g} GeV")
    axes.axhline(0, color=style.GREY, linewidth=0.8)
    axes.set_ylabel("Offset [GeV]")
    style.legend_above_data(axes, ncols=3, room=0.1)
    style.label_x(axes, style.variable_label("eta"))
    return figure


class _Sources(Options):
    eta: float


@styled
def uncertainty(
    result: Study | Calibration,
    eta: float = 0.4,
    estimator: str | None = None,
    difference: Mapping[str, Calibration | PathLike] | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The uncertainty sources as `jetcal.export` writes them, within the fitted range.

    Parameters
    ----------
    result
        A study or a calibration.
    eta
        Where they are shown.
    estimator
        By default the first of the study.
    difference
        Other calibrations by name, as for `jetcal.export`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", feature="eta")
    >>> jetcal.plots.uncertainty(study, eta=2).savefig("plot.png")
    """
    chain = chain_in(result, estimator)
    eta = _Sources.parse({"eta": eta}).eta
    others = {
        name: chain_of(other)
        for name, other in ExportOptions.parse({"difference": difference}).difference.items()
    }
    x = np.geomspace(*fitted_range(chain), 60)
    if (is_possible := can_occur(chain, x, eta)).any():
        x = x[is_possible]
    where = f" at η = {eta:g}" if len(eta_points(chain)) else ""
    figure, (axes,) = style.panels(f"Uncertainty of the {chain.estimator.name}{where}")
    sources = sources_at(chain, others, x, eta, _JETS_FOR_A_LINE)
    axes.fill_between(x, 100 * sources.pop(TOTAL), color=style.LIGHT_GREY, label=TOTAL)
    for (name, values), look in zip(sources.items(), style.series_looks(), strict=False):
        axes.plot(x, 100 * values, label=name, markevery=6, **look)
    axes.set(ylabel="Uncertainty [%]", ylim=(0, None))
    style.legend_above_data(axes, ncols=4, room=0.1)
    style.truth_axis(axes, x, symbol_of(result), "Corrected")
    return figure
