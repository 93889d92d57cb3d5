"""The smoothing of the curve against plain linear algebra, and its rules for few points."""

import numpy as np
import pytest
from scipy import integrate
from scipy.interpolate import BSpline
from scipy.special import softmax

from jetcal.calibration import fit
from jetcal.calibration.curve import DEGREE, NotIncreasingError, clamped_knots
from jetcal.calibration.points import Points


def test_the_result_is_the_posterior_over_all_amplitudes():
    rng = np.random.default_rng(1)
    design = rng.normal(size=(15, 6))
    data = design @ np.arange(6.0) ** 1.2 + rng.normal(size=15)
    roughness = np.diff(np.eye(6), 2, axis=0)
    amplitudes = fit._AMPLITUDES[fit._AMPLITUDES > 1e-4]
    means, covariances, log_weights = [], [], []
    for amplitude in amplitudes:
        precision = design.T @ design + roughness.T @ roughness / amplitude**2
        covariances.append(np.linalg.inv(precision))
        means.append(covariances[-1] @ design.T @ data)
        log_likelihood = (data @ design @ means[-1] - np.linalg.slogdet(precision)[1]) / 2
        prior = amplitude**2 / (0.3**2 + amplitude**2) ** 1.5
        log_weights.append(log_likelihood - 4 * np.log(amplitude) + np.log(prior))
    weights = softmax(log_weights)
    found = fit.smooth(design, data, roughness, typical=0.3)
    between = np.cov(np.transpose(means), aweights=weights, bias=True)
    assert found.coefficients == pytest.approx(weights @ means, rel=1e-5)
    assert found.spread @ found.spread.T == pytest.approx(
        np.tensordot(weights, covariances, 1) + between, abs=1e-6
    )
    assert np.log(found.amplitude) == pytest.approx(weights @ np.log(amplitudes), rel=1e-4)


def test_the_penalties_are_integrals_over_the_logarithm():
    breaks = np.geomspace(10, 100, 9)
    coefficients = np.cumsum(np.random.default_rng(2).uniform(1, 2, 8 + DEGREE))
    u = np.linspace(np.log(10 + 4), np.log(100 + 4), 20_001)
    values = BSpline(clamped_knots(breaks), coefficients, DEGREE)(np.exp(u) - 4, 1)
    for matrix in fit._slope_derivatives(breaks, 4):
        values = np.gradient(values, u, edge_order=2)
        wanted = integrate.trapezoid(values**2, u)
        assert np.sum((matrix @ coefficients) ** 2) == pytest.approx(wanted, rel=1e-3)


def fitted(x, y, error=0.01, extrapolation="constant"):
    x = np.array(x, float)
    ones = np.ones(len(x))
    points = Points(
        x=x,
        x_low=x / 2,
        x_high=x * 1.1,
        response=y / x,
        response_error=error * ones,
        width=0.1 * ones,
    )
    return fit.fit_response(points, extrapolation)


@pytest.mark.parametrize(
    ("x", "y", "kind"),
    [
        ([50], [40], "constant"),
        ([50, 50.001], [40, 41], "constant"),
        ([50, 60], [41, 40.9], "constant"),
        ([50, 100], [40, 90], "line"),
        ([50, 100, 150], [40, 92.5, 140], "line"),
        ([50, 100, 150], [40, 94, 140], "spline"),
        ([50, 100, 150, 200], [40, 90, 140, 190], "spline"),
    ],
)
def test_the_simplest_curve_that_fits_is_taken(x, y, kind):
    found = fitted(x, y)
    assert found.kind == kind
    assert found.curve.x_range == pytest.approx([x[0] / fit.REACH, x[-1] * 1.1])


def test_a_line_has_the_band_of_least_squares_and_doubts_its_continuation():
    x = np.array([50, 100, 150.0])
    found = fitted(x, x - 10)
    covariance = np.polyfit(x, x - 10, 1, w=100 / x, cov="unscaled")[1]

    def band(at):
        return np.sqrt(np.array([at, 1]) @ covariance @ [at, 1]) / at

    inside = np.array([45, 80, 160.0])
    assert found.response_error(inside) == pytest.approx(list(map(band, inside)), rel=0.01)
    for at, end in ((20, 50 / fit.REACH), (400, 165)):
        wanted = np.hypot(band(end), (at - 10) / at - (end - 10) / end)
        assert found.response_error(np.array([at])) == pytest.approx(wanted, rel=1e-4)


def test_a_flat_stretch_keeps_the_least_slope():
    x = np.linspace(20, 200, 19)
    y = np.minimum(x, 80) + np.maximum(x - 140, 0)
    slopes = fitted(x, y, error=0.001).curve(np.linspace(20, 200, 500), 1)
    assert slopes.min() == pytest.approx(fit._LEAST_SLOPE * np.ptp(y) / np.ptp(x), rel=0.01)


def test_a_fall_is_refused_from_its_top_to_its_bottom():
    with pytest.raises(NotIncreasingError, match="from 60 to 40 between truth 60 and 100,"):
        fitted([20, 40, 60, 80, 100, 120], [20, 52, 60, 50, 40, 70])


def test_points_below_zero_are_left_out_unless_the_curve_may_pass_through_it():
    x = np.linspace(10, 100, 10)
    assert fitted(x, x - 25).points.x[0] == 40
    assert fitted(x, x - 25, extrapolation="linear").points.x[0] == 10
