"""The calibration of a region that has too few jets for a curve of its own."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jetcal.calibration.curve import Curve, coefficient_positions
from jetcal.calibration.fit import Fit
from jetcal.calibration.region import MethodResult, RegionCalibration
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.regions import Regions

# Neighbouring bins in eta commonly differ by this much, however alike the measured ones are.
_LEAST_DOUBT = 0.05


def uncalibrated(like: RegionCalibration) -> RegionCalibration:
    """A region that leaves its jets raw, over the range of another, with an error of 100%."""
    ends = like.fit.curve.x_range
    curve = Curve(ends, coefficient_positions(ends), like.curve.extrapolation)
    return RegionCalibration(
        Fit(curve, "raw", like.fit.points[:0], ends, np.ones(2)), MethodResult(curve)
    )


def borrow_curve(
    region: int, cells: Distributions, regions: Regions, own: Mapping[int, RegionCalibration]
) -> RegionCalibration:
    """Give `region` the nearest of the curves in `own`, with a wider error band.

    The added error is the largest of three: the rms difference between this curve and those of the
    other regions, the mean difference between it and the region's few jets in `cells`, and
    `_LEAST_DOUBT`. A flavour borrows from no other: with no curve of its own, it stays raw.
    """
    alike = {k: part for k, part in own.items() if regions[k].flavour == regions[region].flavour}
    if not alike:
        return uncalibrated(next(iter(own.values())))
    own = alike
    source = regions.nearest(region, list(alike))
    fit = own[source].fit
    x = fit.band_x
    response = fit.curve(fit.band_x) / fit.band_x
    others = [part.fit.curve for index, part in own.items() if index != source]
    scatter = np.sqrt(np.mean([(f(x) / x - response) ** 2 for f in others or [fit.curve]], axis=0))

    filled = cells[(cells.weight > 0) & (cells.mean_truth > 0)]
    expected = filled.weight @ (fit.curve(filled.mean_truth) / filled.mean_truth)
    miss = abs(filled.sums[:, fill.WR].sum() / expected - 1) if expected > 0 else 0.0

    doubt = np.maximum(scatter, max(miss, _LEAST_DOUBT) * np.abs(response))
    widened = replace(fit, band=np.hypot(fit.band, doubt))
    return replace(own[source], fit=widened, borrowed_from=source)
