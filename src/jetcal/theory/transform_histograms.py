"""Histograms of the raw response turned into those of the calibrated one, with no single jets."""

import numpy as np

from jetcal.calibration.curve import Curve
from jetcal.response.binning import Binning
from jetcal.response.distributions import Distributions


def transform_histograms(cells: Distributions, binning: Binning, curve: Curve) -> Distributions:
    """The distributions of curve⁻¹(y) / x, with each cell's jets taken at their mean x."""
    filled = np.flatnonzero(cells.jets)
    rows = cells[filled]
    truth_edges = np.array(binning.edges)
    x = np.clip(np.nan_to_num(rows.mean_truth), truth_edges[filled], truth_edges[filled + 1])
    edges = cells.edges / binning.scale
    raw_edges = curve(edges * x[:, None]) / x[:, None]
    counts = np.zeros_like(cells.counts)
    variances = np.zeros_like(cells.counts)
    total = rows.counts.sum(axis=1)
    total_variance = rows.variances.sum(axis=1)
    counts[filled] = np.diff(rows.weight_below(raw_edges), prepend=0, append=total[:, None])
    variances[filled] = np.diff(
        rows.variance_below(raw_edges), prepend=0, append=total_variance[:, None]
    )
    return cells.reshaped(edges, counts, np.maximum(variances, 0))
