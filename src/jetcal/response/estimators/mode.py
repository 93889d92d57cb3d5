"""The mode as the experiments measure it: a Gaussian fitted to the core."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from jetcal.base.arrays import Floats
from jetcal.kernels.core_fit import CENTRE, WIDTH, fit_cores, room_for_cores
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import DEFAULT_CORE_WINDOW, Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES, median_and_half_range

_ONE_SIGMA = ndtr(np.array([-1.0, 0.0, 1.0]))
# A window can close in on a chance cluster of a few jets, and then claims a tiny error. A core this
# much narrower than the 68% range is believed only if it holds this many effective jets.
_SUSPICIOUSLY_NARROW = 0.4
_JETS_IN_NARROW_CORE = 200
_FEWEST_JETS_IN_USUAL_WINDOW = 50
# In σ: the width of the band in which `kernels.core_fit` reads the density at an end of the window.
_SOFT_END = 0.5
_SHARES_BETWEEN_QUANTILES = np.diff(ndtr(QUANTILE_SCORES), prepend=0, append=1)[None]


def fit_core(rows: Distributions, window: float, floors: Floats) -> Floats:
    """Centre, width and their errors, fitted within ±`window` σ and above each row's floor."""
    low, median, high = rows.quantiles(_ONE_SIGMA).T
    start = (high - low) / 2
    fits = np.zeros((len(rows), 4))
    fits[:, CENTRE] = median
    fits[:, WIDTH] = start
    room = room_for_cores(rows.edges)
    fit_cores(rows.edges, rows.counts, rows.variances, window, floors, room, fits)
    in_core = rows.effective_jets * fits[:, WIDTH] / start
    is_narrow = fits[:, WIDTH] < _SUSPICIOUSLY_NARROW * start
    fits[is_narrow & (in_core < _JETS_IN_NARROW_CORE)] = np.nan
    return fits


def core_influence(pulls: Floats, window: float) -> tuple[Floats, Floats]:
    """The equations of the core fit, with the window's ends softened so that they have a slope."""
    inside = np.clip((window - np.abs(pulls)) / _SOFT_END + 0.5, 0, 1)
    variance = np.average(pulls**2, weights=inside * np.exp(-(pulls**2) / 2))
    return pulls * inside, (pulls**2 - variance) * inside


class Mode(Estimator):
    name = "mode"
    small_sample = (1.3, 2.4)
    first_order_shift = 1.0
    recovery = "fit"

    @property
    def window(self) -> float:
        return self.core_window

    @property
    def fewest_jets(self) -> float:
        # The information on a core's width falls with the fifth power of its window.
        narrowness = max(DEFAULT_CORE_WINDOW / self.core_window, 1)
        return _FEWEST_JETS_IN_USUAL_WINDOW * narrowness**5

    @property
    def preference_for_narrow(self) -> float:
        k = self.core_window
        at_ends = 2 * k * math.exp(-k * k / 2) / math.sqrt(2 * math.pi)
        return k * k * at_ends / (math.erf(k / math.sqrt(2)) - at_ends)

    def fit(self, rows: Distributions, floors: Floats) -> Floats:
        return fit_core(rows, self.core_window, floors)

    def influence(self, pulls: Floats) -> tuple[Floats, Floats]:
        return core_influence(pulls, self.core_window)

    def exact(self, quantiles: Floats, log_density: Callable[[], Floats]) -> tuple[Floats, Floats]:
        fits = np.zeros((len(quantiles), 4))
        shares = _SHARES_BETWEEN_QUANTILES
        fits[:, CENTRE], fits[:, WIDTH] = median_and_half_range(quantiles)
        no_floor = np.array([-np.inf])
        for row, edges in enumerate(quantiles):
            fit = fits[row : row + 1]
            fit_cores(edges, shares, shares, self.core_window, no_floor, room_for_cores(edges), fit)
        return fits[:, CENTRE], fits[:, WIDTH]
