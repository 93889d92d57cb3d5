"""Which truth cells a reco threshold biases."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators import Estimator
from jetcal.response.grouping import sliding_groups
from jetcal.response.threshold import Threshold

# A cell counts as biased from its statistical error upwards, kept within these fractions.
_BIAS_LIMITS = (0.0005, 0.0025)
# Not every unmatched jet is lost from the low tail, so the efficiency is given more room.
_LOSS_BIAS_LIMIT = 0.005
_UNEXPLAINED_LOSS = 0.02
_WIDTH_TREND = 0.35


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


def plateau(cells: Distributions) -> float:
    """The efficiency at high x: that of the cells from some x up, where it is surely highest."""
    tails = replace(cells, sums=np.cumsum(cells.sums[::-1], axis=0))
    assured = np.nan_to_num(
        tails.efficiency - 2 * tails.efficiency_error - 2 / (tails.effective_jets + 1)
    )
    return float(np.clip(np.nan_to_num(tails.efficiency[np.argmax(assured)], nan=1), 1e-9, 1))


def lost_beyond_plateau(cells: Distributions, rows: Distributions) -> tuple[Floats, Floats]:
    """The fraction of each row's truth jets that goes unmatched only at low x, and its error."""
    level = plateau(cells)
    return 1 - rows.efficiency / level, rows.efficiency_error / level


def explains_the_losses(
    cells: Distributions, edges: Floats, threshold: Threshold, cut_cells: int
) -> bool:
    """Whether no more truth jets are lost than the tails below the threshold hold."""
    rows = cells.pooled(sliding_groups(cells, 300)[:cut_cells])
    cut = np.sqrt(threshold.value * threshold.clear) / np.fmin(
        rows.mean_truth, edges[1 : cut_cells + 1]
    )
    lost, lost_error = lost_beyond_plateau(cells, rows)
    with np.errstate(invalid="ignore"):
        centre, width = _uncut_gaussian(rows, cut)
        expected = np.fmax(ndtr(ratio(cut - centre, width)), _lost_by_trend(rows, cut, width))
        noise = np.hypot(lost_error, np.sqrt(ratio(2 * expected, rows.effective_jets)))
    return not ((lost < 0.4) & (lost - expected > _UNEXPLAINED_LOSS + 3 * noise)).any()


def first_unbiased_cell(
    cells: Distributions, edges: Floats, threshold: Threshold, estimator: Estimator
) -> int:
    """The lowest cell from which the threshold no longer moves this estimator."""
    rows = cells.pooled(sliding_groups(cells, 60))
    cut = threshold.value / edges[:-1]
    with np.errstate(invalid="ignore"):
        centre, width = _uncut_gaussian(rows, cut)
        # A sparse run reaches far up in x, where the response is narrower than at its start.
        width = width * np.fmax(rows.mean_truth / edges[:-1], 1) ** _WIDTH_TREND
        depth = ratio(centre - cut, width)
        if estimator.name in ("mode", "peak"):
            unbiased = depth > max(estimator.core_window, 1.5) + 0.3
        else:
            lost = np.maximum(ndtr(-depth), _lost_by_trend(rows, cut, width))
            bias = lost * width * (1.25 if estimator.name == "median" else depth + 0.7)
            error = ratio(width, np.sqrt(rows.effective_jets) * centre)
            unbiased = (depth > 0) & (bias < centre * np.clip(error, *_BIAS_LIMITS))
        if threshold.detected:
            # The edge that was found may be only the lowest of several, or badly smeared.
            lost, lost_error = lost_beyond_plateau(cells, rows)
            bias = 1.25 * np.nan_to_num((lost - 2 * lost_error) * width / centre)
            error = ratio(width, np.sqrt(rows.effective_jets) * centre)
            unbiased &= ~(bias > np.maximum(error, _LOSS_BIAS_LIMIT))
    return int(np.argmax(unbiased)) if unbiased.any() else len(cells)
