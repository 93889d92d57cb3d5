"""The test of whether low reco values are missing.

A cut that removes them changes the lowest truth bins: the median rises, the distribution narrows,
its low side shortens, and jets go missing. `selection_model` gives these changes m for each
candidate cut. Let d be what was measured in each bin: the median, the logarithms of the gaps
between five quantiles, and that of the number of jets. Without a cut, d would change smoothly with
ln x. That is written as a Gaussian process (Rasmussen and Williams, Gaussian Processes for Machine
Learning, chapter 2), so

    ln L = -(d - m)ᵀ (K + V)⁻¹ (d - m) / 2 + constant,

where K is how much a real detector varies and V is the statistical noise. With no cut, m = 0.

The priors below say how much real detectors vary. `scripts/validate` measures the misses and
false alarms that follow, and `test_no_threshold_is_seen_where_there_is_none` tries odder detectors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy
from scipy.linalg import cholesky, solve_triangular
from scipy.special import ndtr

from jetcal.base.arrays import Bools, Floats
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions
from jetcal.response.grouping import group_cells
from jetcal.response.multimodality import multimodal
from jetcal.response.odd_values import OddValues
from jetcal.response.thresholds.selection_model import SCORES, TurnOns


@dataclass(frozen=True)
class _Variation:
    """A quantity has an unknown level of size `level`, and wanders by `size` over `e_folds`."""

    level: float
    size: float
    e_folds: float

    def covariance(self, log_x: Floats) -> Floats:
        distance = np.sqrt(5) * np.abs(log_x[:, None] - log_x) / self.e_folds
        matern = (1 + distance + distance**2 / 3) * np.exp(-distance)
        return np.asarray(self.level**2 + self.size**2 * matern)


# df/dx over its rough value. The paper's strongly bent response drifts by 0.25 an e-fold.
_RESPONSE_SLOPE = _Variation(1.0, 0.15, 1.5)
# d ln σ / d ln x, which lies between 0 for noise and 1 for a constant term.
_USUAL_WIDTH_SLOPE = 0.4
_WIDTH_SLOPE = _Variation(0.3, 0.25, 2.0)
# The growth of the log gaps per unit of normal score, which is s for a log-normal of width s.
_SKEW = _Variation(0.25, 0.15, 2.0)
# The log of the outer gaps over the inner ones: -0.9 for a uniform response, 0.3 for Student's t5.
_TAILS = _Variation(0.5, 0.15, 2.0)
# d ln N / d ln x of the truth spectrum: a power law, or one with a generator's own turn-on.
_SPECTRUM_SLOPES = (_Variation(4.0, 0.5, 2.0), _Variation(4.0, 3.0, 0.6))
# The same for the matching efficiency: level, slowly rising, or with a turn-on of its own.
_EFFICIENCY_SLOPES = (_Variation(0, 0.03, 2.0), _Variation(0, 0.3, 1.0), _Variation(0, 1.5, 0.6))
# No model holds to better than this share of a width, or of a number of jets, in every cell.
_SHAPE_FLOOR = 0.015
_COUNT_FLOOR = 0.03
# A level that is left free, in units of what it is a level of.
_FREE = 10.0
# Pairs that were cut away by hand leave no unmatched truth jet behind.
_CHANCE_OF_UNCOUNTED_LOSS = 0.1
# A cut can leave any share of the lowest jets, however small. Matching often leaves this much; that
# it leaves less is taken to be rarer in proportion.
_USUAL_SHARE_MATCHED = 0.5

# A row needs some jets beyond its outer quantiles, at 2.3% and 97.7%.
_FEWEST_JETS_IN_ROW = 50
_PLENTY_IN_ROW = 100
_FEWEST_ROWS = 4
# A turn-on spans a factor of about three in x; this leaves as much again to compare it with.
_TRUTH_RANGE = 15


@dataclass(frozen=True)
class LowCells:
    """The lowest truth cells of a sample, pooled into rows: what the test reads.

    `quantiles` are reco values, at `SCORES`. `lost` counts unmatched truth jets. If the
    response is `multimodal`, as when unlike regions are pooled, quantiles jump between its maxima.
    """

    x: Floats
    quantiles: Floats
    jets: Floats
    lost: Floats
    e_folds: Floats
    multimodal: bool

    @classmethod
    def of(
        cls, cells: Distributions, truth_edges: Floats, stop: int, rounding: float
    ) -> "LowCells | None":
        """From the unweighted cells below `stop`; None if they are too few to show anything."""
        spans = group_cells(cells, (0, stop), _FEWEST_JETS_IN_ROW, _PLENTY_IN_ROW)
        rows = cells.pooled(spans)
        x = rows.mean_truth
        quantiles = np.clip(rows.quantiles(ndtr(SCORES)), cells.edges[0], cells.edges[-1])
        # A row that is no wider than the step of rounding has no shape to read.
        has_shape = (quantiles[:, 3] - quantiles[:, 1]) * x > 2 * rounding
        kept = has_shape & (rows.jets >= _FEWEST_JETS_IN_ROW)
        kept &= x < _TRUTH_RANGE * x[kept].min(initial=np.inf)
        if kept.sum() < _FEWEST_ROWS:
            return None
        e_folds = np.diff(np.log(truth_edges[np.array(spans)]))[:, 0]
        # Maxima show best at high x, where no cut can make them, and in many jets together.
        tails = [(start, stop) for start, _ in spans[len(spans) // 2 :]]
        is_multimodal = bool(multimodal(cells.pooled(tails)).any())
        lost = rows.sums[:, fill.LOST_JETS]
        return cls(x, quantiles * x[:, None], rows.jets, lost, e_folds, is_multimodal).only(kept)

    def only(self, kept: Bools) -> "LowCells | None":
        """Some of the rows; None if they are too few, or if reco does not rise in them."""
        if kept.sum() < _FEWEST_ROWS:
            return None
        columns = ("x", "quantiles", "jets", "lost", "e_folds")
        rest = replace(self, **{name: getattr(self, name)[kept] for name in columns})
        return rest if rest.slope[0] > 0 else None

    @property
    def median(self) -> Floats:
        return self.quantiles[:, 2]

    @property
    def width(self) -> Floats:
        return (self.quantiles[:, 3] - self.quantiles[:, 1]) / 2

    def _mean_slope(self, rows: slice) -> float:
        return float(np.polyfit(self.x[rows], self.median[rows], 1, w=1 / self.x[rows])[0])

    @cached_property
    def slope(self) -> Floats:
        """Roughly df/dx without a cut: that of the upper rows, or steeper below if the jets are.

        A cut can only flatten the response, so a steeper one is the detector's own.
        """
        lower = slice(None, len(self.x) // 2)
        upper = slice(len(self.x) // 2, None)
        log_x = np.log(self.x)
        usual = self._mean_slope(upper)
        steepening = max(self._mean_slope(lower) / usual, 1) if usual > 0 else 1
        distance = (log_x[upper].mean() - log_x) / (log_x[upper].mean() - log_x[lower].mean())
        return np.asarray(usual * steepening**distance)

    @property
    def log_chance_without_cut(self) -> float:
        """ln of how much rarer so low an efficiency is without a cut than with one."""
        efficiency = self.jets / (self.jets + self.lost)
        return min(float(np.log(efficiency[0] / efficiency.max() / _USUAL_SHARE_MATCHED)), 0)

    def candidates(self) -> TurnOns:
        return TurnOns.covering(self.x, self.width / self.slope)


def _integrated(covariance: Floats, along: Floats) -> Floats:
    """The covariance of a quantity whose slope has `covariance`, and which starts at zero."""
    integral = scipy.integrate.cumulative_trapezoid(np.eye(len(along)), along, axis=0, initial=0)
    return np.asarray(integral @ covariance @ integral.T)


def _deviances(residuals: Floats, covariance: Floats) -> tuple[Floats, float]:
    """χ² for each row of `residuals`, and the log determinant that completes -2 ln L."""
    factor = cholesky(covariance, lower=True)
    whitened = solve_triangular(factor, residuals.T, lower=True, check_finite=False)
    return np.einsum("ij,ij->j", whitened, whitened), 2 * float(np.log(np.diag(factor)).sum())


def _quantile_noise() -> Floats:
    """The covariance of the median in σ and of the log gaps, for one jet of a Gaussian.

    Quantiles at the levels p ≤ q have the covariance p (1 - q), over the product of their
    densities.
    """
    levels = ndtr(SCORES)
    density = np.exp(-(SCORES**2) / 2) / np.sqrt(2 * np.pi)
    of_quantiles = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    to_marks = np.vstack([SCORES == 0, np.diff(np.eye(len(SCORES)), axis=0)]) / density
    return np.asarray(to_marks @ of_quantiles @ to_marks.T)


def _shape_covariance(low: LowCells, log_width_prior: Floats, extra_noise: Floats) -> Floats:
    """Of the medians of all rows, followed by each log gap of all rows."""
    rows = len(low.x)
    log_x = np.log(low.x)
    middles = (SCORES[1:] + SCORES[:-1]) / 2
    covariance = np.kron(_quantile_noise(), np.diag(1 / low.jets))
    covariance += np.diag(_SHAPE_FLOOR**2 + extra_noise.T.ravel())
    units = np.concatenate([low.width, np.ones(len(middles) * rows)])
    covariance *= np.outer(units, units)
    slopes = np.outer(low.slope, low.slope) * _RESPONSE_SLOPE.covariance(log_x)
    covariance[:rows, :rows] += _integrated(slopes, low.x)
    covariance[:rows, :rows] += _FREE**2 * (low.median[0] ** 2 + (low.slope[0] * low.x[0]) ** 2)
    covariance[rows:, rows:] += (
        np.kron(np.ones((len(middles), len(middles))), log_width_prior)
        + np.kron(np.outer(middles, middles), _SKEW.covariance(log_x))
        + np.kron(np.diag(np.abs(middles) > 1), _TAILS.covariance(log_x))
    )
    return np.asarray(covariance, dtype=np.float64)


def _shape_evidence(low: LowCells, marks: Floats, odd: OddValues) -> Floats:
    """ln L of each candidate less that of no cut, from the medians and the gaps."""
    log_x = np.log(low.x)
    gaps = np.diff(low.quantiles)
    # Rounding makes quantiles jump, and a placeholder makes those that it reaches meaningless.
    gaps = np.maximum(gaps, np.maximum(odd.rounding / 2, _SHAPE_FLOOR * low.width[:, None]))
    extra_noise = (odd.rounding / np.column_stack([low.width, gaps])) ** 2 / 6
    # Where an outer quantile rests on a jet or two, one outlier can double its gap.
    extra_noise[:, [1, -1]] += (np.log(2) / (low.jets[:, None] * ndtr(SCORES[0]))) ** 2
    if odd.not_positive:
        extra_noise[:, 1:][low.quantiles[:, :-1] < _SHAPE_FLOOR * low.median[:, None]] = _FREE**4

    log_width_prior = _integrated(_WIDTH_SLOPE.covariance(log_x), log_x) + _FREE**2
    usual_log_width = np.log(low.width[0]) + _USUAL_WIDTH_SLOPE * (log_x - log_x[0])
    # The median's shift is in units of the uncut width, which is smoothed to keep its noise out.
    noise = np.diag(1 / low.jets + _SHAPE_FLOOR**2)
    smoother = np.linalg.solve(log_width_prior + noise, log_width_prior)
    narrowing = (marks[..., 2] + marks[..., 3]) / 2
    uncut = usual_log_width + (np.log(low.width) - narrowing - usual_log_width) @ smoother

    usual_median = scipy.integrate.cumulative_trapezoid(low.slope, low.x, initial=0)
    measured = np.vstack([low.median - usual_median, np.log(gaps).T - usual_log_width])
    residuals = np.repeat(measured[None], len(marks) + 1, axis=0)
    residuals[1:, 0] -= marks[..., 0] * np.exp(uncut)
    residuals[1:, 1:] -= marks[..., 1:].transpose(0, 2, 1)
    covariance = _shape_covariance(low, log_width_prior, extra_noise)
    chi2 = _deviances(residuals.reshape(len(residuals), -1), covariance)[0]
    # If even the best of them fits badly, the errors are too small by that much.
    return np.asarray((chi2[0] - chi2[1:]) / 2 / max(chi2.min() / measured.size, 1))


def _count_evidence(low: LowCells, passing_share: Floats) -> Floats:
    """ln L of each candidate less that of no cut, from the numbers of jets."""
    log_x = np.log(low.x)
    passing = np.vstack([np.zeros(len(log_x)), np.log(passing_share)])

    def evidence(measured: Floats, variance: Floats, slopes: tuple[_Variation, ...]) -> Floats:
        noise = np.diag(variance + _COUNT_FLOOR**2)
        residuals = measured - measured[-1] - passing
        priors = (_integrated(slope.covariance(log_x), log_x) + _FREE**2 for slope in slopes)
        fits = (_deviances(residuals, prior + noise) for prior in priors)
        likelihood = np.logaddexp.reduce([-(chi2 + volume) / 2 for chi2, volume in fits])
        return np.asarray(likelihood[1:] - likelihood[0])

    from_spectrum = evidence(np.log(low.jets / low.e_folds), 1 / low.jets, _SPECTRUM_SLOPES)
    if not low.lost.any():
        return from_spectrum
    efficiency = low.jets / (low.jets + low.lost)
    from_efficiency = evidence(np.log(efficiency), (1 - efficiency) / low.jets, _EFFICIENCY_SLOPES)
    uncounted = np.log(_CHANCE_OF_UNCOUNTED_LOSS) + from_spectrum
    counted = np.log(1 - _CHANCE_OF_UNCOUNTED_LOSS) + from_efficiency
    return np.asarray(np.logaddexp(uncounted, counted))


@dataclass(frozen=True)
class Evidence:
    """For each candidate, ln L less that of no loss: from the numbers of jets, and their shapes.

    A cut leaves both marks. A loss that is unrelated to reco leaves only the first. A floor, which
    moves low reco values up and loses none, leaves only the second.
    """

    of_counts: Floats
    of_shapes: Floats

    @property
    def of_cut(self) -> Floats:
        return self.of_counts + self.of_shapes


def weigh_turn_ons(low: LowCells, candidates: TurnOns, odd: OddValues) -> Evidence:
    depth = candidates.depth(low.x)
    return Evidence(
        of_counts=_count_evidence(low, candidates.efficiency(depth)),
        of_shapes=_shape_evidence(low, candidates.marks(depth), odd),
    )
