"""The closure that a trial curve would have, which is all that a method needs to know.

It is predicted from the exact density of a model or from the histograms of a sample, so every
method works on both.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.curve import Curve, NotIncreasingError, subdivided
from jetcal.calibration.fit import fit_response
from jetcal.calibration.points import Points
from jetcal.response.binning import Span
from jetcal.response.estimators.estimator import Estimates, Estimator
from jetcal.response.region_response import RegionResponse
from jetcal.theory.calibrated import Smearing, exact_centre, transform_histograms

# A model has no noise; this is how closely its closure is pursued.
_MODEL_TOLERANCE = 1e-5
# The centre of z should rise as x does; at less than this slope it has stalled.
_STALLED = 0.05
# A new curve is tabulated at this many x or more, and at four to each interval of f.
_GRID_POINTS = 80


@dataclass(frozen=True)
class PredictedClosure:
    """Closure, its error and the resolution at each target x; NaN where there is none."""

    closure: Floats
    error: Floats
    resolution: Floats


class ClosurePredictor(Protocol):
    @property
    def f(self) -> Curve:
        """The fitted response, which plain inversion inverts."""

    @property
    def targets(self) -> Floats:
        """The x at which closure is sought."""

    @property
    def grid(self) -> Floats:
        """Values of x over f's range, close enough to tabulate a new curve on."""

    @property
    def has_noise(self) -> bool: ...

    def width(self, x: Floats) -> Floats:
        """The width of y."""

    def closure_with(self, curve: Curve) -> PredictedClosure: ...

    def calibrated_response(self, curve: Curve) -> Curve:
        """The centre of z = curve⁻¹(y), as a function of x."""


@dataclass(frozen=True)
class ModelPredictor:
    """Predicts from the exact distribution `smearing`, with no statistical noise."""

    smearing: Smearing
    estimator: Estimator
    grid: Floats
    targets: Floats
    has_noise = False

    @cached_property
    def _raw(self) -> tuple[Floats, Floats]:
        return exact_centre(self.smearing, self.estimator, self.grid)

    @cached_property
    def f(self) -> Curve:
        return Curve.through(self.grid, self._raw[0], "linear")

    def width(self, x: Floats) -> Floats:
        return np.asarray(np.interp(x, self.grid, self._raw[1]))

    def closure_with(self, curve: Curve) -> PredictedClosure:
        centre, width = exact_centre(self.smearing, self.estimator, self.targets, curve)
        error = np.full(len(centre), _MODEL_TOLERANCE)
        return PredictedClosure(centre / self.targets, error, width / self.targets)

    def calibrated_response(self, curve: Curve) -> Curve:
        centre = exact_centre(self.smearing, self.estimator, self.grid, curve)[0]
        # Near the ends of f's range the centre can stall; that only matters among the targets.
        stalls = self.grid[1:][~(np.diff(centre) > _STALLED * np.diff(self.grid))]
        low = stalls[stalls < self.targets[0] / 2].max(initial=-np.inf)
        high = stalls[stalls > self.targets[-1] * 2].min(initial=np.inf)
        kept = (self.grid > low) & (self.grid < high)
        return Curve.through(self.grid[kept], centre[kept], "linear")


@dataclass(frozen=True)
class HistogramPredictor:
    """Predicts from histograms. f was fitted to `points`, which come from the cells `spans`."""

    response: RegionResponse
    f: Curve
    points: Points
    spans: list[Span]
    has_noise = True

    @cached_property
    def _sought(self) -> Bools:
        """The points at which closure is sought. Those outside the user's bins only support f."""
        bins = self.response.binning.bins or ((0, len(self.response.cells)),)
        inside = np.array([stop > bins[0][0] and start < bins[-1][1] for start, stop in self.spans])
        return np.asarray(inside & (self.points.x >= self.f.x_range[0]))

    @property
    def targets(self) -> Floats:
        return self.points.x[self._sought]

    @property
    def grid(self) -> Floats:
        return subdivided(self.f.breaks, max(4, _GRID_POINTS // len(self.f.breaks)))

    def width(self, x: Floats) -> Floats:
        return np.asarray(np.interp(x, self.points.x, self.points.width * self.points.x))

    def _measure(self, curve: Curve) -> Estimates:
        carried = transform_histograms(self.response.cells, self.response.binning, curve)
        found = self.response.measure(self.spans, carried, curve.inverse)
        # The points' own errors include what their placement adds.
        placed = self.points.response_error / self.f(self.points.x, 1)
        return replace(found, centre_error=np.fmax(found.centre_error, placed))

    def closure_with(self, curve: Curve) -> PredictedClosure:
        found = self._measure(curve)
        sought = self._sought
        closure = np.where(found.usable, found.centre, np.nan)
        return PredictedClosure(closure[sought], found.centre_error[sought], found.width[sought])

    def calibrated_response(self, curve: Curve) -> Curve:
        found = self._measure(curve)
        points = replace(
            self.points, response=found.centre, response_error=found.centre_error, width=found.width
        )
        fit = fit_response(points[found.usable], self.f.extrapolation)
        if fit is None:
            raise NotIncreasingError("the calibrated jets have no measurable response")
        return fit.curve
