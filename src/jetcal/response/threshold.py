"""A reco threshold: whether there is one, and which truth cells it biases."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.kernels.fill import SPECTRUM_EDGES
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators import Estimator
from jetcal.response.grouping import group_cells, sliding_groups

# A cell counts as biased from its statistical error upwards, kept within these fractions.
BIAS_LIMITS = (0.0005, 0.0025)

_EDGE_JETS = 30
_SHAPE_JETS = 150


@dataclass(frozen=True)
class Threshold:
    """Reco jets are lost below about `value`, and none is lost above `clear`."""

    value: float
    clear: float


def _sharp_edge(spectrum: Floats, resolution: float) -> Threshold | None:
    """A spectrum that starts at full height. A natural tail grows many times over instead."""
    first = int(np.argmax(spectrum > 0))
    running = np.cumsum(spectrum[first + 1 :])
    bins = int(np.searchsorted(running, _EDGE_JETS)) + 1
    if first == 0 or 2 * bins >= len(running):
        return None
    near, further = running[bins - 1], running[2 * bins - 1] - running[bins - 1]
    reach = SPECTRUM_EDGES[first + bins] - SPECTRUM_EDGES[first]
    if further < 2.5 * near and reach < 0.5 * resolution:
        return Threshold(float(SPECTRUM_EDGES[first - 1]), float(SPECTRUM_EDGES[first]))
    return None


def _soft_edge(truth: Floats, quantiles: Floats, jets: Floats) -> Threshold | None:
    """A low side that is shorter than even a log-normal's and stays put as the truth rises.

    A cut on the corrected value looks like this in the raw one.
    """
    lowest, tenth, median, upper = quantiles[0]
    higher = np.flatnonzero(truth >= 1.3 * truth[0])
    if not (len(higher) and 0 < lowest < median < upper):
        return None
    score = np.log(lowest / median) / np.log(upper / median)
    cut_short = score > -1.96 + 5 / np.sqrt(jets[0])
    step = truth[higher[0]] / truth[0]
    stays_put = quantiles[higher[0], 0] * step / lowest < np.sqrt(step)
    value = float(tenth * truth[0])
    return Threshold(value, 1.25 * value) if cut_short and stays_put else None


def find_threshold(cells: Distributions, spectrum: Floats) -> Threshold | None:
    """Look for a threshold in the reco spectrum and in the lowest truth cells."""
    rows = cells.pooled(group_cells(cells, (0, len(cells)), _SHAPE_JETS, 2 * _SHAPE_JETS))
    rows = rows[rows.effective_jets >= _EDGE_JETS]
    quantiles = rows.quantiles(np.array([0.025, 0.1, 0.5, ndtr(1)]))
    readable = np.isfinite(quantiles).all(axis=1)
    if not readable.any():
        return None
    truth, quantiles = rows.mean_truth[readable], quantiles[readable]
    resolution = (quantiles[0, 3] - quantiles[0, 2]) * truth[0]
    return _sharp_edge(spectrum, resolution) or _soft_edge(
        truth, quantiles, rows.effective_jets[readable]
    )


def _uncut_gaussian(rows: Distributions, cut: Floats) -> tuple[Floats, Floats]:
    """The Gaussian that has each row's median and upper quantile once it is cut."""
    levels = np.array([0.5, ndtr(1)])
    median, upper = rows.quantiles(levels).T
    centre, width = median, upper - median
    for _ in range(12):
        lost = np.minimum(ndtr(ratio(cut - centre, width)), 0.9)[:, None]
        low, high = ndtri(lost + levels * (1 - lost)).T
        width = (upper - median) / (high - low)
        centre = median - low * width
    return centre, width


def _lost_by_trend(rows: Distributions, cut: Floats, width: Floats) -> Floats:
    """The tail just above the cut continued below it, for tails heavier than a Gaussian's."""
    counts, variances = rows.rebinned(cut[:, None] + width[:, None] * np.array([0, 0.5, 1]))
    nearest = np.maximum(counts[:, 0] - np.sqrt(variances[:, 0]), 0)
    fall = np.minimum(np.nan_to_num(ratio(nearest, counts[:, 1]), nan=1), 0.8)
    return ratio(nearest * fall / (1 - fall), rows.weight)


def first_unbiased_cell(
    cells: Distributions, edges: Floats, threshold: Threshold, estimator: Estimator
) -> int:
    """The lowest cell from which the threshold no longer moves this estimator."""
    rows = cells.pooled(sliding_groups(cells, 60))
    cut = threshold.value / edges[:-1]
    with np.errstate(invalid="ignore"):
        centre, width = _uncut_gaussian(rows, cut)
        depth = ratio(centre - cut, width)
        if estimator.name in ("mode", "peak"):
            unbiased = depth > max(estimator.core_window, 1.5) + 0.3
        else:
            lost = np.maximum(ndtr(-depth), _lost_by_trend(rows, cut, width))
            bias = lost * width * (1.25 if estimator.name == "median" else depth + 0.7)
            error = ratio(width, np.sqrt(rows.effective_jets) * centre)
            unbiased = (depth > 0) & (bias < centre * np.clip(error, *BIAS_LIMITS))
    return int(np.argmax(unbiased)) if unbiased.any() else len(cells)
