"""Histograms of the response, one to a row, as the estimators take them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Bools, Floats, Ints
from jetcal.kernels import binned, fill
from jetcal.kernels.axis import response_edges
from jetcal.response.binning import Span

_UNIT_EDGES = response_edges()


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient where the denominator is positive, and NaN elsewhere."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def weight_below(edges: Floats, counts: Floats, points: Floats) -> Floats:
    """For each row of `counts`, the weight below each of that row's ascending `points`."""
    out = np.empty(points.shape)
    binned.cumulative(edges, np.ascontiguousarray(counts), np.array(points, order="C"), out)
    return out


@dataclass(frozen=True)
class Distributions:
    """One distribution of the response per row.

    `counts` and `variances` hold the sums of w and w² in the bins between `edges`, with an
    underflow first and an overflow last. `sums` has the exact sums of `kernels.fill`.
    """

    edges: Floats
    counts: Floats
    variances: Floats
    sums: Floats

    @classmethod
    def on_response_axis(
        cls, counts: Floats, variances: Floats, sums: Floats, scale: float
    ) -> "Distributions":
        """From what the kernels filled, which is the response divided by `scale`."""
        sums = sums.copy()
        sums[:, [fill.WR, fill.W2R]] *= scale
        sums[:, [fill.WR2, fill.W2R2]] *= scale**2
        return cls(_UNIT_EDGES * scale, counts.copy(), variances.copy(), sums)

    def reshaped(self, edges: Floats, counts: Floats, variances: Floats) -> "Distributions":
        """The same jets with new response histograms, from which the exact sums are remade."""
        centres = np.concatenate([edges[:1], (edges[1:] + edges[:-1]) / 2, edges[-1:]])
        squares = centres**2 - np.pad(np.diff(edges), 1) ** 2 / 12  # Sheppard's correction
        sums = self.sums.copy()
        sums[:, fill.WR] = counts @ centres
        sums[:, fill.WR2] = counts @ squares
        sums[:, fill.W2R] = variances @ centres
        sums[:, fill.W2R2] = variances @ squares
        return Distributions(edges, counts, variances, sums)

    def reweighted(self, factors: Floats) -> "Distributions":
        """The same jets with the weights of each row multiplied by its factor."""
        factor = factors[:, None]
        sums = self.sums.copy()
        sums[:, [fill.W, fill.WX, fill.WX2, fill.WR, fill.WR2, fill.LOST_W]] *= factor
        sums[:, [fill.W2, fill.W2R, fill.W2R2, fill.LOST_W2]] *= factor
        sums[:, [fill.W2, fill.W2R, fill.W2R2, fill.LOST_W2]] *= factor  # Its square may overflow.
        variances = self.variances * factor * factor
        return Distributions(self.edges, self.counts * factor, variances, sums)

    def with_rows(self, rows: Bools, other: "Distributions") -> "Distributions":
        """These distributions, with the chosen rows taken from `other`."""
        chosen = rows[:, None]
        return Distributions(
            self.edges,
            np.where(chosen, other.counts, self.counts),
            np.where(chosen, other.variances, self.variances),
            np.where(chosen, other.sums, self.sums),
        )

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, rows: slice | Ints | Bools) -> "Distributions":
        return Distributions(self.edges, self.counts[rows], self.variances[rows], self.sums[rows])

    def pooled(self, spans: Sequence[Span]) -> "Distributions":
        """Add up the rows within each span, which gives one row for each span."""

        def add(values: Floats) -> Floats:
            rows = [values[start:stop].sum(axis=0) for start, stop in spans]
            return np.array(rows).reshape(len(spans), values.shape[1])

        return Distributions(self.edges, add(self.counts), add(self.variances), add(self.sums))

    @property
    def jets(self) -> Floats:
        return self.sums[:, fill.JETS]

    @property
    def weight(self) -> Floats:
        return self.sums[:, fill.W]

    @property
    def effective_jets(self) -> Floats:
        """Kish's effective sample size (Σw)² / Σw², and zero where Σw is not positive."""
        squares = self.sums[:, fill.W2]
        return np.asarray(np.maximum(self.weight, 0) ** 2 / np.where(squares > 0, squares, np.inf))

    @property
    def mean_truth(self) -> Floats:
        return ratio(self.sums[:, fill.WX], self.weight)

    @property
    def efficiency(self) -> Floats:
        """The weighted fraction of truth jets that have a match."""
        return ratio(self.weight, self.weight + self.sums[:, fill.LOST_W])

    @property
    def efficiency_error(self) -> Floats:
        passed = self.efficiency
        sums = self.sums
        variance = sums[:, fill.W2] * (1 - passed) ** 2 + sums[:, fill.LOST_W2] * passed**2
        return ratio(np.sqrt(variance), self.weight + sums[:, fill.LOST_W])

    def quantiles(self, probabilities: Floats) -> Floats:
        """Quantiles of each row, at one list of probabilities or at a list for each row."""
        levels = np.array(
            np.broadcast_to(probabilities, (len(self), probabilities.shape[-1])), order="C"
        )
        out = np.empty(levels.shape)
        binned.quantiles(
            self.edges, self.counts, levels, binned.room_for_quantiles(self.edges), out
        )
        return out

    def weight_below(self, points: Floats) -> Floats:
        return weight_below(self.edges, self.counts, points)

    def variance_below(self, points: Floats) -> Floats:
        return weight_below(self.edges, self.variances, points)

    def rebinned(self, edges: Floats) -> tuple[Floats, Floats]:
        """Counts and variances between each row's own `edges`."""
        variances = np.maximum(np.diff(self.variance_below(edges)), 0)
        return np.diff(self.weight_below(edges)), variances
