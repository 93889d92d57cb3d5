"""One surface of the model during the fit: its coefficients, and what is known about them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from jetcal.base.arrays import Floats
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import Surface, SurfaceGrid
from jetcal.features.equations import EquationBuilder
from jetcal.features.model import Link
from jetcal.features.smoother import Smoother, SurfaceSolver
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.distributions import ratio

# The sizes that f / x - 1 and the logarithm of the width are first expected to have.
_TYPICAL_EFFECT = 0.05
TYPICAL_WIDTH_EFFECT = 0.3
# A flatter surface would multiply the resolution by more than five. At the lowest x, f / x has to
# stay above this too if it is frozen there.
LEAST_SLOPE = 0.2


def make_invertible(
    coefficients: Floats, grid: SurfaceGrid, information: Floats, positive: bool
) -> Floats:
    """The nearest coefficients that rise with x, moving most where the jets say least."""
    least = LEAST_SLOPE * grid.positions
    excess = coefficients - least
    weights = information / grid.positions**2
    weights = weights + 1e-9 * weights.max() + 1e-300
    for column in map(tuple, np.argwhere((np.diff(excess) < 0).any(axis=-1))):
        excess[column] = isotonic_regression(excess[column], weights=weights[column]).x
    if positive:
        lift = np.maximum(-excess, 0)
        at_start, most = (values[..., :4] @ OCTAVE_PIECES[:, 0] for values in (excess, lift))
        excess += lift * np.nan_to_num(ratio(np.maximum(-at_start, 0), most))[..., None]
    return excess + least


class BaseTerm:
    """The coefficients of f / x - 1 in `effect`, and of the width's logarithm, for each region.

    By itself, on a grid with no feature, it holds what all jets of a region have in common.
    """

    def __init__(self, grid: SurfaceGrid, regions: int, with_width: bool = True) -> None:
        self.grid = grid
        self.with_width = with_width
        self.effect, self.log_width = np.zeros((2, regions, *grid.shape))

    @property
    def coefficients(self) -> Floats:
        return self.grid.positions * (1 + self.effect)

    def link(self) -> Link:
        log_width = Surface(self.grid, self.log_width) if self.with_width else None
        return Link(Surface(self.grid, self.coefficients), log_width)


class Term(BaseTerm):
    """A surface in one or two features. `centred` and `offset` are as for `Smoother`.

    Attributes
    ----------
    solvers
        Those of the latest step, for each region that has jets.
    steps
        How many it has taken.
    information
        The inverse variance that the jets alone would give each coefficient.
    shared
        The part of f / x - 1 that all jets of a region have, and that `effect` comes on top of. It
        is None if the innermost term holds that, as is usual.
    """

    def __init__(
        self,
        grid: SurfaceGrid,
        regions: int,
        centred: Sequence[int] = (),
        with_width: bool = True,
        offset: float | None = None,
    ) -> None:
        super().__init__(grid, regions, with_width)
        self._centred = centred
        self._offset = offset
        self.information = np.zeros_like(self.effect)
        self.shared: Floats | None = None
        self.solvers: dict[int, SurfaceSolver] = {}
        self.steps = 0
        self.builder = EquationBuilder(grid)
        self.centre_smoothers = [
            Smoother(grid, _TYPICAL_EFFECT, centred, offset) for _ in range(regions)
        ]
        self.width_smoothers = [Smoother(grid, TYPICAL_WIDTH_EFFECT) for _ in range(regions)]

    def on_axes(self, first: FeatureAxis, second: FeatureAxis) -> "Term":
        """The same surface on more knots. Its smoothness is learnt afresh."""
        grid = SurfaceGrid(self.grid.start, self.grid.octaves, first, second)
        finer = Term(grid, len(self.effect), self._centred, self.with_width, self._offset)
        along_first, along_second = (
            np.linalg.solve(new.basis(new.positions), old.basis(new.positions))
            for old, new in zip(self.grid.axes, grid.axes, strict=True)
        )
        finer.effect, finer.log_width = (
            np.einsum("ja,kb,rabx->rjkx", along_first, along_second, old, optimize=True).copy()
            for old in (self.effect, self.log_width)
        )
        finer.shared = self.shared
        return finer

    def _coefficients_with(self, effect: Floats) -> Floats:
        return self.grid.positions * (1 + effect + (0 if self.shared is None else self.shared))

    @property
    def coefficients(self) -> Floats:
        return self._coefficients_with(self.effect)

    @property
    def freedom(self) -> float:
        return sum(found.freedom for found in self.solvers.values())

    @property
    def log_odds(self) -> float:
        return sum(found.log_odds for found in self.solvers.values())

    @property
    def flat_share(self) -> float:
        """The share of the jets' information that lies where the slope is at its limit."""
        is_flat = np.diff(self.coefficients) < 1.01 * LEAST_SLOPE * np.diff(self.grid.positions)
        weights = np.minimum(self.information[..., 1:], self.information[..., :-1])
        return float((weights * is_flat).sum() / max(weights.sum(), 1e-300))

    def result(self) -> tuple[Floats, Floats]:
        """The coefficients of f, and the error on f / x at the place of each.

        If no jet had a feature missing, such jets are treated as average ones, and their error is
        the spread among the others. A region with no jets gets the error of the prior.
        """
        effect = self.effect.copy()
        errors = np.full_like(self.effect, _TYPICAL_EFFECT)
        for region, found in self.solvers.items():
            errors[region] = found.errors(self.grid)
            information = self.information[region]
            squares = (information * effect[region] ** 2).sum(axis=(0, 1))
            spread = np.nan_to_num(
                np.sqrt(ratio(squares, information.sum(axis=(0, 1)))), nan=_TYPICAL_EFFECT
            )
            for axis, missing in zip(self.grid.axes, (np.s_[-1], np.s_[:, -1]), strict=True):
                if axis.name and not information[missing].any():
                    effect[region][missing] = 0
                    errors[region][missing] = spread
        return self._coefficients_with(effect), errors
