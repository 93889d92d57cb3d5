"""Errors of sparse bins, steadied by those of their neighbours in truth.

The error of a few dozen jets is itself uncertain by a third, and by more if the response has
outliers. Among the thousands of bins of a study, some would claim half the error that they have.
Each variance is therefore drawn towards the trend of the others, as in the moderated t statistic
of Smyth (Stat. Appl. Genet. Mol. Biol. 3 (2004) 3).
"""

from dataclasses import replace

import numpy as np

from jetcal.response import status
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimates

# The trend is good to about this fraction, and counts as the jets whose variance is as good: at
# least this many, and more if outliers make their width uncertain.
_TREND_PRECISION = 0.2
_FEWEST_TREND_JETS = 150
# The trend is a line in ln x from the first number of bins, and a parabola from the second.
_BINS_FOR_LINE = 3
_BINS_FOR_PARABOLA = 7


def steady_errors(estimates: Estimates, rows: Distributions) -> Estimates:
    """`estimates` of `rows`, which are bins in truth, with steadier errors on their centres."""
    sound = (estimates.status == status.OK) & (estimates.centre_error > 0) & (rows.mean_truth > 0)
    log_x = np.log(rows.mean_truth[sound])
    jets = rows.effective_jets[sound]
    if len(np.unique(log_x)) < _BINS_FOR_LINE:
        return estimates
    per_jet = estimates.centre_error[sound] ** 2 * jets
    width_noise = np.nan_to_num(ratio(estimates.width_error, estimates.width)[sound])
    trend_jets = max(
        np.median(jets * (2 * width_noise / _TREND_PRECISION) ** 2), _FEWEST_TREND_JETS
    )
    # Beyond the trend's own precision, more jets give a bin no more say in it.
    say = np.minimum(jets, trend_jets)
    degree = 1 + (len(log_x) >= _BINS_FOR_PARABOLA)
    log_x -= log_x.mean()
    trend = np.exp(np.polyval(np.polyfit(log_x, np.log(per_jet), degree, w=np.sqrt(say)), log_x))
    trend *= np.average(per_jet / trend, weights=say)  # A fit to logarithms runs low.
    errors = estimates.centre_error.copy()
    errors[sound] = np.sqrt((jets * per_jet + trend_jets * trend) / (jets + trend_jets) / jets)
    return replace(estimates, centre_error=errors)
