"""The median and the mode of cells that a low threshold cuts into."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from jetcal.base.arrays import Floats
from jetcal.kernels import fill
from jetcal.response.binning import Span
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimates, Estimator
from jetcal.response.grouping import group_cells
from jetcal.response.thresholds.tails import MEDIAN_SHIFT_PER_LOSS
from jetcal.response.thresholds.threshold import Threshold

# The share of truth jets that may be lost for other reasons, beyond two errors. Counting them as
# low moves the median by a fortieth of the width.
_UNEXPLAINED_LOSS = 0.02
# The check needs a Gaussian from the upper side of a row: enough jets, and not too few passing.
_CHECK_JETS = 100
_MOST_LOSS = 0.4
# Other losses show most clearly in these cells just above the threshold's reach.
_CELLS_BEYOND = 2
# How far above the median the threshold may lie on average, as a fraction of it.
_MISPLACEMENT_LIMIT = 0.003
# A peak near the cut is located to about 6σ/√N. It must lie four times that above the cut, or among
# the rows of many regions it is the upward fluctuations that are recovered.
_PEAK_SEEN = 24
_UNCUTTING_STEPS = 12


def _uncut_gaussian(rows: Distributions, cut: Floats) -> tuple[Floats, Floats]:
    """Centre and width of the Gaussian that has each row's median and upper quantile once cut.

    If a share L is lost, the quantile at level p is centre + width × Φ⁻¹(L + p (1 - L)). Two levels
    give the centre and the width, these give L again, and so on.
    """
    levels = np.array([0.5, ndtr(1)])
    median, upper = rows.quantiles(levels).T
    centre = median
    width = upper - median
    for _ in range(_UNCUTTING_STEPS):
        lost = np.minimum(ndtr(ratio(cut - centre, width)), 0.9)[:, None]
        low, high = ndtri(lost + levels * (1 - lost)).T
        width = (upper - median) / (high - low)
        centre = median - low * width
    return centre, width


@dataclass(frozen=True)
class OtherLoss:
    """The share of jets lost beyond what the threshold explains, as the mean of `rows` rows."""

    share: float = 0.0
    error: float = 0.0
    rows: int = 0

    @classmethod
    def pooled(cls, losses: Iterable["OtherLoss"]) -> "OtherLoss":
        """That of many regions, weighted by rows: an error is small just when the loss is."""
        if not (checked := [(each.share, each.error, each.rows) for each in losses if each.rows]):
            return cls()
        shares, errors, rows = np.array(checked).T
        share = rows @ shares / rows.sum()
        error = np.linalg.norm(rows * errors) / rows.sum()
        return cls(float(share), float(error), int(rows.sum()))

    @property
    def at_most(self) -> float:
        return self.share + 2 * self.error

    @property
    def is_too_large(self) -> bool:
        return self.share - 2 * self.error > _UNEXPLAINED_LOSS


def _plateau(cells: Distributions) -> float:
    """The efficiency at high x: that of the cells above some x, where it is surely highest."""
    tails = replace(cells, sums=np.cumsum(cells.sums[::-1], axis=0))
    assured = tails.efficiency - 2 * tails.efficiency_error - 2 / (tails.effective_jets + 1)
    best = tails.efficiency[np.argmax(np.nan_to_num(assured))]
    return float(np.clip(np.nan_to_num(best, nan=1), 1e-9, 1))


def other_loss(cells: Distributions, estimator: Estimator, threshold: Threshold) -> OtherLoss:
    """What the cells in and just above the threshold's reach lose beyond what it explains."""
    stop = min(threshold.biased_cells(estimator) + _CELLS_BEYOND, len(cells))
    rows = cells.pooled(group_cells(cells, (0, stop), _CHECK_JETS, _CHECK_JETS))
    plateau = _plateau(cells)
    lost = 1 - rows.efficiency / plateau
    error = rows.efficiency_error / plateau
    with np.errstate(invalid="ignore", divide="ignore"):
        cut = threshold.value / rows.mean_truth
        centre, width = _uncut_gaussian(rows, cut)
        expected = ndtr(ratio(cut - centre, width))
        variance = error**2 + ratio(2 * expected + 1 / rows.effective_jets, rows.effective_jets)
    checked = (lost < _MOST_LOSS) & (variance > 0)
    if not checked.any():
        return OtherLoss()
    # Rows count alike, or those with next to no loss, and so no error, would decide alone.
    excess = (lost - expected)[checked].mean()
    noise = np.sqrt(variance[checked].sum())
    return OtherLoss(float(excess), float(noise / checked.sum()), int(checked.sum()))


@dataclass(frozen=True)
class Recovery:
    """Measures runs of `cells` in spite of `threshold`.

    `own_loss` is their `other_loss`, and `common_loss` that of all regions together, which a sparse
    one cannot see.
    """

    cells: Distributions
    truth_edges: Floats
    estimator: Estimator
    threshold: Threshold
    own_loss: OtherLoss
    common_loss: OtherLoss

    @cached_property
    def obstacle(self) -> str:
        """Why biased bins cannot be recovered; empty if they can."""
        name = self.estimator.name
        recovery = self.estimator.recovery
        if recovery is None:
            return "only the median and the mode can be"
        if recovery == "count" and not self.cells.sums[:, fill.LOST_W2].any():
            return f"the {name} needs the truth jets that were lost"
        if recovery == "fit" and not self.threshold.is_sharp:
            return f"the {name} needs a sharp threshold"
        if not (own := self.own_loss).rows:
            return "there are too few jets to check what the threshold takes"
        # A loss that all regions show together is this one's too, unless its jets rule that out.
        if own.is_too_large or (self.common_loss.is_too_large and own.at_most > _UNEXPLAINED_LOSS):
            return "more truth jets are lost than the threshold explains"
        return ""

    def measure(self, rows: Distributions, spans: Sequence[Span], clear: float) -> Estimates:
        """Rows in whose values the threshold ends at `clear`. NaN where too much is cut."""
        low, high = self.truth_edges[np.array(spans)].T
        floors = clear / low
        if self.estimator.recovery == "fit":
            return self._fitted_above(rows, floors)
        fits = self.estimator(self._with_lost_jets(rows), floors)
        # Where the threshold lies above the median, some lost jets belong above it too.
        truth = np.geomspace(low, high, 33)
        misplacement = np.maximum(clear / truth / fits.centre - 1, 0).mean(axis=0)
        # Other losses that the check could not rule out move all rows alike, so each row's share
        # of the doubt is scaled up to survive their averaging. It is their upper limit that counts,
        # since a region passes the check just when they happen to look small.
        own = self.own_loss
        doubt = MEDIAN_SHIFT_PER_LOSS * fits.width * max(own.at_most, 2 * own.error)
        return replace(
            fits,
            centre=np.where(misplacement < _MISPLACEMENT_LIMIT, fits.centre, np.nan),
            centre_error=np.hypot(fits.centre_error, doubt * np.sqrt(own.rows)),
        )

    def _fitted_above(self, rows: Distributions, floors: Floats) -> Estimates:
        """A fit to half a core can settle on a chance cluster, and then claims a small error.

        The quantiles are steadier. They say whether the peak is seen, and their distance from the
        fit is part of its error.
        """
        fits = self.estimator(rows, floors)
        with np.errstate(invalid="ignore", divide="ignore"):
            centre, width = _uncut_gaussian(rows, floors)
            seen = (centre - floors) * np.sqrt(rows.effective_jets) > _PEAK_SEEN * width
        return replace(
            fits,
            centre=np.where(seen, fits.centre, np.nan),
            centre_error=np.hypot(fits.centre_error, fits.centre - centre),
        )

    def _with_lost_jets(self, rows: Distributions) -> Distributions:
        """Count unmatched truth jets as lying below the threshold, less those lost anyway."""
        offered = rows.weight + rows.sums[:, fill.LOST_W]
        counts = rows.counts.copy()
        variances = rows.variances.copy()
        counts[:, 0] += np.maximum(_plateau(self.cells) * offered - rows.weight, 0)
        variances[:, 0] += rows.sums[:, fill.LOST_W2]
        return replace(rows, counts=counts, variances=variances)
