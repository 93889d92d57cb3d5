"""A test for a response with several maxima, which no one centre describes."""

import numpy as np

from jetcal.base.arrays import Bools
from jetcal.response.distributions import Distributions

# The central 96% of the jets is cut into slices of about a fifth of σ, with five jets or more each.
_RANGE = np.array([0.02, 0.98])
_SLICES = 20
_FEWEST_JETS = 100
# A dip must be this share of the lower maximum deep, and this many errors, which among the
# thousands of rows of a study does not happen by chance. That maximum must be this share of the
# higher one, or it is a tail.
_DIP_DEPTH = 0.3
_DIP_ERRORS = 5
_LOWER_MAXIMUM = 0.1


def multimodal(rows: Distributions) -> Bools:
    """Rows with a deep and significant dip between two sizeable maxima."""
    found = np.zeros(len(rows), dtype=bool)
    low, high = rows.quantiles(_RANGE).T
    checked = np.isfinite(low) & np.isfinite(high) & (rows.effective_jets > _FEWEST_JETS)
    edges = np.linspace(low[checked], high[checked], _SLICES + 1, axis=1)
    counts, variances = rows[checked].rebinned(edges)
    left = np.maximum.accumulate(counts, axis=1)
    right = np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1]
    lower_peak = np.minimum(left, right)
    total_size = np.abs(counts).sum(axis=1, keepdims=True)
    typical_weight = variances.sum(axis=1, keepdims=True) / total_size
    noise = np.sqrt(variances + np.abs(lower_peak) * typical_weight)
    is_deep = lower_peak - counts > np.maximum(_DIP_DEPTH * lower_peak, _DIP_ERRORS * noise)
    is_sizeable = lower_peak > _LOWER_MAXIMUM * left[:, -1:]
    found[checked] = (is_deep & is_sizeable).any(axis=1)
    return found
