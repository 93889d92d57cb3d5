"""A known distribution, followed through its quantiles on a fine grid of normal scores."""

import numpy as np
from scipy.special import ndtr

from jetcal.base.arrays import Floats

STEPS_PER_SIGMA = 40
QUANTILE_SCORES = np.arange(-8 * STEPS_PER_SIGMA, 8 * STEPS_PER_SIGMA + 1) / STEPS_PER_SIGMA

_WEIGHTS = np.exp(-(QUANTILE_SCORES**2) / 2) / np.exp(-(QUANTILE_SCORES**2) / 2).sum()


def expectation(values: Floats) -> Floats:
    """The mean of each row of values at `QUANTILE_SCORES`."""
    return np.asarray(values @ _WEIGHTS)


def central_moment(quantiles: Floats, order: int) -> Floats:
    return expectation((quantiles - expectation(quantiles)[:, None]) ** order)


def median_and_half_range(quantiles: Floats) -> tuple[Floats, Floats]:
    """The median, and half the range between the 16% and 84% points."""
    middle = len(QUANTILE_SCORES) // 2
    low, median, high = (quantiles[:, middle + k * STEPS_PER_SIGMA] for k in (-1, 0, 1))
    return median, (high - low) / 2


def _scores_at(quantiles: Floats, points: Floats) -> Floats:
    scores = [np.interp(*row, QUANTILE_SCORES) for row in zip(points, quantiles, strict=True)]
    return np.reshape(scores, points.shape)


def shares_below(quantiles: Floats, points: Floats) -> Floats:
    """For each row of `quantiles`, the share of the distribution below that row's `points`."""
    return np.asarray(ndtr(_scores_at(quantiles, points)))


def log_density_at(quantiles: Floats, points: Floats) -> Floats:
    """For each row, ln(φ(t) / Q'(t)) at its `points`; -inf beyond its outer quantiles."""
    slopes = np.maximum(np.gradient(quantiles, QUANTILE_SCORES, axis=1), 1e-300)
    logs = -(QUANTILE_SCORES**2) / 2 - np.log(np.sqrt(2 * np.pi) * slopes)
    rows = zip(points, quantiles, logs, strict=True)
    return np.reshape([np.interp(*row, left=-np.inf, right=-np.inf) for row in rows], points.shape)
