"""The maximum of the density, from a polynomial fitted to its logarithm around the core.

This is what the paper calls the mode (arXiv:1609.05195, eq. 3), and its width is that of eq. 25.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre, polynomial

from jetcal.base.arrays import Floats
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.mode import core_influence, fit_core
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES

# In σ on each side of the core, as is usual for a Gaussian core fit.
WINDOW = 1.5
# A cubic is less noisy, but misses the peak of a skewed distribution by up to 0.02σ.
QUINTIC_FROM_JETS = 10_000

_SLICE_EDGES = np.linspace(-1, 1, 49)
_SLICES = (_SLICE_EDGES[1:] + _SLICE_EDGES[:-1]) / 2
# Newton's method starts from the Gaussian and has converged long before these steps are done.
_NEWTON_STEPS = 8
# A maximum this near the end of the window is a slope, not a peak.
_FURTHEST_PEAK = 0.9
# The peak of a known distribution is sought within this many σ, and refined on these neighbours.
_SEARCH_SIGMAS = 4
_NEIGHBOURS = np.arange(-3, 4)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NEIGHBOURS, increasing=True))


def _basis(u: Floats, degree: int, derivative: int = 0) -> Floats:
    return np.asarray(legendre.legval(u, legendre.legder(np.eye(degree + 1), derivative)).T)


def _fit_log_density(shares: Floats, variances: Floats, degree: int) -> tuple[Floats, Floats]:
    """For each row the c with shares ≈ exp(B c), and its covariance. B holds Legendre polynomials.

    Newton's method finds the maximum of the Poisson likelihood, where Bᵀ (shares - exp(B c)) = 0
    (Lindsey, J. R. Statist. Soc. B 36 (1974) 38). With A = Bᵀ diag(exp(B c)) B, the covariance is
    A⁻¹ Bᵀ diag(variances) B A⁻¹, which holds for weighted jets too.
    """
    design = _basis(_SLICES, degree)
    gaussian = np.exp(-((WINDOW * _SLICES) ** 2) / 2)
    start = np.linalg.lstsq(design, np.log(gaussian / gaussian.sum()))[0]
    coefficients = np.tile(start, (len(shares), 1))
    for _ in range(_NEWTON_STEPS):
        expected = np.exp(np.clip(coefficients @ design.T, -20, 5))
        inverse = np.linalg.inv((design.T * expected[:, None, :]) @ design)
        step = np.einsum("nij,nj->ni", inverse, (shares - expected) @ design)
        coefficients += step / np.maximum(np.abs(step).max(axis=1, keepdims=True), 1)
    coefficients[np.abs(step).max(axis=1) > 1e-6] = np.nan
    return coefficients, inverse @ ((design.T * variances[:, None, :]) @ design) @ inverse


def _maximum(coefficients: Floats, covariance: Floats) -> Floats:
    """Position, width and their errors, in units of the half window."""
    degree = coefficients.shape[1] - 1

    def derivative(u: Floats, order: int) -> Floats:
        return np.asarray((_basis(u, degree, order) * coefficients).sum(axis=1))

    def error(gradient: Floats) -> Floats:
        return np.asarray(np.sqrt(np.einsum("ni,nij,nj->n", gradient, covariance, gradient)))

    u = _SLICES[np.argmax(coefficients @ _basis(_SLICES, degree).T, axis=1)]
    for _ in range(5):
        u = u + np.clip(ratio(derivative(u, 1), -derivative(u, 2)), -0.1, 0.1)
    u[np.abs(u) > _FURTHEST_PEAK] = np.nan
    variance = ratio(np.ones_like(u), -derivative(u, 2))
    on_position = _basis(u, degree, 1) * variance[:, None]
    on_curvature = _basis(u, degree, 2) + derivative(u, 3)[:, None] * on_position
    width_error = error(on_curvature) * variance**1.5 / 2
    return np.column_stack([u, np.sqrt(variance), error(on_position), width_error])


def _fit_peak(rows: Distributions) -> Floats:
    """Centre, width sqrt(-ρ/ρ'') and their errors, one column each."""
    core = fit_core(rows, WINDOW, np.full(len(rows), -np.inf))
    centre = core[:, 0]
    reach = WINDOW * core[:, 1]
    fits = np.full((len(rows), 4), np.nan)
    plenty = rows.effective_jets >= QUINTIC_FROM_JETS
    for degree, chosen in ((3, ~plenty), (5, plenty)):
        picked = np.flatnonzero(chosen & np.isfinite(centre))
        if len(picked):
            edges = centre[picked, None] + reach[picked, None] * _SLICE_EDGES
            counts, variances = rows[picked].rebinned(edges)
            total = counts.sum(axis=1, keepdims=True)
            terms, covariance = _fit_log_density(counts / total, variances / total**2, degree)
            fits[picked] = _maximum(terms, covariance)
    fits *= reach[:, None]
    fits[:, 0] += centre
    return fits


def _exact_peak(quantiles: Floats, log_density: Floats) -> tuple[Floats, Floats]:
    """The quantile of highest density, refined on polynomials through its neighbours."""
    searched = np.abs(QUANTILE_SCORES) < _SEARCH_SIGMAS
    around = np.argmax(np.where(searched, log_density, -np.inf), axis=1)[:, None] + _NEIGHBOURS
    height, place = (
        _TO_POLYNOMIAL @ np.take_along_axis(values, around, 1).T
        for values in (log_density, quantiles)
    )

    def at(terms: Floats, u: Floats, order: int) -> Floats:
        return np.asarray(polynomial.polyval(u, polynomial.polyder(terms, order), tensor=False))

    u = np.zeros(len(quantiles))
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(4):
            u = np.clip(u - at(height, u, 1) / at(height, u, 2), -1, 1)
        return at(place, u, 0), at(place, u, 1) / np.sqrt(-at(height, u, 2))


class Peak(Estimator):
    name = "peak"
    small_sample = (2.6, 1.5)
    first_order_shift = 1.0
    fewest_jets = 400
    preference_for_narrow = 3.0
    window = WINDOW
    has_own_equation = False

    def fit(self, rows: Distributions, floors: Floats) -> Floats:
        return _fit_peak(rows)

    def influence(self, pulls: Floats) -> tuple[Floats, Floats]:
        """That of the core: the peak itself is too noisy to be followed through features."""
        return core_influence(pulls, WINDOW)

    def exact(self, quantiles: Floats, log_density: Callable[[], Floats]) -> tuple[Floats, Floats]:
        return _exact_peak(quantiles, log_density())
