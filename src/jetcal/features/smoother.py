"""Solves the equations of one surface, with as much smoothing as its jets call for.

The prior is the product of one `Roughness` for each axis. Its modes are then products of theirs,
and only the few hundred that the jets can tell anything about are kept.

Let H c = t be the `Equations` for the coefficients c, and M the matrix whose columns are the modes.
A priori their amplitudes a are independent unit normals, so the posterior has

    C = (Mᵀ H M + 1)⁻¹,   a = C Mᵀ t,   c = M a,

with tr(1 - C) effective parameters. The marginal likelihood over that of c = 0 is
exp(a · Mᵀ t / 2) √det C (Wood, Generalized Additive Models, 2nd ed., chapter 6). In the code C is
`covariance`, its inverse `precision`, a `amplitudes`, and Mᵀ t `scores`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpotrf, dpotri

from jetcal.base.arrays import Floats, Ints, along_axes
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.equations import Equations
from jetcal.features.roughness import Roughness

# A mode whose prior variance is below this share of its statistical one stays at zero anyway.
_LEAST_SIGNAL = 0.1
_MOST_MODES = 400
# The smoothing has settled once an update gains less than this in ln L. The next ones gain less and
# less, but add up to several times as much.
_SETTLED = 0.1
_TINY = 1e-30


@dataclass(frozen=True)
class _Modes:
    """Mode m is the product over the axes k of `shapes[k][:, chosen[k][m]]`.

    `shapes` and `on_rows` are from `Roughness.modes`.
    """

    shapes: list[Floats]
    on_rows: list[Floats]
    chosen: tuple[Ints, ...]

    def project(self, coefficients: Floats) -> Floats:
        """A further axis at the end of `coefficients` comes first in the result."""
        in_a, in_b, in_x = self.chosen
        return np.asarray(along_axes(coefficients, self.shapes)[..., in_a, in_b, in_x])

    def combine(self, amplitudes: Floats) -> Floats:
        of_all = np.zeros([len(shape) for shape in self.shapes])
        of_all[self.chosen] = amplitudes
        return along_axes(of_all, [shape.T for shape in self.shapes])


@dataclass(frozen=True)
class SurfaceSolver:
    """The equations of a surface in one region, with a fixed smoothness and ready to be solved.

    A function of x alone is fitted along with the modes, and taken out of each of them. It is the
    *common* change, which belongs to the centre of all jets together.

    Attributes
    ----------
    taken_off
        That function, for each mode.
    factor
        The lower Cholesky factor of the precision of the modes, with their prior.
    freedom
        The effective number of parameters.
    log_odds
        The logarithm of the marginal likelihood, over that of no dependence on the features.
    """

    modes: _Modes
    common_covariance: Floats
    taken_off: Floats
    factor: Floats
    freedom: float
    log_odds: float

    def solve(self, target: Floats) -> tuple[Floats, Floats]:
        """The coefficients and the common change. `target` is the scores at coefficients of 0."""
        in_x = target.sum(axis=(0, 1))
        scores = self.modes.project(target) - in_x @ self.taken_off
        amplitudes = cho_solve((self.factor, True), scores, check_finite=False)
        coefficients = self.modes.combine(amplitudes) - self.taken_off @ amplitudes
        return coefficients, self.common_covariance @ in_x

    def errors(self, grid: SurfaceGrid) -> Floats:
        """The errors on f / x, at the place that each coefficient stands for."""
        to_values = [*map(_values_at_places, grid.axes), _in_x_at_places(grid)]
        parts = zip(to_values, self.modes.shapes, self.modes.chosen, strict=True)
        a, b, x = (matrix @ shape[:, own] for matrix, shape, own in parts)
        modes = a[:, None, None] * b[:, None] * x - to_values[2] @ self.taken_off
        by_place = modes.reshape(-1, len(self.factor)).T
        whitened = solve_triangular(self.factor, by_place, lower=True, check_finite=False)
        return np.asarray(np.sqrt(np.einsum("mp,mp->p", whitened, whitened)).reshape(grid.shape))


def _values_at_places(axis: FeatureAxis) -> Floats:
    """The matrix that takes coefficients to the values at the places that they stand for."""
    return axis.basis(axis.positions)


def _in_x_at_places(grid: SurfaceGrid) -> Floats:
    places = np.clip(grid.positions, grid.start, grid.stop)
    knots = grid.start * 2.0 ** np.arange(-3, grid.octaves + 4)
    return np.asarray(BSpline(knots, np.diag(grid.positions), 3)(places) / places[:, None])


class Smoother:
    """Keeps what it has learnt about the smoothness from one solution to the next.

    `typical` is the size of the coefficients to start from. The solution averages to zero along
    each axis in `centred`, where another surface already has that part.

    With `offset`, the surface is expected to add about that much to x, whatever x is. The soft
    jets, which measure an offset well, then also tell about the hard ones, which hardly do.
    """

    def __init__(
        self,
        grid: SurfaceGrid,
        typical: float,
        centred: Sequence[int] = (),
        offset: float | None = None,
    ) -> None:
        self._shape = grid.shape
        self._centred = centred
        self._typical = typical if offset is None else offset / grid.positions[:, None]
        features = [Roughness.along_feature(axis) for axis in grid.axes]
        self._axes = [*features, Roughness.along_x(grid.shape[2], is_offset=offset is not None)]
        # Where no jet tells the common part, it is continued smoothly from where they do.
        in_x = Roughness.along_x(grid.shape[2]).rows / typical
        self._common_precision = in_x.T @ in_x

    def _modes(self, information: Floats) -> _Modes:
        shapes, on_rows = map(list, zip(*(axis.modes() for axis in self._axes), strict=True))
        shapes[2] = shapes[2] * self._typical
        for k in self._centred:
            weights = information.sum(axis=(1 - k, 2))
            shapes[k] = shapes[k] - weights @ shapes[k] / max(weights.sum(), _TINY)
        signal = along_axes(information, [shape**2 for shape in shapes])
        order = np.argsort(-signal, axis=None, kind="stable")[:_MOST_MODES]
        kept = max(np.count_nonzero(signal.ravel()[order] > _LEAST_SIGNAL), 1)
        chosen = np.unravel_index(order[:kept], signal.shape)
        by_x_and_b = np.lexsort(chosen)
        return _Modes(shapes, on_rows, tuple(own[by_x_and_b] for own in chosen))

    def learn(self, equations: Equations, target: Floats, rounds: int) -> SurfaceSolver:
        """Solve and adjust the smoothness in turn, up to `rounds` times; see `SurfaceSolver.solve`.

        The last adjustment is left for the next call.
        """
        with_common = equations.times_functions_of_x
        common_covariance = np.linalg.inv(with_common.sum(axis=(0, 1)) + self._common_precision)
        for _ in range(rounds):
            modes = self._modes(equations.information)
            overlap = modes.project(with_common)
            taken_off = common_covariance @ overlap
            precision = equations.between(modes.shapes, modes.chosen)
            precision -= overlap.T @ taken_off
            precision[np.diag_indices_from(precision)] += 1
            factor, failure = dpotrf(precision.T, lower=True, overwrite_a=True)
            if failure or not np.isfinite(np.diag(factor)).all():
                raise np.linalg.LinAlgError("the precision of the modes is not positive")
            scores = modes.project(target) - target.sum(axis=(0, 1)) @ taken_off
            amplitudes = cho_solve((factor, True), scores, check_finite=False)
            covariance = dpotri(factor, lower=True)[0]
            freedom = float(len(covariance) - np.trace(covariance))
            if self._adjust(modes, covariance, amplitudes, freedom) < _SETTLED:
                break
        log_odds = float(amplitudes @ scores / 2 - np.log(np.diag(factor)).sum())
        return SurfaceSolver(modes, common_covariance, taken_off, factor, freedom, log_odds)

    def _adjust(
        self, modes: _Modes, covariance: Floats, amplitudes: Floats, freedom: float
    ) -> float:
        """Update each axis as in `Roughness.adjust`, and return the sum of their gains.

        The update of Fellner and Schall multiplies the precision of a penalty S by

            expected / found = tr[(1 - C) S] / (aᵀ S a),

        with S written in the modes, where all penalties of one axis add up to 1. C is `covariance`,
        of which only the lower triangle is given, and a `amplitudes`. For a row r of an axis, S is
        r rᵀ between modes that are the same along the other two axes, and zero between all others.
        `learnt` is 1 - C, summed over such groups of modes.
        """
        adjustable = [k for k, size in enumerate(self._shape) if size > 1]
        # Any axis can change the overall size, so each is given only its share of that change.
        shortfall = max(freedom, _TINY) / max(float(amplitudes @ amplitudes), _TINY)
        rescale = shortfall ** (1 - 1 / len(adjustable))
        gain = 0.0
        for k in adjustable:
            own = modes.chosen[k]
            others = modes.chosen[:k] + modes.chosen[k + 1 :]
            group = np.unique(others[0] * max(self._shape) + others[1], return_inverse=True)[1]
            # A row for each group, with the numbers of its modes along this axis or else -1.
            table = np.full((group.max() + 1, own.max() + 1), -1)
            table[group, own] = np.arange(len(own))
            is_kept = table >= 0
            later = np.maximum(table[:, :, None], table[:, None])
            earlier = np.minimum(table[:, :, None], table[:, None])
            learnt = np.diag(is_kept.sum(axis=0))
            learnt = learnt - (covariance[later, earlier] * (earlier >= 0)).sum(axis=0)
            rows = modes.on_rows[k][:, : len(learnt)]
            expected = np.maximum(((rows @ learnt) * rows).sum(axis=1), 0)
            found = ((rows @ (amplitudes[table] * is_kept).T) ** 2).sum(axis=1)
            gain += self._axes[k].adjust(expected, found * rescale)
        return gain
