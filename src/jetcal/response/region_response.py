"""The response of one region, measured with one estimator and with regard to reco thresholds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels import fill
from jetcal.response import status
from jetcal.response.binning import Binning, Span
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimates, Estimator
from jetcal.response.grouping import group_cells
from jetcal.response.thresholds.recovery import OtherLoss, Recovery, other_loss
from jetcal.response.thresholds.threshold import RegionThresholds

# The trend is good to about this fraction, and counts as the jets whose variance is as good: at
# least this many, and more if outliers make their width uncertain.
_TREND_PRECISION = 0.2
_FEWEST_TREND_JETS = 150
# The trend is a line in ln x from the first number of bins, and a parabola from the second.
_BINS_FOR_LINE = 3
_BINS_FOR_PARABOLA = 7


def steady_errors(estimates: Estimates, rows: Distributions) -> Estimates:
    """`estimates` of `rows`, which are bins in truth, with steadier errors on their centres.

    The error of a few dozen jets is itself uncertain by a third, and by more if the response has
    outliers. Among the thousands of bins of a study, some would claim half the error that they
    have. Each variance is therefore drawn towards the trend of the others, as in the moderated t
    statistic of Smyth (Stat. Appl. Genet. Mol. Biol. 3 (2004) 3).
    """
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


@dataclass(frozen=True)
class RegionResponse:
    """Measures the response in runs of truth `cells`.

    Runs that a threshold biases get a status that says so. With a `recovery`, the median and the
    mode are measured there in a way that allows for the threshold.
    """

    cells: Distributions
    binning: Binning
    estimator: Estimator
    thresholds: RegionThresholds = RegionThresholds()  # noqa: RUF009 (frozen)
    recovery: Recovery | None = None

    @cached_property
    def _edges(self) -> Floats:
        return np.array(self.binning.edges)

    @cached_property
    def sound_cells(self) -> Span:
        """The run of cells that no threshold biases."""
        return self.thresholds.sound_cells(self.estimator, len(self.cells))

    def doubted(self, spans: Sequence[Span]) -> Bools:
        """Which runs a threshold that is only suspected would bias."""
        bias = self.thresholds.feared_bias(self.estimator, len(self.cells))
        return np.array([bias[start:stop].any() for start, stop in spans])

    def groups(self, fewest: float, plenty: float, usual: float = 0) -> list[Span]:
        """Runs of cells with enough jets, none of which mixes biased cells with unbiased ones.

        The arguments are those of `group_cells`.
        """
        first, stop = self.sound_cells
        parts = ((0, first), (first, stop), (stop, len(self.cells)))
        return [s for part in parts for s in group_cells(self.cells, part, fewest, plenty, usual)]

    def log_truth(self, spans: Sequence[Span]) -> tuple[Floats, Floats]:
        """The mean and the variance of ln x in each run."""
        low = self._edges[:-1]
        high = self._edges[1:]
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
        estimates = self.estimator(rows)
        first, last = self.sound_cells
        for row, (start, stop) in enumerate(spans):
            if self.cells.jets[start : min(stop, first)].any():
                estimates.status[row] = status.THRESHOLD
            if self.cells.jets[max(start, last) : stop].any():
                estimates.status[row] = status.SATURATED
        cut = np.flatnonzero(estimates.status == status.THRESHOLD)
        if len(cut) and self.recovery and not self.recovery.obstacle:
            clear = float(calibrate(np.array([self.recovery.threshold.clear]))[0])
            recovered = self.recovery.measure(
                rows[cut], [spans[row] for row in cut.tolist()], clear
            )
            worked = np.isfinite(recovered.centre)
            for name in ("centre", "width", "centre_error", "width_error"):
                getattr(estimates, name)[cut[worked]] = getattr(recovered, name)[worked]
            estimates.status[cut[worked]] = status.RECOVERED
        return steady_errors(estimates, rows)


def responses_in(
    cells_of: Callable[[int], Distributions],
    binning: Binning,
    estimator: Estimator,
    thresholds: Sequence[RegionThresholds],
    recover: bool,
) -> Iterator[RegionResponse]:
    """The response of each region, one at a time, since their cells take megabytes."""
    edges = np.array(binning.edges)
    cuts = [own.strongest("low", estimator) if recover else None for own in thresholds]
    losses = [
        other_loss(cells_of(region), estimator, cut) if cut else OtherLoss()
        for region, cut in enumerate(cuts)
    ]
    common_loss = OtherLoss.pooled(losses)
    for region, (own, cut, loss) in enumerate(zip(thresholds, cuts, losses, strict=True)):
        cells = cells_of(region)
        recovery = Recovery(cells, edges, estimator, cut, loss, common_loss) if cut else None
        yield RegionResponse(cells, binning, estimator, own, recovery)
