"""Penalised least squares in which the data choose the penalty."""

from dataclasses import dataclass

import numpy as np
import scipy  # Its parts load on first use, and `jetcal fill` needs none.

from jetcal.base.arrays import Floats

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

    The penalty is read as a prior, as by Wahba (J. R. Statist. Soc. B 45 (1983) 133).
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
