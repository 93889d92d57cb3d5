"""Solves the equations of one surface, with as much smoothing as its jets call for.

The prior is the product of one `Roughness` for each axis. Its modes are then products of theirs,
and only the few hundred that the jets can tell anything about are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg.lapack import dtrtri

from jetcal.base.arrays import Floats, Ints, along_axes
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.equations import Equations
from jetcal.features.roughness import Roughness

# A mode whose prior variance is below this share of its statistical one stays at zero anyway.
_LEAST_SIGNAL = 0.1
_MOST_MODES = 400
# The smoothing has settled once ln L gains less than this in an update.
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
class SurfaceSolution:
    """The coefficients of a surface in one region.

    Attributes
    ----------
    common
        The change that the jets ask for in x alone. It belongs to the centre of all jets together,
        and is no part of `coefficients`.
    freedom
        The effective number of parameters.
    log_odds
        The logarithm of the marginal likelihood, over that of no dependence on the features.
    """

    coefficients: Floats
    common: Floats
    freedom: float
    log_odds: float
    _modes: _Modes
    _taken_off: Floats
    _covariance_root: Floats

    def errors(self, grid: SurfaceGrid) -> Floats:
        """The errors on f / x, at the place that each coefficient stands for."""
        to_values = [*map(_values_at_places, grid.axes), _in_x_at_places(grid)]
        parts = zip(to_values, self._modes.shapes, self._modes.chosen, strict=True)
        a, b, x = (matrix @ shape[:, own] for matrix, shape, own in parts)
        modes = a[:, None, None] * b[:, None] * x - to_values[2] @ self._taken_off
        return np.asarray(np.linalg.norm(modes @ self._covariance_root, axis=-1))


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
        return _Modes(shapes, on_rows, np.unravel_index(order[:kept], signal.shape))

    def solve(self, equations: Equations, current: Floats, updates: int) -> SurfaceSolution:
        """The coefficients after a step from `current`, and up to `updates` of the smoothness.

        A function of x alone is fitted along with the modes, and taken out of each of them.
        """
        target = equations.scores + equations.times(current)
        with_common = equations.times_functions_of_x()
        common_inverse = np.linalg.inv(with_common.sum(axis=(1, 2)) + self._common_precision)
        common = common_inverse @ target.sum(axis=(0, 1))
        common_last = np.ascontiguousarray(np.moveaxis(with_common, 0, -1))
        previous = -np.inf
        for update in range(updates + 1):
            modes = self._modes(equations.information)
            overlap = modes.project(common_last)
            taken_off, identity = common_inverse @ overlap, np.eye(overlap.shape[1])
            precision = equations.between(modes.shapes, modes.chosen) - overlap.T @ taken_off
            scores = modes.project(target) - overlap.T @ common
            factor = np.linalg.cholesky(precision + identity)
            root = dtrtri(factor, lower=True)[0].T
            covariance = root @ root.T
            amplitudes = covariance @ scores
            log_odds = float(amplitudes @ scores / 2 - np.log(np.diag(factor)).sum())
            if update == updates or abs(log_odds - previous) < _SETTLED:
                break
            previous = log_odds
            self._adjust(modes, identity - covariance, amplitudes)
        coefficients = modes.combine(amplitudes) - taken_off @ amplitudes
        freedom = float(np.trace(identity - covariance))
        return SurfaceSolution(coefficients, common, freedom, log_odds, modes, taken_off, root)

    def _adjust(self, modes: _Modes, learnt: Floats, amplitudes: Floats) -> None:
        """`learnt` is the prior covariance of the modes less the posterior one."""
        adjustable = [k for k, size in enumerate(self._shape) if size > 1]
        # Any axis can change the overall size, so each is given only its share of that change.
        shortfall = max(np.trace(learnt), _TINY) / max(float(amplitudes @ amplitudes), _TINY)
        rescale = shortfall ** (1 - 1 / len(adjustable))
        for k in adjustable:
            others = np.ravel_multi_index(
                modes.chosen[:k] + modes.chosen[k + 1 :], (max(self._shape),) * 2
            )
            left, right = np.nonzero(others[:, None] == others)
            rows, own = modes.on_rows[k], modes.chosen[k]
            shares = []
            for products in (learnt[left, right], amplitudes[left] * amplitudes[right]):
                of_axis = np.zeros((self._shape[k],) * 2)
                np.add.at(of_axis, (own[left], own[right]), products)
                shares.append(np.maximum(((rows @ of_axis) * rows).sum(axis=1), 0))
            self._axes[k].adjust(shares[0], shares[1] * rescale)
