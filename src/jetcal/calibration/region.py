"""The calibration of one region: its own, or a neighbour's if it has too few jets."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from jetcal.calibration.curve import Curve, coefficient_positions
from jetcal.calibration.fit import Fit
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.regions import Regions


@dataclass(frozen=True)
class MethodResult:
    """What a method made of the response f.

    Attributes
    ----------
    curve
        The curve g whose inverse is applied; f itself for plain inversion.
    figures
        Named numbers that describe the result, such as fitted parameters.
    shortfall
        Why the method did less than was asked of it; empty if it did not.
    """

    curve: Curve
    figures: dict[str, float] = field(default_factory=dict)
    shortfall: str = ""


@dataclass(frozen=True)
class RegionCalibration:
    """The fitted response of a region, and the curve that is inverted there.

    A region with too few jets has those of the region `borrowed_from`.
    """

    fit: Fit
    method_result: MethodResult
    borrowed_from: int | None = None

    @property
    def curve(self) -> Curve:
        return self.method_result.curve

    @property
    def kind(self) -> str:
        return self.fit.kind if self.borrowed_from is None else "neighbour"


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
