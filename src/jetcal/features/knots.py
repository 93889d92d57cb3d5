"""The knots of a feature, from its values in a sample of the jets."""

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.feature_axis import FeatureAxis

# The knots only have to be fine enough, since the penalty decides how smooth the result is. The
# narrowest structure that N jets can show shrinks about as this power of N.
_GROWTH_WITH_JETS = 1 / 3
_FEWEST_INTERVALS, MOST_INTERVALS = 4, 100
# The outer intervals cover this share of the jets on each side, as far as that triples the range.
_TAIL_SHARE = 0.0005
# A stretch with no jets, such as that down to a placeholder of -999, counts as no longer than this
# many times the usual distance between percentiles.
_LONGEST_STRETCH = 10
_TURN = 2 * np.pi


def is_periodic(name: str, values: Floats) -> bool:
    """A feature is an angle if its name ends in phi, and its values span at most one turn."""
    return name.lower().endswith("phi") and _TURN / 2 < float(np.ptp(values)) <= _TURN * 1.001


def intervals_for(jets: float) -> int:
    return int(np.clip(jets**_GROWTH_WITH_JETS, _FEWEST_INTERVALS, MOST_INTERVALS))


def choose_axis(name: str, values: Floats, intervals: int) -> FeatureAxis:
    """Up to this many intervals, half of them by equal numbers of jets and half by equal lengths.

    A feature with few distinct values, such as a count, gets knots only at values that occur.
    """
    values = np.sort(values[np.isfinite(values)])
    if not len(values) or values[0] == values[-1]:
        only = values[0] if len(values) else 0.0
        return FeatureAxis(name, np.array([only, only + max(abs(only), 1)]))
    if is_periodic(name, values):
        return FeatureAxis(
            name, np.linspace(-np.pi, np.pi, max(intervals, _FEWEST_INTERVALS) + 1), True
        )

    def quantiles(shares: Floats) -> Floats:
        return values[np.rint(shares * (len(values) - 1)).astype(np.intp)]

    shares = np.linspace(_TAIL_SHARE, 1 - _TAIL_SHARE, 1001)
    inner = quantiles(shares)
    stretches = np.diff(inner)
    if not stretches.any():
        return FeatureAxis(name, values[[0, -1]])
    usual = np.diff(np.unique(inner[::10]))
    lengths = np.cumsum(
        np.minimum(stretches, _LONGEST_STRETCH * np.median(usual) if len(usual) else np.inf)
    )
    along = (np.append(0, lengths / lengths[-1]) + np.linspace(0, 1, len(shares))) / 2
    wanted = np.interp(np.linspace(0, 1, intervals + 1), along, inner)
    breaks = values[np.minimum(np.searchsorted(values, wanted), len(values) - 1)]
    reach = inner[-1] - inner[0]
    breaks[[0, -1]] = max(values[0], inner[0] - reach), min(values[-1], inner[-1] + reach)
    return FeatureAxis(name, np.unique(breaks))
