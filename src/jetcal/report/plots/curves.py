"""The fitted response."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jetcal.calibration.calibration import Calibration, chain_of
from jetcal.report.plots.style import (
    COLOURS,
    GREY,
    LIGHT_GREY,
    draw_points,
    panels,
    styled,
    truth_axis,
)
from jetcal.report.table_rows import chain_in, symbol_of, titled
from jetcal.response.regions import check_region
from jetcal.study.result import Study


@styled
def response(
    result: Study | Calibration,
    region: int | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """The measured response with the fitted curve and its ±1σ band, and the pulls below.

    Parameters
    ----------
    result
        A study or a calibration.
    region
        The number of the `by` bin. By default the one with the most jets.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import jetcal
    >>> study = jetcal.derive_files("data/example.root", by="abseta=0,2.5,5.2")
    >>> jetcal.plots.response(study).savefig("response.png")
    """
    given = result.calibrations.values() if isinstance(result, Study) else [result]
    calibrations = [chain_of(calibration).last for calibration in given]
    first = calibrations[0]
    if region is None:
        own = [len(p.fit.points) if p.borrowed_from is None else 0 for p in first.parts]
        region = int(np.argmax(own))
    check_region(region, first.regions.count)
    source = first.parts[region].borrowed_from
    borrowed = "" if source is None else f"taken from {first.regions[source].label}"
    figure, (top, bottom) = panels(
        titled("Response", first.regions[region].label, borrowed), (3, 1)
    )
    bottom.axhspan(-2, 2, color=LIGHT_GREY, linewidth=0)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    reach = 3.5
    for calibration in calibrations:
        name = calibration.estimator.name
        fit = calibration.parts[region].fit
        points = fit.points
        low, high = fit.curve.x_range
        x = np.geomspace(
            *((points.x[0], points.x[-1]) if fit.kind == "model" else (low, high)), 300
        )
        curve = fit.curve(x) / x
        band = fit.response_error(x)
        top.fill_between(
            x, curve - band, curve + band, color=COLOURS[name], alpha=0.25, linewidth=0
        )
        top.plot(x, curve, color=COLOURS[name], label=name if fit.kind == "model" else None)
        if fit.kind != "model":
            draw_points(top, name, points.x, points.response, points.response_error, label=name)
            draw_points(bottom, name, points.x, fit.pulls, None, markersize=3)
            reach = max(reach, 1.15 * np.abs(fit.pulls).max())
    top.set_ylabel(
        "Response: reco / truth"
        if len(chain_in(result).steps) == 1
        else "Response after the earlier steps"
    )
    top.legend(title="points, fit and ±1σ band", title_fontsize=9.5)
    bottom.set(ylabel="Pull", ylim=(-reach, reach))
    truth_axis(bottom, x, symbol_of(result))
    return figure
