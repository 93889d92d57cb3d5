"""The measured responses that a curve is fitted to."""

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.response.binning import Span

if TYPE_CHECKING:  # It brings in half of SciPy, which filling and applying do not need.
    from jetcal.response.region_response import RegionResponse

# The response's curvature across a point's run of cells leaves an error of about
# this fraction of the variance of ln x.
_PLACEMENT_ERROR = 0.1
# Keeps the error of noiseless jets above zero, at the precision of the inverse.
_ROUNDING_ERROR = 1e-7
# A relative width falls as 1 / x for pure noise and is level for a constant term. The limits leave
# half a power of room on each side.
_WIDTH_TRENDS = (-1.5, 0.5)
# A point has this many times the jets that its estimator needs, so that its error is Gaussian.
# Beyond `_PLENTY` times that, finer points gain more than preciser ones.
POINT_JETS = 3
_PLENTY = 15


@dataclass(frozen=True)
class Points:
    """The response and its width, as fractions of x, measured between `x_low` and `x_high`."""

    x: Floats
    x_low: Floats
    x_high: Floats
    response: Floats
    response_error: Floats
    width: Floats

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Bools) -> "Points":
        return Points(*(getattr(self, field.name)[rows] for field in fields(self)))


def _width_trend(log_truth: Floats, width: Floats) -> Floats:
    """d ln(width) / d ln x at each point, from a smooth curve through them all."""
    if len(width) < 2 or not (width > 0).all():
        return np.zeros(len(width))
    trend = np.polynomial.Polynomial.fit(log_truth, np.log(width), 1 + (len(width) > 5))
    return np.asarray(np.clip(trend.deriv()(log_truth), *_WIDTH_TRENDS))


def measure_points(response: "RegionResponse") -> tuple[Points, list[Span]]:
    """Measure the response of a region in groups of truth cells.

    Returns the usable points, and the cells that each of them comes from.
    """
    fewest = POINT_JETS * response.estimator.fewest_jets
    spans = response.groups(fewest, _PLENTY * fewest)
    found = response.measure(spans)
    usable = found.usable & (np.hypot(found.centre, found.width) > 0)
    spans = [span for span, keep in zip(spans, usable, strict=True) if keep]
    centre = found.centre[usable]
    width = found.width[usable]
    log_truth, log_variance = response.log_truth(spans)
    # Except for the mean, the side of a run where the response is narrower counts for more. With
    # weights σ^-p, the mean of ln x moves by -p × (d ln σ / d ln x) × var(ln x).
    lean = -response.estimator.preference_for_narrow * _width_trend(log_truth, width)
    low, high = np.array(response.binning.edges)[np.array(spans, np.intp).reshape(-1, 2)].T
    x = np.clip(np.exp(log_truth + lean * log_variance), low, high)
    placement = np.hypot(centre, width) * (_PLACEMENT_ERROR * log_variance + _ROUNDING_ERROR)
    error = np.hypot(found.centre_error[usable], placement)
    return Points(x, low, high, centre, error, width), spans
