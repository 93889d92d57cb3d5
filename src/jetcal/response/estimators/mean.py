"""The mean and the standard deviation (arXiv:1609.05195, eqs. 1 and 11)."""

from collections.abc import Callable

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator, fit_moments
from jetcal.response.estimators.quantile_grid import central_moment, expectation


class Mean(Estimator):
    name = "mean"
    small_sample = (0.0, 1.5)
    first_order_shift = -0.5
    fewest_jets = 10
    preference_for_narrow = 0.0

    def fit(self, rows: Distributions, floors: Floats) -> Floats:
        return fit_moments(rows)

    def exact(self, quantiles: Floats, log_density: Callable[[], Floats]) -> tuple[Floats, Floats]:
        return expectation(quantiles), np.sqrt(central_moment(quantiles, 2))

    def influence(self, pulls: Floats) -> tuple[Floats, Floats]:
        return pulls, super().influence(pulls)[1]

    def allow_for_coarse_bins(self, rows: Distributions, fits: Floats) -> Bools:
        """The mean comes from exact sums, which no bin blurs."""
        return np.zeros(len(rows), dtype=bool)
