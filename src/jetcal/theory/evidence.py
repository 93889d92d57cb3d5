"""What a method can ask of a detector: how well would this curve close?

A model answers from its exact density and a sample from its histograms, so every method works
on both.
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
from jetcal.response.estimators import Estimates, Estimator
from jetcal.response.reading import Reading
from jetcal.theory.carry import carry
from jetcal.theory.exact_density import Smearing, exact_centre

# A model has no noise; this is how closely its closure is pursued.
_MODEL_TOLERANCE = 1e-5
# The centre of z should rise as x does; at less than this slope it has stalled.
_STALLED = 0.05
# A new curve is tabulated at this many x or more, and at four to each interval of f.
_GRID_POINTS = 80


@dataclass(frozen=True)
class Trial:
    """Closure, its error and the resolution at each target x; NaN where there is none."""

    closure: Floats
    error: Floats
    resolution: Floats


class Evidence(Protocol):
    @property
    def f(self) -> Curve: ...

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

    def trial(self, curve: Curve) -> Trial: ...

    def calibrated_response(self, curve: Curve) -> Curve:
        """The centre of z = curve⁻¹(y), as a function of x."""


@dataclass(frozen=True)
class ModelEvidence:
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

    def trial(self, curve: Curve) -> Trial:
        centre, width = exact_centre(self.smearing, self.estimator, self.targets, curve)
        error = np.full(len(centre), _MODEL_TOLERANCE)
        return Trial(centre / self.targets, error, width / self.targets)

    def calibrated_response(self, curve: Curve) -> Curve:
        centre = exact_centre(self.smearing, self.estimator, self.grid, curve)[0]
        # Near the ends of f's range the centre can stall; that only matters among the targets.
        stalls = self.grid[1:][~(np.diff(centre) > _STALLED * np.diff(self.grid))]
        low = stalls[stalls < self.targets[0] / 2].max(initial=-np.inf)
        high = stalls[stalls > self.targets[-1] * 2].min(initial=np.inf)
        kept = (self.grid > low) & (self.grid < high)
        return Curve.through(self.grid[kept], centre[kept], "linear")


@dataclass(frozen=True)
class MeasuredEvidence:
    """The `points` that f was fitted to, which came from the cells `spans` of `reading`."""

    reading: Reading
    f: Curve
    points: Points
    spans: list[Span]
    has_noise = True

    @cached_property
    def _sought(self) -> Bools:
        """Points outside the bins on show only support f."""
        bins = self.reading.binning.bins or ((0, len(self.reading.cells)),)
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
        carried = carry(self.reading.cells, self.reading.binning, curve)
        found = self.reading.measure(self.spans, carried, curve.inverse)
        # The points' own errors include what their placement adds.
        placed = self.points.response_error / self.f(self.points.x, 1)
        return replace(found, centre_error=np.fmax(found.centre_error, placed))

    def trial(self, curve: Curve) -> Trial:
        found, sought = self._measure(curve), self._sought
        closure = np.where(found.usable, found.centre, np.nan)
        return Trial(closure[sought], found.centre_error[sought], found.width[sought])

    def calibrated_response(self, curve: Curve) -> Curve:
        found = self._measure(curve)
        points = replace(
            self.points, response=found.centre, response_error=found.centre_error, width=found.width
        )
        fit = fit_response(points[found.usable], self.f.extrapolation)
        if fit is None:
            raise NotIncreasingError("the calibrated jets have no measurable response")
        return fit.curve
