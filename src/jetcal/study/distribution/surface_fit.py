"""A `QuantileSurface` fitted to histograms, by penalised maximum likelihood.

Each row of the histograms is cut at the model's own quantiles. The share p_b that class b should
hold is then known beforehand, and a change of the parameters θ moves the cuts. With n_b effective
jets in the classes, and N in all, a step of Fisher scoring is

    δθ = (N Σ p_b s_b s_bᵀ + P)⁻¹ (Σ n_b s_b - P θ),  with s_b = ∂ ln p_b / ∂θ,

where P is the precision of a prior that is centred on a Gaussian. Classes that a threshold
reaches are left out, and the shares of the others are scaled up to 1.

The prior has one size for each kind of coefficient, which the jets choose by the update of Fellner
and Schall (Wood and Fasiolo, Biometrics 73 (2017) 1071).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr

from jetcal.base.arrays import Bools, Floats
from jetcal.calibration.distribution.quantile_surface import (
    ERROR_PLACES,
    ERROR_SCORES,
    FIRST_SHAPE,
    LOG_WIDTH,
    MEDIAN,
    SCORE_REACH,
    Goodness,
    QuantileSurface,
    log_density_of,
    quantiles_of,
    shape_modes,
    slopes_of,
    smooth_modes,
    widths_of,
)
from jetcal.kernels import fill
from jetcal.response.distributions import Distributions, ratio
from jetcal.response.estimators.estimator import Estimator
from jetcal.response.estimators.median import Median
from jetcal.response.estimators.quantile_grid import QUANTILE_SCORES
from jetcal.response.grouping import group_cells

# The shortest waves are a quarter of the range long along the variable, and one unit of t.
_SHAPES = 17
_MODES = 11
_ROWS = FIRST_SHAPE + _SHAPES

# Q is integrated in steps of an eighth in t, and the classes are a quarter wide.
_GRID = np.linspace(-SCORE_REACH, SCORE_REACH, 65)
_CUTS = _GRID[::2]
_SHARES = np.diff(ndtr(_CUTS), prepend=0, append=1)
_DENSITY = np.exp(-(_CUTS**2) / 2) / np.sqrt(2 * np.pi)
_SHAPES_AT_CUTS = shape_modes(_CUTS, _SHAPES)
_MIDWAY = (_GRID[1:] + _GRID[:-1]) / 2
_SHAPES_MIDWAY = shape_modes(_MIDWAY, _SHAPES)
# The weight of each step of the grid in the integral from zero to each cut.
_INTEGRATION = ((_MIDWAY[:, None] < _CUTS) * 1.0 - (_MIDWAY[:, None] < 0)) * (_GRID[1] - _GRID[0])
_INTEGRATED_SHAPES = (_SHAPES_MIDWAY[..., None] * _INTEGRATION[:, None]).reshape(len(_MIDWAY), -1)
# Turns what lies below each cut into what lies in each class.
_DIFFERENCES = -np.diff(np.eye(len(_SHARES)), axis=0)

# The typical coefficient of m, of ln w and of the shape: constant, linear and bending along the
# variable. The shape of real jets has coefficients of about 1, and changes by as much with pT.
_TYPICAL = np.array([[0.3, 0.3, 0.1], [1.0, 1.0, 0.3], [1.0, 1.0, 0.3]])
# A product of a wave in t and one in the variable is left out if it is lower than this.
_LEAST_HEIGHT = 1 / 400

_MOST_STEPS = 60
# The fit has settled when a step is this share of an error in each direction, or changes the widths
# by less than the second number.
_SETTLED = 0.2
_NEGLIGIBLE = 1e-4
# The goodness is measured in runs of rows with this many effective jets, in classes that are half a
# unit of t wide and expect at least the second number.
_RUN_JETS = 300
_CLASS_JETS = 5
# A test for any dependence has few runs, which makes it keen, and errs this often.
_RUNS_IN_TEST = 20
_CHANCE = 0.01
# The size of a misfit is judged out to the cuts just past the 1% and the 99% quantile.
_JUDGED_SCORE = 2.5


def _fitted_coefficients() -> tuple[Bools, Floats]:
    """Which coefficients are fitted, and for each of those its place in the flat `_TYPICAL`."""
    rows, modes = np.indices((_ROWS, _MODES))
    order_in_t = np.maximum(rows - FIRST_SHAPE, 1)
    order_along = np.maximum(modes - 1, 1)
    kinds = 3 * np.minimum(rows, FIRST_SHAPE) + np.minimum(modes, 2)
    heights = _TYPICAL.ravel()[kinds] / (order_in_t * order_along) ** 2
    is_fitted = heights >= _LEAST_HEIGHT
    return is_fitted, kinds[is_fitted]


_IS_FITTED, _KIND = _fitted_coefficients()
_ROW_OF, _MODE_OF = np.nonzero(_IS_FITTED)
# Where each two of them lie in a table by row, row, mode and mode.
_FITTED_PAIRS = np.ravel_multi_index(
    (_ROW_OF[:, None], _ROW_OF, _MODE_OF[:, None], _MODE_OF), (_ROWS, _ROWS, _MODES, _MODES)
)


@dataclass(frozen=True)
class Slices:
    """Histograms along a variable, with one value of everything else for each of `rows`.

    Attributes
    ----------
    centre
        The value from which Q is counted.
    blur
        The rms by which that centre changes among the jets of a row.
    floor, ceiling
        Beyond these values, a threshold may have removed or moved jets.
    """

    rows: Distributions
    place: Floats
    centre: Floats
    blur: Floats
    floor: Floats
    ceiling: Floats

    def in_effective_jets(self) -> "Slices":
        """With weights that add up to each row's effective jets, and so count as jets do."""
        factors = np.nan_to_num(ratio(self.rows.effective_jets, self.rows.weight))
        return replace(self, rows=self.rows.reweighted(factors))


@dataclass(frozen=True)
class _Classes:
    """The rows cut at the quantiles of a model. All arrays run over the rows first.

    `share` is what each class should hold, of the jets of all classes that no threshold reaches.
    """

    slices: Slices
    parameters: Floats

    @cached_property
    def _slope_midway(self) -> Floats:
        return slopes_of(self.parameters, _MIDWAY)

    @cached_property
    def _in_widths(self) -> Floats:
        return np.asarray(self.parameters[:, [MEDIAN]] + self._slope_midway @ _INTEGRATION)

    @cached_property
    def _cuts(self) -> Floats:
        width = np.hypot(widths_of(self.parameters)[:, 0], self.slices.blur)
        return np.asarray(self.slices.centre[:, None] + width[:, None] * self._in_widths)

    @cached_property
    def _is_clear(self) -> Bools:
        floor = self.slices.floor[:, None]
        ceiling = self.slices.ceiling[:, None]
        is_above = np.hstack([np.isneginf(floor), self._cuts >= floor])
        is_below = np.hstack([self._cuts <= ceiling, np.isposinf(ceiling)])
        return is_above & is_below

    @cached_property
    def share(self) -> Floats:
        shares = self._is_clear * _SHARES
        return np.asarray(shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300))

    @cached_property
    def width_per_share(self) -> Floats:
        """Q' / (w φ) at each cut: by how many widths it moves for a share of the jets."""
        return np.asarray(slopes_of(self.parameters, _CUTS) / _DENSITY)

    def _in_classes(self, below: Floats, total: Floats) -> Floats:
        sums = below @ _DIFFERENCES
        sums[:, -1] += total
        return np.asarray(sums * self._is_clear)

    def weight(self) -> Floats:
        """A negative weight is set off against its neighbours.

        Left alone in a class, it would reward the model for making that class impossible.
        """
        rows = self.slices.rows
        below = rows.weight_below(self._cuts)
        highest_so_far = np.maximum.accumulate(below, axis=1)
        lowest_to_come = np.minimum.accumulate(below[:, ::-1], axis=1)[:, ::-1]
        rising = np.clip((highest_so_far + lowest_to_come) / 2, 0, rows.weight[:, None])
        return self._in_classes(rising, rows.weight)

    def squares(self) -> Floats:
        rows = self.slices.rows
        return self._in_classes(rows.variance_below(self._cuts), rows.sums[:, fill.W2])

    def scores(self) -> Floats:
        """The derivative of the logarithm of `share`, by parameter and then by class."""
        rows = len(self.parameters)
        moves = np.empty((rows, _ROWS, len(_CUTS)))
        moves[:, MEDIAN] = 1
        moves[:, LOG_WIDTH] = self._in_widths
        moves[:, FIRST_SHAPE:] = (self._slope_midway @ _INTEGRATED_SHAPES).reshape(
            rows, _SHAPES, len(_CUTS)
        )
        # If the model's quantile moves up, it expects less below the cut.
        moves /= -self.width_per_share[:, None]
        scores = moves @ (_DIFFERENCES / _SHARES)
        scores -= scores @ self.share[..., None]
        return np.asarray(scores)


class _Fit:
    """`deviation` holds the fitted coefficients, less those of the Gaussian that it starts from."""

    def __init__(self, slices: Slices, start: QuantileSurface) -> None:
        self._slices = slices
        self._start = np.zeros((_ROWS, _MODES))
        given = np.array(start.coefficients)
        self._start[: len(given), : given.shape[1]] = given
        self.modes = smooth_modes(np.interp(slices.place, start.ends, [0, 1]), _MODES)
        self._products = (self.modes[:, :, None] * self.modes[:, None]).reshape(-1, _MODES**2)
        self.deviation = np.zeros(len(_KIND))
        self._prior_variance = _TYPICAL.ravel() ** 2
        self._solve()

    def _as_table(self, values: Floats) -> Floats:
        table = np.zeros((_ROWS, _MODES))
        table[_IS_FITTED] = values
        return table

    @property
    def coefficients(self) -> Floats:
        return self._start + self._as_table(self.deviation)

    def _newton_step(self) -> Floats:
        """Also sets the covariance, and each coefficient's share of a degree of freedom."""
        classes = _Classes(self._slices, self.modes @ self.coefficients.T)
        weight = classes.weight()
        scores = classes.scores()
        gradient = (scores @ weight[..., None])[..., 0].T @ self.modes
        expected = np.maximum(weight.sum(axis=1, keepdims=True), 0) * classes.share
        precision = 1 / self._prior_variance[_KIND]
        self._curvature = self._information(scores, expected) + np.diag(precision)
        self.covariance = np.linalg.inv(self._curvature)
        self.freedom = np.clip(1 - precision * np.diag(self.covariance), 0, 1)
        return np.asarray(self.covariance @ (gradient[_IS_FITTED] - precision * self.deviation))

    def _information(self, scores: Floats, jets: Floats) -> Floats:
        """Σ n s sᵀ over the classes, for the fitted coefficients."""
        by_row = ((scores * jets[:, None]) @ scores.swapaxes(1, 2)).reshape(-1, _ROWS**2)
        return np.asarray((by_row.T @ self._products).take(_FITTED_PAIRS))

    def _solve(self) -> None:
        stride = 1.0
        previous = np.zeros(len(_KIND))
        for _ in range(_MOST_STEPS):
            step = self._newton_step()
            # Jets jump from class to class, so full steps could swing about the solution for ever.
            turns_back = step @ self._curvature @ previous < 0
            stride = stride / 2 if turns_back else min(1.5 * stride, 1)
            change = self._largest_change(step)
            previous = stride * step / max(change, 1)
            self.deviation += previous
            # The typical size counts as one more coefficient of its kind.
            squares = np.bincount(_KIND, self.deviation**2) + _TYPICAL.ravel() ** 2
            self._prior_variance = squares / (np.bincount(_KIND, self.freedom) + 1)
            in_errors = stride**2 * (step @ self._curvature @ step) / max(self.freedom.sum(), 1)
            if in_errors < _SETTLED**2 or stride * change < _NEGLIGIBLE:
                break

    def _largest_change(self, step: Floats) -> float:
        """That of m or of ln Q' in any row. Beyond 1 the linear approximation fails."""
        change = self.modes @ self._as_table(step).T
        of_slope = change[:, [LOG_WIDTH]] + change[:, FIRST_SHAPE:] @ _SHAPES_AT_CUTS.T
        return float(max(np.abs(of_slope).max(initial=0), np.abs(change[:, MEDIAN]).max(initial=0)))

    def local_covariances(self, along: Floats) -> Floats:
        """At each position from 0 to 1, the covariance of m, ln w and the a_k."""
        by_row = np.eye(_ROWS)[:, _ROW_OF]
        design = smooth_modes(along, _MODES)[:, None, _MODE_OF] * by_row
        return np.asarray(design @ self.covariance @ design.swapaxes(1, 2))


def _centre_and_width(parameters: Floats, estimator: Estimator) -> tuple[Floats, Floats]:
    quantiles = quantiles_of(parameters, QUANTILE_SCORES)
    return estimator.exact(quantiles, lambda: log_density_of(parameters, QUANTILE_SCORES))


def _centred(coefficients: Floats, estimator: Estimator) -> Floats:
    """The same shapes, shifted so that the estimator finds their centre at Q = 0."""
    modes = smooth_modes(np.linspace(0, 1, 2 * _MODES), _MODES)
    parameters = modes @ coefficients.T
    parameters[:, [MEDIAN, LOG_WIDTH]] = 0
    centre = _centre_and_width(parameters, estimator)[0]
    shifted = coefficients.copy()
    shifted[MEDIAN] = np.linalg.lstsq(modes, -np.nan_to_num(centre))[0]
    return shifted


def _goodness(slices: Slices, parameters: Floats, freedom: float, run_jets: float) -> Goodness:
    """Pearson's χ², with the larger of the expected and the found Σw² as a class's variance."""
    classes = _Classes(slices, parameters)
    weight = classes.weight()
    squares = classes.squares()
    runs = group_cells(slices.rows, (0, len(slices.rows)), run_jets, run_jets)
    if not runs:
        return Goodness()

    def pooled(values: Floats) -> Floats:
        return np.add.reduceat(values, [start for start, _ in runs], axis=0)

    def in_wide_classes(values: Floats) -> Floats:
        return np.add.reduceat(values, [0, *range(1, len(_SHARES), 2)], axis=1)

    expected = pooled(classes.share * weight.sum(axis=1, keepdims=True))
    excess = pooled(weight) - expected
    usual = pooled(classes.share * squares.sum(axis=1, keepdims=True))
    variance = np.maximum(in_wide_classes(usual), in_wide_classes(pooled(squares)))
    counted = in_wide_classes(expected) >= _CLASS_JETS
    chi2 = float((in_wide_classes(excess)[counted] ** 2 / variance[counted]).sum())
    ndf = max(float(counted.sum() - counted.any(axis=1).sum() - freedom), 0)

    # An excess δF below a cut means that the quantile is off by δF Q' / φ.
    jets = np.maximum(expected.sum(axis=1, keepdims=True), 1)
    below = np.clip(np.cumsum(expected, axis=1)[:, :-1] / jets, 0, 1)
    beyond_noise = (np.cumsum(excess, axis=1)[:, :-1] / jets) ** 2 - below * (1 - below) / jets
    misses = beyond_noise * classes.width_per_share[[sum(run) // 2 for run in runs]] ** 2
    mean_squares = np.average(misses, weights=jets[:, 0], axis=0)[np.abs(_CUTS) <= _JUDGED_SCORE]
    return Goodness(chi2=chi2, ndf=ndf, misfit=float(np.sqrt(max(mean_squares.max(), 0))))


def _errors(parameters: Floats, covariances: Floats, estimator: Estimator) -> tuple[Floats, Floats]:
    """The two tables of a `QuantileSurface`, by small steps along each parameter."""
    step = 1e-3
    varied = parameters[:, None] + step * np.eye(_ROWS + 1, _ROWS)
    varied[..., LOG_WIDTH] -= parameters[:, [LOG_WIDTH]]
    quantiles = quantiles_of(varied.reshape(-1, _ROWS), _GRID)[:, np.isin(_GRID, ERROR_SCORES)]
    widths = _centre_and_width(varied.reshape(-1, _ROWS), estimator)[1]
    values = np.column_stack([quantiles, np.log(widths)]).reshape(len(parameters), _ROWS + 1, -1)
    slopes = np.nan_to_num(values[:, :-1] - values[:, -1:]) / step
    variances = np.maximum((slopes * (covariances @ slopes)).sum(axis=1), 0)
    beyond_median = variances[:, :-1] - variances[:, [len(ERROR_SCORES) // 2]]
    return np.sqrt(np.maximum(beyond_median, 0)), np.sqrt(variances[:, -1])


def fit_surface(
    slices: Slices, start: QuantileSurface, estimator: Estimator | None
) -> QuantileSurface:
    """`start` is the Gaussian that the result stays near where there are few jets.

    The centre of an `estimator` is put at Q = 0, since the calibration has fitted that already.
    """
    slices = slices.in_effective_jets()
    fit = _Fit(slices, start)
    coefficients = _centred(fit.coefficients, estimator) if estimator else fit.coefficients
    goodness = _goodness(slices, fit.modes @ coefficients.T, fit.freedom.sum(), _RUN_JETS)
    # If the model fits badly, the errors are too small by as much.
    inflation = max(goodness.chi2 / goodness.ndf, 1) if goodness.ndf >= 1 else 1
    errors, width_errors = _errors(
        smooth_modes(ERROR_PLACES, _MODES) @ fit.coefficients.T,
        inflation * fit.local_covariances(ERROR_PLACES),
        estimator or Median(),
    )
    return QuantileSurface(
        ends=start.ends,
        coefficients=coefficients.round(5).tolist(),
        errors=errors.round(5).tolist(),
        width_errors=width_errors.round(6).tolist(),
        goodness=goodness,
    )


def is_unit_normal(slices: Slices) -> bool:
    """Whether the values are unit normal all along the variable, as far as they can tell."""
    run_jets = max(slices.rows.effective_jets.sum() / _RUNS_IN_TEST, _RUN_JETS)
    found = _goodness(slices.in_effective_jets(), np.zeros((len(slices.rows), _ROWS)), 0, run_jets)
    return bool(found.ndf < 1 or chdtrc(found.ndf, found.chi2) > _CHANCE)


def surface_through(place: Floats, quantiles: Floats) -> QuantileSurface:
    """For a known distribution, whose `quantiles` at `QUANTILE_SCORES` are given at each place."""
    ends = (place[0], place[-1])
    slopes = np.maximum(np.diff(quantiles) / np.diff(QUANTILE_SCORES), 1e-12)
    midway = (QUANTILE_SCORES[1:] + QUANTILE_SCORES[:-1]) / 2
    inside = np.abs(midway) < SCORE_REACH
    design = np.column_stack([np.ones(inside.sum()), shape_modes(midway[inside], _SHAPES)])
    parameters = np.zeros((len(place), _ROWS))
    parameters[:, LOG_WIDTH:] = np.linalg.lstsq(design, np.log(slopes[:, inside]).T)[0].T
    median = quantiles[:, len(QUANTILE_SCORES) // 2]
    parameters[:, MEDIAN] = median / np.exp(parameters[:, LOG_WIDTH])
    modes = smooth_modes(np.interp(place, ends, [0, 1]), min(_MODES, len(place) // 2))
    coefficients = np.linalg.lstsq(modes, parameters)[0].T
    return QuantileSurface(ends=ends, coefficients=coefficients.round(5).tolist())
