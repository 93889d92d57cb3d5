"""The measured responses that a curve is fitted to."""

from dataclasses import dataclass, fields

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.response.binning import Span
from jetcal.response.reading import Reading

# A point stands at its run's mean ln x. The response's curvature across the run then leaves
# an error of about this fraction of the variance of ln x.
_PLACEMENT_ERROR = 0.1
_ROUNDING_ERROR = 1e-7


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


def measure_points(reading: Reading) -> tuple[Points, list[Span]]:
    """Every usable point of a region, and the cells that each comes from."""
    fewest = 3 * reading.estimator.fewest_jets
    spans = reading.groups(fewest, 15 * fewest)
    estimates = reading.measure(spans)
    log_truth, log_variance = reading.log_truth(spans)
    size = np.hypot(estimates.centre, estimates.width)
    placement = size * (_PLACEMENT_ERROR * log_variance + _ROUNDING_ERROR)
    low, high = np.array(reading.binning.edges)[np.array(spans, np.intp).reshape(-1, 2)].T
    error = np.hypot(estimates.centre_error, placement)
    points = Points(np.exp(log_truth), low, high, estimates.centre, error, estimates.width)
    usable = estimates.usable & (error > 0)
    return points[usable], [span for span, keep in zip(spans, usable, strict=True) if keep]
