"""Signs that a distribution's centre does not mean what it seems to."""

import numpy as np

from jetcal.base.arrays import Bools
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions

_SLICES = 20


def multimodal(rows: Distributions) -> Bools:
    """Rows with a deep and significant dip between two sizeable maxima."""
    found = np.zeros(len(rows), dtype=bool)
    low, high = rows.quantiles(np.array([0.02, 0.98])).T
    checked = np.isfinite(low) & np.isfinite(high) & (rows.effective_jets > 100)
    edges = np.linspace(low[checked], high[checked], _SLICES + 1, axis=1)
    counts, variances = rows[checked].rebinned(edges)
    left = np.maximum.accumulate(counts, axis=1)
    right = np.maximum.accumulate(counts[:, ::-1], axis=1)[:, ::-1]
    lower_peak = np.minimum(left, right)
    typical_weight = variances.sum(axis=1, keepdims=True) / np.abs(counts).sum(
        axis=1, keepdims=True
    )
    noise = np.sqrt(variances + np.abs(lower_peak) * typical_weight)
    dips = (lower_peak - counts > np.maximum(0.3 * lower_peak, 5 * noise)) & (
        lower_peak > 0.1 * left[:, -1:]
    )
    found[checked] = dips.any(axis=1)
    return found


def dominated_by_one_weight(rows: Distributions) -> Bools:
    """Rows of many jets in which a single event carries much of Σw²."""
    concentration = rows.sums[:, fill.W4] > 0.25 * rows.sums[:, fill.W2] ** 2
    return np.asarray(concentration & (rows.jets >= 50))
