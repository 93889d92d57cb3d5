"""A known distribution of y carried through a calibration, with no sampling."""

from typing import Protocol

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import ndtr

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve
from jetcal.kernels.core_fit import CENTRE, WIDTH, fit_cores
from jetcal.response.estimators import Estimator

_STEPS = 40
SCORES = np.arange(-8 * _STEPS, 8 * _STEPS + 1) / _STEPS
"""The normal scores at whose quantiles a distribution is followed."""

_MIDDLE = len(SCORES) // 2
_WEIGHTS = np.exp(-(SCORES**2) / 2) / np.exp(-(SCORES**2) / 2).sum()
_SHARES = np.diff(ndtr(SCORES), prepend=0, append=1)[None]
_STENCIL = np.arange(-3, 4)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_STENCIL, increasing=True))


class Smearing(Protocol):
    """The distribution of y given x."""

    def reco(self, x: Floats, t: Floats) -> Floats:
        """The quantile of y with normal score t."""

    def log_density(self, x: Floats, y: Floats) -> Floats: ...


def central_moment(z: Floats, order: int) -> Floats:
    """Of each row of quantiles at `SCORES`."""
    return np.asarray((z - (z @ _WEIGHTS)[:, None]) ** order @ _WEIGHTS)


def _median(z: Floats) -> tuple[Floats, Floats]:
    return z[:, _MIDDLE], (z[:, _MIDDLE + _STEPS] - z[:, _MIDDLE - _STEPS]) / 2


def _core(z: Floats, window: float) -> tuple[Floats, Floats]:
    fits = np.zeros((len(z), 4))
    fits[:, CENTRE], fits[:, WIDTH] = _median(z)
    for row, edges in enumerate(z):
        fit_cores(edges, _SHARES, _SHARES, window, np.array([-np.inf]), fits[row : row + 1])
    return fits[:, CENTRE], fits[:, WIDTH]


def _peak(z: Floats, log_density: Floats) -> tuple[Floats, Floats]:
    """The highest of the quantiles within 4σ, refined on polynomials through its neighbours."""
    best = np.argmax(np.where(np.abs(SCORES) < 4, log_density, -np.inf), axis=1)
    around = best[:, None] + _STENCIL
    height, place = (_TO_POLYNOMIAL @ np.take_along_axis(v, around, 1).T for v in (log_density, z))

    def at(terms: Floats, u: Floats, order: int) -> Floats:
        return np.asarray(polynomial.polyval(u, polynomial.polyder(terms, order), tensor=False))

    u = np.zeros(len(z))
    with np.errstate(invalid="ignore", divide="ignore"):
        for _ in range(4):
            u = np.clip(u - at(height, u, 1) / at(height, u, 2), -1, 1)
        return at(place, u, 0), at(place, u, 1) / np.sqrt(-at(height, u, 2))


def exact_centre(
    smearing: Smearing, estimator: Estimator, x: Floats, curve: Curve | None = None
) -> tuple[Floats, Floats]:
    """The centre and the width of z = curve⁻¹(y) at each x, or of y itself with no curve."""
    y = smearing.reco(x[:, None], SCORES)
    z = y if curve is None else curve.inverse(y)
    if estimator.name == "mean":
        return z @ _WEIGHTS, np.sqrt(central_moment(z, 2))
    if estimator.name == "median":
        return _median(z)
    if estimator.name == "mode":
        return _core(z, estimator.core_window)
    stretch = 0 if curve is None else np.log(curve(z, 1))
    return _peak(z, smearing.log_density(x[:, None], y) + stretch)


def calibrated_density(smearing: Smearing, curve: Curve, x: Floats, z: Floats) -> Floats:
    """ρ(z | x) = g'(z) ρ(g(z) | x)."""
    return np.asarray(curve(z, 1) * np.exp(smearing.log_density(x, curve(z))))
