"""A known distribution, followed through its quantiles on a fine grid of normal scores."""

import numpy as np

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
