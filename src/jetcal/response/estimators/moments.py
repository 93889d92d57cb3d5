"""The mean and the standard deviation of histogrammed jets, from their exact sums."""

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions, ratio


def mean_and_deviation(rows: Distributions) -> tuple[Floats, Floats]:
    mean, square = (ratio(rows.sums[:, column], rows.weight) for column in (fill.WR, fill.WR2))
    return mean, np.sqrt(np.maximum(square - mean**2, 0))


def fit_moments(rows: Distributions) -> Floats:
    """Centre, width and their errors, one column each. All but the last come from exact sums."""
    sums = rows.sums.T
    weight = rows.weight
    mean, width = mean_and_deviation(rows)
    scatter = np.maximum(sums[fill.W2R2] - 2 * mean * sums[fill.W2R] + mean**2 * sums[fill.W2], 0)
    bessel = np.sqrt(ratio(rows.effective_jets, rows.effective_jets - 1))
    centres = (rows.edges[1:] + rows.edges[:-1]) / 2
    influence = (centres - mean[:, None]) ** 2 - width[:, None] ** 2
    variance_error = ratio(np.sqrt((rows.variances[:, 1:-1] * influence**2).sum(axis=1)), weight)
    width_error = np.where(width > 0, ratio(variance_error, 2 * width), 0)
    return np.column_stack([mean, width, ratio(np.sqrt(scatter), weight) * bessel, width_error])
