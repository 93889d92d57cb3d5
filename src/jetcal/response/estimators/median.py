"""The median and half the 68% interquantile range (arXiv:1609.05195, eqs. 29 and 38)."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import median_and_half_range

# The step in normal score shrinks as N^(-1/5), the rate that balances noise against curvature
# (Bofinger, Austral. J. Statist. 17 (1975) 1). It is at most 1, and less off centre, where a skewed
# tail bends sooner. `validation/small_samples.py` shows the pulls that result.
_STEP_SCALE = 3.0
_STEP_NARROWING = 0.3


def _sparsity(rows: Distributions, score: Floats, lowest_score: Floats) -> Floats:
    """1 / density at the quantile with this normal score, from two quantiles around it.

    Differences in normal scores make this exact for a Gaussian, so the step can be wide.
    """
    step = _STEP_SCALE * np.maximum(rows.effective_jets, 1) ** -0.2
    step = np.minimum(step, 1 - _STEP_NARROWING * np.abs(score))
    scores = np.column_stack([np.maximum(score - step, lowest_score), score + step])
    slope = ratio(np.diff(rows.quantiles(ndtr(scores))), np.diff(scores))[:, 0]
    return np.asarray(slope * np.sqrt(2 * np.pi) * np.exp(score**2 / 2))


def _fit_quantiles(rows: Distributions, floors: Floats) -> Floats:
    """The median, the width and their errors.

    A jet's influence on the quantile at level p is (p - 1) / density if it lies below, and
    p / density if above. The jets below a row's floor count towards its quantiles, but their
    distribution is not used.
    """
    total = rows.counts.sum(axis=1)
    hidden = np.where(
        np.isfinite(floors), ratio(rows.weight_below(floors[:, None])[:, 0], total), 0
    )
    lowest_score = ndtri(np.clip(hidden * (1 + 1e-9), 0, 0.5))
    low_score = np.maximum(lowest_score, -1)
    zeros = np.zeros(len(rows))
    scores = np.column_stack([low_score, zeros, zeros + 1])
    levels = ndtr(scores)
    quantiles = rows.quantiles(levels)
    sparsity = np.column_stack([_sparsity(rows, score, lowest_score) for score in scores.T])

    # The three quantiles cut the jets into four classes, each with its own pull on them.
    squares = np.diff(
        rows.variance_below(quantiles), prepend=0, append=rows.variances.sum(axis=1)[:, None]
    )
    is_below = np.arange(4)[:, None] <= np.arange(3)
    influence = (levels[:, None, :] - is_below) * sparsity[:, None, :]
    on_width = (influence[..., 2] - influence[..., 0]) / (1 - low_score[:, None])
    errors = [
        ratio(np.sqrt((np.maximum(squares, 0) * pull**2).sum(axis=1)), total)
        for pull in (influence[..., 1], on_width)
    ]
    width = (quantiles[:, 2] - quantiles[:, 0]) / (1 - low_score)
    return np.column_stack([quantiles[:, 1], width, *errors])


class Median(Estimator):
    name = "median"
    small_sample = (0.2, 0.0)
    first_order_shift = 0.0
    always_closes = True
    recovery = "count"
    fewest_jets = 10
    preference_for_narrow = 1.0

    def fit(self, rows: Distributions, floors: Floats) -> Floats:
        return _fit_quantiles(rows, floors)

    def equation(self, pulls: Floats) -> Floats:
        return np.sign(pulls)

    def exact(self, quantiles: Floats, log_density: Callable[[], Floats]) -> tuple[Floats, Floats]:
        return median_and_half_range(quantiles)
