"""The distribution of the calibrated value, from that of the raw one and with no single jets."""

from typing import Protocol

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.calibration.curve import Curve
from jetcal.response.binning import Binning
from jetcal.response.distributions import Distributions
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES


class Smearing(Protocol):
    """The distribution of the raw value y at each truth value x."""

    def reco(self, x: Floats, t: Floats) -> Floats:
        """The quantile of y with normal score t."""

    def log_density(self, x: Floats, y: Floats) -> Floats: ...


def exact_centre(
    smearing: Smearing, estimator: Estimator, x: Floats, curve: Curve | None = None
) -> tuple[Floats, Floats]:
    """The centre and the width of z = curve⁻¹(y) at each x, or of y itself with no curve."""
    y = smearing.reco(x[:, None], QUANTILE_SCORES)
    z = y if curve is None else curve.inverse(y)

    def log_density() -> Floats:
        stretch = 0 if curve is None else np.log(curve(z, 1))
        return np.asarray(smearing.log_density(x[:, None], y) + stretch)

    return estimator.exact(z, log_density)


def density_after_calibration(smearing: Smearing, curve: Curve, x: Floats, z: Floats) -> Floats:
    """ρ(z | x) = g'(z) ρ(g(z) | x) (arXiv:1609.05195, eqs. 8 and 89)."""
    return np.asarray(curve(z, 1) * np.exp(smearing.log_density(x, curve(z))))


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
