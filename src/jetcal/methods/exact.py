"""The exact method: the curve g = f + δ under which the estimator closes.

δ is a spline in units of the resolution, penalised in size and curvature. The data choose the
penalty, so δ follows the non-closure that they resolve and not their noise. For the peak of
Gaussian jets this solves the closure equation of the paper (arXiv:1609.05195, eq. 54).

With C the closure that g would have at each target, the coefficients of δ minimise

    Σ ((C - 1) / error)²  +  ∫ (δ² + δ''²) / a²,

where the integral runs over truth in resolutions. Each Gauss-Newton step takes C as linear in the
coefficients, and `calibration.fit.smooth` solves that problem and chooses the amplitude a.
"""

import math

import numpy as np
import scipy

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve, NotIncreasingError, basis, subdivided
from jetcal.calibration.fit import smooth
from jetcal.theory.closure_predictors import ClosurePredictor, PredictedClosure

# δ changes over a resolution, or over this share of x where the resolution is finer. Jets smear
# out anything shorter, so two intervals to such a length hold all that they can show.
_SHORTEST_LENGTH = 0.2
_BREAKS_PER_LENGTH = 2
# The prior on δ in resolutions: the paper's non-closures are about a tenth of one.
_TYPICAL_SIZE = 0.1
# g' stays above this share of f', which limits the cost in resolution to a factor of four.
_LEAST_SLOPE_RATIO = 0.25
# The step in δ, in resolutions, for the numerical derivatives.
_PROBE = 1e-3
# A step aims to leave this share of the largest pull, and the last changes no pull by `_SETTLED`.
_AIM = 0.05
_MOST_STEPS = 15
_SETTLED = 0.05


class _Corrections:
    """The curves f + δ, by δ's coefficients."""

    def __init__(self, predictor: ClosurePredictor) -> None:
        self.f = predictor.f
        self.grid = predictor.grid
        self.base = self.f(self.grid)
        mean_slope = np.ptp(self.base) / np.ptp(self.grid)
        slope = np.maximum(self.f(self.grid, 1), _SHORTEST_LENGTH * mean_slope)
        width = predictor.width(self.grid)
        length = np.maximum(width / slope, _SHORTEST_LENGTH * np.abs(self.grid))
        along = scipy.integrate.cumulative_trapezoid(1 / length, self.grid, initial=0)
        breaks = np.linspace(0, along[-1], math.ceil(along[-1] * _BREAKS_PER_LENGTH) + 1)
        # Polynomials through the logarithms keep the kinks of measured widths out of g''.
        span = np.arcsinh(self.grid / length.min())
        along = np.polynomial.Chebyshev.fit(span, along, 7)(span)
        size = np.exp(np.polynomial.Chebyshev.fit(span, np.log(width), 3)(span))
        self.shapes = basis(breaks, along) * size[:, None]
        fine = subdivided(breaks, 4)
        stacked = np.vstack([basis(breaks, fine), basis(breaks, fine, 2)])
        self.roughness = np.linalg.qr(stacked * np.sqrt(fine[1])).R

    def curve(self, coefficients: Floats) -> Curve:
        values = self.base + self.shapes @ coefficients
        return Curve.through(self.grid, values, self.f.extrapolation)

    def is_usable(self, coefficients: Floats) -> bool:
        """Whether the curve is steep enough everywhere, and positive where it has to be."""
        values = self.base + self.shapes @ coefficients
        steep = np.diff(values) > _LEAST_SLOPE_RATIO * np.diff(self.base)
        return bool(
            steep.all() and (self.f.extrapolation == "linear" or values[0] > self.base[0] / 4)
        )


def solve_closure(predictor: ClosurePredictor, plain: PredictedClosure) -> Curve:
    """Gauss-Newton steps on the closure at the targets, each halved until it is a gain."""
    family = _Corrections(predictor)
    known = np.isfinite(plain.closure)

    def pulls(coefficients: Floats) -> Floats:
        try:
            closure = predictor.closure_with(family.curve(coefficients)).closure
        except NotIncreasingError:
            return np.full(known.sum(), np.nan)
        return np.asarray(((closure - 1) / plain.error)[known])

    def cost(coefficients: Floats, residuals: Floats, amplitude: float) -> float:
        return float(
            (residuals**2).sum() + ((family.roughness @ coefficients / amplitude) ** 2).sum()
        )

    current = np.zeros(family.shapes.shape[1])
    residuals = ((plain.closure - 1) / plain.error)[known]
    for _ in range(_MOST_STEPS):
        probes = [pulls(current + probe) - residuals for probe in np.eye(len(current)) * _PROBE]
        jacobian = np.nan_to_num(np.column_stack(probes)) / _PROBE
        # Far from the solution the linear model is rough, so aim only part of the way.
        slack = max(1.0, _AIM * np.abs(residuals).max())
        wanted = (jacobian @ current - residuals) / slack
        goal = smooth(jacobian / slack, wanted, family.roughness, _TYPICAL_SIZE)
        before = cost(current, residuals / slack, goal.amplitude)
        for fraction in 0.5 ** np.arange(6):
            candidate = current + fraction * (goal.coefficients - current)
            moved = pulls(candidate) if family.is_usable(candidate) else residuals * np.nan
            if cost(candidate, moved / slack, goal.amplitude) < before:
                break
        else:
            break
        change = np.abs(moved - residuals).max()
        current = candidate
        residuals = moved
        if change < _SETTLED or np.abs(residuals).max() < 1:
            break
    return family.curve(current)
