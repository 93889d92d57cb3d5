"""The mode as the experiments measure it: a Gaussian fitted to the core."""

import numpy as np
from scipy.special import ndtr

from jetcal.base.arrays import Floats
from jetcal.kernels.core_fit import CENTRE, WIDTH, fit_cores
from jetcal.response.distributions import Distributions

_ONE_SIGMA = ndtr(np.array([-1.0, 0.0, 1.0]))
# A window can close in on a chance cluster of a few jets, and then claims a tiny error. A core this
# much narrower than the 68% range is believed only if it holds this many effective jets.
_SUSPICIOUSLY_NARROW, _JETS_IN_NARROW_CORE = 0.4, 200


def fit_core(rows: Distributions, window: float, floors: Floats) -> Floats:
    """Centre, width and their errors, fitted within ±`window` σ and above each row's floor."""
    low, median, high = rows.quantiles(_ONE_SIGMA).T
    start = (high - low) / 2
    fits = np.zeros((len(rows), 4))
    fits[:, CENTRE], fits[:, WIDTH] = median, start
    fit_cores(rows.edges, rows.counts, rows.variances, window, floors, fits)
    in_core = rows.effective_jets * fits[:, WIDTH] / start
    is_narrow = fits[:, WIDTH] < _SUSPICIOUSLY_NARROW * start
    fits[is_narrow & (in_core < _JETS_IN_NARROW_CORE)] = np.nan
    return fits
