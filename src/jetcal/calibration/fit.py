"""The curve f fitted to measured points: increasing, smooth, and with an error band.

The penalty acts on the slope f' as a function of u = ln(x + x0), where x0 is the resolution at
the low end. The spline minimises

    Σ ((R - f(x) / x) / error)²  +  ∫ (df'/du)² du / s²  +  ∫ (d²f'/du²)² du / (a s)²

over the points with their responses R. s is the mean slope, and `smooth` finds the amplitude a.
Straight lines are free of the penalty, so a linear detector is fitted with no bias.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import (
    Curve,
    NotIncreasingError,
    basis,
    coefficient_positions,
    subdivided,
)
from jetcal.calibration.points import Points

# From a straight line to no smoothing at all, in steps finer than the likelihood resolves.
_AMPLITUDES = np.geomspace(1e-7, 1e2, 109)


@dataclass(frozen=True)
class Smoothed:
    """Coefficients, a matrix L with L Lᵀ their covariance, and the typical roughness found."""

    coefficients: Floats
    spread: Floats
    amplitude: float


def smooth(design: Floats, data: Floats, roughness: Floats, typical: float) -> Smoothed:
    """Solve ``design @ c ≈ data``, both in units of the errors, with ``roughness @ c`` small.

    The rows of `roughness` are independent, and each is taken as normal with an unknown
    amplitude. The result is averaged over that amplitude, weighted by its marginal likelihood
    and a broad prior around `typical`. It therefore varies smoothly with the data, and its
    covariance includes the doubt about how much to smooth. The prior vanishes at zero, since
    smoothing too much hides a bias outside the errors and smoothing too little does not.

    The penalty is read as a prior, as by Wahba (J. R. Statist. Soc. B 45 (1983) 133). In the basis
    of Demmler and Reinsch (Numer. Math. 24 (1975) 375) both terms are diagonal, so every amplitude
    costs only a sum. With d the `projection` of the data and λ the `penalty` on each direction,

        c = d / (1 + λ),   var c = 1 / (1 + λ),
        -2 ln L = Σ [d² λ / (1 + λ) + ln(1 + λ)] + 2 × rows × ln amplitude.
    """
    # Whitening with a little of the penalty keeps it regular where the data say nothing.
    loosest = _AMPLITUDES[-1] * 2
    q, r = np.linalg.qr(np.vstack([design, roughness / loosest]))
    whitened = scipy.linalg.solve_triangular(r, roughness.T, trans="T")
    rotation, singular, _ = np.linalg.svd(whitened)
    stiffness = np.pad(singular**2, (0, len(r) - len(singular)))
    projection = rotation.T @ (q[: len(data)].T @ data)

    penalty = np.outer(_AMPLITUDES**-2 - loosest**-2, stiffness)
    deviance = (projection**2 * penalty / (1 + penalty) + np.log1p(penalty)).sum(axis=1)
    deviance += 2 * len(singular) * np.log(_AMPLITUDES)
    prior = _AMPLITUDES**2 / (typical**2 + _AMPLITUDES**2) ** 1.5
    weights = np.exp((deviance.min() - deviance) / 2) * prior
    weights /= weights.sum()

    solutions = projection / (1 + penalty)
    mean = weights @ solutions
    within = np.diag(np.sqrt(weights @ (1 / (1 + penalty))))
    between = ((solutions - mean) * np.sqrt(weights)[:, None]).T
    back = scipy.linalg.solve_triangular(r, rotation)
    amplitude = float(np.exp(weights @ np.log(_AMPLITUDES)))
    return Smoothed(back @ mean, back @ np.hstack([within, between]), amplitude)


# The curve reaches the outer points' edges, but no further than this factor past the points.
REACH = 1.3

# Nearly one interval to a cell: the penalty, and not the knots, decides how smooth the curve is.
_BREAKS_PER_E_FOLD = 7
_FEWEST_INTERVALS = 6
_MOST_INTERVALS = 60
# Priors, as fractions of the mean slope, on the slope's first and second derivative in u.
_TYPICAL_DRIFT = 1.0
_TYPICAL_BEND = 0.3
# The least slope, over the mean one. The inverse of a flatter curve would only amplify noise.
_LEAST_SLOPE = 0.02
# Among the thousands of pairs of points in a study, none falls by this many errors by chance.
_FALL_SIGNIFICANCE = 5
# Three points get a straight line unless it fits with less than this probability.
_LINE_CHANCE = 0.01
# Keep the units of the penalty sane for a nearly flat response: the mean slope is at least this
# share of the response, and x0 at most this many times the lowest x.
_LEAST_MEAN_SLOPE = 0.1
_LARGEST_OFFSET = 5
# The band is stored at this many x or more, between which it is linear to a few percent.
_BAND_POINTS = 48

# Points this near are one truth value that rounding has put into two cells, and have no slope.
_SAME_TRUTH = 1e-4


@dataclass(frozen=True)
class Fit:
    """A fitted response.

    Attributes
    ----------
    kind
        ``spline``, or for sparse points ``line`` or ``constant`` (a constant response).
    band_x, band
        The statistical error on f / x, at these x.
    """

    curve: Curve
    kind: str
    points: Points
    band_x: Floats
    band: Floats

    @property
    def pulls(self) -> Floats:
        """Each measured response less the fitted one, over its error."""
        points = self.points
        return (points.response - self.curve(points.x) / points.x) / points.response_error

    def response_error(self, x: Floats) -> Floats:
        """The error band at x.

        Beyond the fitted range it includes the difference between the constant and the linear
        extrapolation.
        """
        held = np.clip(x, *self.curve.x_range)
        inside = np.interp(held, self.band_x, self.band * self.band_x) / held
        if self.kind == "model":
            return np.asarray(inside)
        # A hair inside the range, where the slope is the spline's own.
        slope = self.curve(held * (1 - 1e-9 * np.sign(x - held)), 1)
        lever = np.abs(x - held) / np.maximum(np.abs(x), held / 10)
        return np.asarray(np.hypot(inside, (slope - self.curve(held) / held) * lever))


@dataclass(frozen=True)
class _Spline:
    """`kind` is as in `Fit`. `spread` is a matrix L with L Lᵀ the coefficients' covariance."""

    kind: str
    breaks: Floats
    coefficients: Floats
    spread: Floats

    @property
    def rises(self) -> bool:
        return bool(self.coefficients[-1] > self.coefficients[0])


def _refuse_falling(points: Points) -> None:
    """Raise if the measured reco value falls significantly as truth rises."""
    y = points.response * points.x
    error = points.response_error * points.x
    fall = np.triu((y[:, None] - y) / np.hypot(error[:, None], error))
    if fall.max() > _FALL_SIGNIFICANCE:
        higher, lower = np.nonzero(fall > _FALL_SIGNIFICANCE)
        first = higher[np.argmax(y[higher])]
        last = lower[np.argmin(y[lower])]
        if last < first:
            first, last = np.unravel_index(np.argmax(fall), fall.shape)
        raise NotIncreasingError(
            f"the reco value falls from {y[first]:.4g} to {y[last]:.4g} between truth "
            f"{points.x[first]:.4g} and {points.x[last]:.4g}, so it cannot be inverted; "
            "choose bins that leave this range out"
        )


def _weighted_design(breaks: Floats, points: Points) -> tuple[Floats, Floats]:
    design = basis(breaks, points.x) / (points.x * points.response_error)[:, None]
    return design, points.response / points.response_error


def _fit_straight(points: Points, ends: Floats, intercept: bool) -> _Spline:
    """A straight line by least squares. With no intercept it is a constant response."""
    positions = coefficient_positions(ends)
    shapes = np.column_stack([positions, np.ones_like(positions)] if intercept else [positions])
    design, data = _weighted_design(ends, points)
    solver = shapes @ np.linalg.pinv(design @ shapes)
    return _Spline("line" if intercept else "constant", ends, solver @ data, solver)


def _slope_derivatives(breaks: Floats, offset: float) -> tuple[Floats, Floats]:
    """Matrices whose squared norms are the integrals of (df'/du)² and (d²f'/du²)² over u."""
    nodes, node_weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(breaks)[:, None]
    x = (breaks[:-1, None] + widths * (nodes + 1) / 2).ravel()
    shifted = (x + offset)[:, None]
    measure = np.sqrt((widths * node_weights / 2).reshape(-1, 1) / shifted)
    drift = shifted * basis(breaks, x, 2)
    return measure * drift, measure * (drift + shifted**2 * basis(breaks, x, 3))


def _fit_spline(points: Points, ends: Floats) -> _Spline:
    y = points.response * points.x
    slope = max(np.ptp(y) / np.ptp(points.x), _LEAST_MEAN_SLOPE * np.abs(points.response[-1]))
    offset = min(points.width[0] * points.x[0] / slope, _LARGEST_OFFSET * points.x[0])
    span = math.log((ends[1] + offset) / (ends[0] + offset))
    intervals = max(math.ceil(span * _BREAKS_PER_E_FOLD), _FEWEST_INTERVALS)
    intervals = min(intervals, 2 * len(points), _MOST_INTERVALS)
    breaks = np.geomspace(ends[0] + offset, ends[1] + offset, intervals + 1) - offset
    breaks[[0, -1]] = ends
    positions = coefficient_positions(breaks)

    # Solving for the first coefficient and the slopes between the others keeps them all of one
    # size, and makes "increasing" a simple bound.
    steps = np.concatenate([positions[:1], np.diff(positions)])
    to_coefficients = np.tril(np.ones((len(steps), len(steps)))) * steps * slope
    design, data = _weighted_design(breaks, points)
    drift, bend = (part @ to_coefficients / slope for part in _slope_derivatives(breaks, offset))
    design = np.vstack([design @ to_coefficients, drift / _TYPICAL_DRIFT])
    data = np.pad(data, (0, len(drift)))
    _, singular, directions = np.linalg.svd(bend, full_matrices=False)
    roughness = (singular[:, None] * directions)[:-3]

    smoothed = smooth(design, data, roughness, _TYPICAL_BEND)
    solution = smoothed.coefficients
    if solution[1:].min() < _LEAST_SLOPE:
        lower = np.concatenate([[-np.inf], np.full(len(steps) - 1, _LEAST_SLOPE)])
        stacked = np.vstack([design, roughness / smoothed.amplitude])
        padded = np.pad(data, (0, len(roughness)))
        solution = scipy.optimize.lsq_linear(
            stacked, padded, bounds=(lower, np.inf), method="bvls"
        ).x
    return _Spline("spline", breaks, to_coefficients @ solution, to_coefficients @ smoothed.spread)


def _fit_simplest(points: Points, ends: Floats) -> _Spline:
    """A constant response for one point, a line for two or three, and else a spline."""
    if len(points) in (2, 3) and np.ptp(points.x) > _SAME_TRUTH * points.x[0]:
        line = _fit_straight(points, ends, intercept=True)
        design, data = _weighted_design(ends, points)
        misfit = ((design @ line.coefficients - data) ** 2).sum()
        if line.rises:
            fits = len(points) == 2 or scipy.special.chdtrc(1, misfit) > _LINE_CHANCE
            return line if fits else _fit_spline(points, ends)
    if len(points) > 3:
        return _fit_spline(points, ends)
    return _fit_straight(points, ends, intercept=False)


def fit_response(points: Points, extrapolation: str) -> Fit | None:
    """Fit the simplest curve that the points call for, or return None if they allow none.

    Constant extrapolation needs f > 0, so low points at which it is not are left out.
    """
    if len(points):
        _refuse_falling(points)
    for first in range(len(points)):
        kept = points[first:]
        low = max(kept.x_low[0], kept.x[0] / REACH)
        high = min(kept.x_high[-1], kept.x[-1] * REACH)
        ends = np.array([min(low, kept.x[0]), max(high, kept.x[-1])])
        spline = _fit_simplest(kept, ends)
        positive = spline.coefficients[0] > 2 * np.linalg.norm(spline.spread[0])
        if spline.rises and (positive or extrapolation == "linear"):
            band_x = subdivided(spline.breaks, math.ceil(_BAND_POINTS / len(spline.breaks)))
            band = np.linalg.norm(basis(spline.breaks, band_x) @ spline.spread, axis=1) / band_x
            curve = Curve(spline.breaks, spline.coefficients, extrapolation)
            return Fit(curve, spline.kind, kept, band_x, band)
    return None
