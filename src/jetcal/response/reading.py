"""One region's cells read by one estimator, with due regard to a reco threshold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats
from jetcal.kernels import fill
from jetcal.response import status
from jetcal.response.binning import Binning, Span
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators import Estimates, Estimator
from jetcal.response.grouping import group_cells
from jetcal.response.threshold import Threshold
from jetcal.response.threshold_bias import explains_the_losses, first_unbiased_cell, plateau

_MISPLACEMENT_LIMIT = 0.003


@dataclass(frozen=True)
class Reading:
    """Measures runs of `cells`. With `recover`, the median and mode see past the threshold."""

    cells: Distributions
    binning: Binning
    estimator: Estimator
    threshold: Threshold | None = None
    recover: bool = False

    @cached_property
    def _edges(self) -> Floats:
        return np.array(self.binning.edges)

    @cached_property
    def first_unbiased(self) -> int:
        """The first cell above those that the threshold biases, and above given bins with any."""
        if self.threshold is None:
            return 0
        first = first_unbiased_cell(self.cells, self._edges, self.threshold, self.estimator)
        if not self.cells.jets[:first].any():
            return 0
        return next(
            (stop for start, stop in self.binning.bins or () if start < first < stop), first
        )

    @cached_property
    def obstacle_to_recovery(self) -> str:
        """Why biased bins cannot be recovered; empty if they can."""
        name, threshold = self.estimator.name, self.threshold
        if threshold is None or name not in ("median", "mode"):
            return "only the median and the mode can be"
        if name == "median" and not self.cells.sums[:, fill.LOST_W2].any():
            return "the median needs the truth jets that were lost"
        if name == "mode" and not threshold.is_sharp:
            return "the mode needs a sharp threshold"
        if not explains_the_losses(self.cells, self._edges, threshold, self.first_unbiased):
            return "more truth jets are lost than the threshold explains"
        return ""

    def groups(self, fewest: float, plenty: float) -> list[Span]:
        """Runs of cells with enough jets, none of which mixes biased cells with sound ones."""
        parts = ((0, self.first_unbiased), (self.first_unbiased, len(self.cells)))
        return [span for part in parts for span in group_cells(self.cells, part, fewest, plenty)]

    def log_truth(self, spans: Sequence[Span]) -> tuple[Floats, Floats]:
        """The mean and the variance of ln x in each run."""
        low, high = self._edges[:-1], self._edges[1:]
        mean_truth = np.clip(np.nan_to_num(self.cells.mean_truth), low, high)
        square = np.nan_to_num(ratio(self.cells.sums[:, fill.WX2], self.cells.weight))
        spread = np.log(np.clip(square / mean_truth**2, 1, 1 + (1 - low / high) ** 2 / 3))
        logs = np.log(mean_truth) - spread / 2
        moments = np.full((2, len(spans)), np.nan)
        for row, (start, stop) in enumerate(spans):
            weights = np.maximum(self.cells.weight[start:stop], 0)
            if weights.any():
                mean = np.average(logs[start:stop], weights=weights)
                squares = (logs[start:stop] - mean) ** 2 + spread[start:stop]
                moments[:, row] = mean, np.average(squares, weights=weights)
        return moments[0], moments[1]

    def measure(
        self,
        spans: Sequence[Span],
        cells: Distributions | None = None,
        calibrate: Callable[[Floats], Floats] = np.asarray,
    ) -> Estimates:
        """Measure each run of the raw cells, or of `cells`: the same jets after `calibrate`."""
        rows = (self.cells if cells is None else cells).pooled(spans)
        cut = np.array([start < self.first_unbiased for start, _ in spans], dtype=bool)
        estimates = self.estimator(rows)
        estimates.status[cut & (estimates.status != status.EMPTY)] = status.THRESHOLD
        if self.recover and self.threshold and not self.obstacle_to_recovery:
            value, clear = calibrate(np.array([self.threshold.value, self.threshold.clear]))
            for row in np.flatnonzero(estimates.status == status.THRESHOLD).tolist():
                recovered = self._recover(rows[row : row + 1], spans[row], Threshold(value, clear))
                if recovered is not None:
                    for name in ("centre", "width", "centre_error", "width_error"):
                        getattr(estimates, name)[row] = getattr(recovered, name)[0]
                    estimates.status[row] = status.RECOVERED
        return estimates

    def _recover(self, row: Distributions, span: Span, threshold: Threshold) -> Estimates | None:
        floor = np.array([threshold.clear / self._edges[span[0]]])
        if self.estimator.name == "mode":
            fit = self.estimator(row, floor)
            return fit if fit.centre[0] > floor[0] else None
        if not row.sums[0, fill.LOST_W] > 0:
            return None
        fit = self.estimator(self._with_lost_jets(row), floor)
        # Where the threshold lies above the median, some lost jets belong above it too.
        truth = np.geomspace(self._edges[span[0]], self._edges[span[1]], 33)
        misplacement = np.maximum(threshold.clear / truth / fit.centre[0] - 1, 0).mean()
        return fit if misplacement < _MISPLACEMENT_LIMIT else None

    def _with_lost_jets(self, row: Distributions) -> Distributions:
        """Count unmatched truth jets as lying below the threshold, less those lost anyway."""
        lost, lost_squares = row.sums[0, [fill.LOST_W, fill.LOST_W2]]
        below = max(plateau(self.cells) * (row.weight[0] + lost) - row.weight[0], 0)
        counts, variances = row.counts.copy(), row.variances.copy()
        counts[0, 0] += below
        variances[0, 0] += lost_squares
        return replace(row, counts=counts, variances=variances)
