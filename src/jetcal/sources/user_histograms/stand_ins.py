"""Jets that stand in for the contents of a histogram, so that a study can treat it like any sample.

Each truth bin gets as many jets as it has effective entries, of equal weight, which gives the
histogram's own errors. They all have the bin's mean truth value. Along the other axis they are
spread through each bin with the slope that its neighbours show.
"""

from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.response.distributions import ratio

# Errors are those of this many jets at most, which take some ten seconds.
MOST_JETS = 200_000_000

# A neighbour with fewer jets shows no slope of the spectrum worth having.
_JETS_FOR_A_SLOPE, _STEEPEST = 25, 15.0
_POINTS_IN_A_BIN = (np.arange(64) + 0.5) / 64


def truth_in_bins(edges: Floats, weights: Floats, jets: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean, the median and the spread of truth in each bin, for a local power law."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(np.sqrt(edges[1:] * edges[:-1]))
        density = np.log(
            np.where(jets >= _JETS_FOR_A_SLOPE, weights, np.nan) / np.diff(np.log(edges))
        )
        steps = np.pad(np.diff(density) / np.diff(logs), 1, constant_values=np.nan)
    sides = np.column_stack([steps[:-1], steps[1:]])
    known = np.isfinite(sides)
    # The density was per unit of ln x, so a power of -1 remains where nothing is known.
    power = np.nan_to_num(ratio(np.where(known, sides, 0).sum(axis=1), 1.0 * known.sum(axis=1))) - 1
    x = edges[:-1, None] + np.diff(edges)[:, None] * _POINTS_IN_A_BIN
    shares = (x / x[:, -1:]) ** (np.clip(power, -_STEEPEST, _STEEPEST) * (edges[:-1] > 0))[:, None]
    shares /= shares.sum(axis=1, keepdims=True)
    mean = (shares * x).sum(axis=1)
    below = shares.cumsum(axis=1) - shares / 2
    median = np.array([np.interp(0.5, *row) for row in zip(below, x, strict=True)])
    return mean, median, np.sqrt((shares * (x - mean[:, None]) ** 2).sum(axis=1))


@dataclass(frozen=True)
class StandIns:
    """Flat arrays over the filled bins. The jets of bin k are numbered up to `ends[k]`."""

    ends: Ints
    low: Floats
    width: Floats
    tilt: Floats
    truth: Floats
    weight: Floats
    eta: Floats

    @classmethod
    def of(
        cls, values: Floats, jets: Floats, edges: Floats, truth: Floats, eta: Floats
    ) -> "StandIns":
        """`values` run over eta, truth and the bins between `edges`; `jets` over the first two."""
        totals = values.sum(axis=2)
        counts = np.rint(jets * min(MOST_JETS / jets.sum(), 1))
        # Rounding the running total keeps the quantiles, and absorbs bins of negative weight.
        shares = np.clip(np.nan_to_num(ratio(values.cumsum(axis=2), totals[..., None])), 0, 1)
        running = np.rint(np.maximum.accumulate(shares, axis=2) * counts[..., None])
        in_bins = np.diff(running, axis=2, prepend=0).astype(np.int64)
        widths = np.diff(edges)
        slopes = np.gradient(in_bins / widths, edges[:-1] + widths / 2, axis=2)
        tilt = np.clip(np.nan_to_num(ratio(slopes * widths**2 / 2, 1.0 * in_bins)), -1, 1)
        region, row, column = filled = np.nonzero(in_bins)
        weight = totals[region, row] / counts[region, row]
        places = (edges[column], widths[column], tilt[filled])
        return cls(in_bins[filled].cumsum(), *places, truth[region, row], weight, eta[region])

    def __len__(self) -> int:
        return int(self.ends[-1]) if len(self.ends) else 0

    def draw(self, start: int, stop: int) -> tuple[Ints, Floats]:
        """The bin and the value of these jets. The same numbers always give the same jets."""
        number = np.arange(start, stop)
        own = np.searchsorted(self.ends, number, "right")
        first = np.where(own > 0, self.ends[own - 1], 0)
        share = (number - first + np.random.default_rng(start).random(len(own))) / (
            self.ends[own] - first
        )
        tilt = self.tilt[own]
        within = 2 * share / (1 - tilt + np.sqrt((1 - tilt) ** 2 + 4 * tilt * share))
        return own, self.low[own] + self.width[own] * within
