"""The fitted response."""

import numpy as np
from matplotlib.figure import Figure

from jetcal.calibration.calibration import Calibration, data_of
from jetcal.output.plots.style import (
    COLOURS,
    GREY,
    LIGHT_GREY,
    draw_points,
    panels,
    styled,
    truth_axis,
)
from jetcal.output.selection import titled
from jetcal.response.regions import check_region
from jetcal.study.result import Study


@styled
def response(result: Study | Calibration, region: int | None = None) -> Figure:
    """The measured response with the fitted curve and its ±1σ band, and the pulls below."""
    given = result.calibrations.values() if isinstance(result, Study) else [result]
    calibrations = [data_of(calibration) for calibration in given]
    first = calibrations[0]
    if region is None:
        own = [len(p.fit.points) * (p.borrowed_from is None) for p in first.parts]
        region = int(np.argmax(own))
    check_region(region, first.regions.count)
    source = first.parts[region].borrowed_from
    borrowed = "" if source is None else f"taken from {first.regions.label(source)}"
    figure, (top, bottom) = panels(
        titled("Response", first.regions.label(region), borrowed), (3, 1)
    )
    bottom.axhspan(-2, 2, color=LIGHT_GREY, linewidth=0)
    bottom.axhline(0, color=GREY, linewidth=0.8)
    reach = 3.5
    for calibration in calibrations:
        name, fit = calibration.estimator.name, calibration.parts[region].fit
        points, (low, high) = fit.points, fit.curve.x_range
        x = np.geomspace(
            *((points.x[0], points.x[-1]) if fit.kind == "model" else (low, high)), 300
        )
        curve, band = fit.curve(x) / x, fit.response_error(x)
        top.fill_between(
            x, curve - band, curve + band, color=COLOURS[name], alpha=0.25, linewidth=0
        )
        top.plot(x, curve, color=COLOURS[name], label=name if fit.kind == "model" else None)
        if fit.kind != "model":
            draw_points(top, name, points.x, points.response, points.response_error, label=name)
            draw_points(bottom, name, points.x, fit.pulls, None, markersize=3)
            reach = max(reach, 1.15 * np.abs(fit.pulls).max())
    top.set_ylabel("Response f(x) / x")
    top.legend(title="points, fit and ±1σ band", title_fontsize=9.5)
    bottom.set(ylabel="Pull", ylim=(-reach, reach))
    truth_axis(bottom, x)
    return figure
