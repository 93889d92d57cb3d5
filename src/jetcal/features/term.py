"""One surface of the model during the fit: its coefficients, and how a pass changes them."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from jetcal.base.arrays import Floats
from jetcal.calibration.feature_axis import FeatureAxis
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.equations import EquationBuilder
from jetcal.features.influence import Influence
from jetcal.features.model import Link
from jetcal.features.smoother import Smoother, SurfaceSolution
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.distributions import ratio

# The sizes that f / x - 1 and the logarithm of the width are first expected to have.
_TYPICAL_EFFECT, TYPICAL_WIDTH_EFFECT = 0.05, 0.3
# A flatter surface would multiply the resolution by more than five. At the lowest x, f / x has to
# stay above this too if it is frozen there.
_LEAST_SLOPE = 0.2
# A width stays within this factor of the first fit's, whatever a few jets may ask for.
_WIDTH_FACTOR = 30
# The smoothness is adjusted this often in a surface's first pass, and in each later one.
_FIRST_UPDATES, _LATER_UPDATES = 12, 4
# The width only weights the jets, so it gets this many times fewer.
_WIDTH_THRIFT = 3


def make_invertible(
    coefficients: Floats, grid: SurfaceGrid, information: Floats, positive: bool
) -> Floats:
    """The nearest coefficients that rise with x, moving most where the jets say least."""
    least = _LEAST_SLOPE * grid.positions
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
        self.grid, self.with_width = grid, with_width
        self.effect, self.log_width = np.zeros((2, regions, *grid.shape))

    @property
    def coefficients(self) -> Floats:
        return self.grid.positions * (1 + self.effect)

    def link(self) -> Link:
        log_width = self.log_width if self.with_width else self.log_width[:0]
        return Link(self.grid, self.grid.unroll(self.coefficients), self.grid.unroll(log_width))


class Term(BaseTerm):
    """A surface in one or two features. `centred` and `offset` are as for `Smoother`.

    Attributes
    ----------
    solutions
        The latest, for each region that has jets.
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
        self.solutions: dict[int, SurfaceSolution] = {}
        self._builder = EquationBuilder(grid)
        self._steps = 0
        self._for_centre = [
            Smoother(grid, _TYPICAL_EFFECT, centred, offset) for _ in range(regions)
        ]
        self._for_width = [Smoother(grid, TYPICAL_WIDTH_EFFECT) for _ in range(regions)]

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
        return sum(found.freedom for found in self.solutions.values())

    @property
    def log_odds(self) -> float:
        return sum(found.log_odds for found in self.solutions.values())

    @property
    def flat_share(self) -> float:
        """The share of the jets' information that lies where the slope is at its limit."""
        is_flat = np.diff(self.coefficients) < 1.01 * _LEAST_SLOPE * np.diff(self.grid.positions)
        weights = np.minimum(self.information[..., 1:], self.information[..., :-1])
        return float((weights * is_flat).sum() / max(weights.sum(), 1e-300))

    def result(self) -> tuple[Floats, Floats]:
        """The coefficients of f, and the error on f / x at the place of each.

        If no jet had a feature missing, such jets are treated as average ones, and their error is
        the spread among the others. A region with no jets gets the error of the prior.
        """
        effect, errors = self.effect.copy(), np.full_like(self.effect, _TYPICAL_EFFECT)
        for region, found in self.solutions.items():
            errors[region], information = found.errors(self.grid), self.information[region]
            squares = (information * effect[region] ** 2).sum(axis=(0, 1))
            spread = np.nan_to_num(
                np.sqrt(ratio(squares, information.sum(axis=(0, 1)))), nan=_TYPICAL_EFFECT
            )
            for axis, missing in zip(self.grid.axes, (np.s_[-1], np.s_[:, -1]), strict=True):
                if axis.name and not information[missing].any():
                    effect[region][missing], errors[region][missing] = 0, spread
        return self._coefficients_with(effect), errors

    def improve(
        self,
        gathered: Mapping[str, Floats],
        influence: Influence,
        common: BaseTerm,
        positive: bool,
    ) -> float:
        """Take one step in every region. Returns its χ²: its size in units of the errors."""
        change, positions = 0.0, self.grid.positions
        updates = _LATER_UPDATES if self._steps else _FIRST_UPDATES
        width_updates = (_LATER_UPDATES if self._steps > 1 else _FIRST_UPDATES) // _WIDTH_THRIFT
        for region in np.flatnonzero(gathered["sums"].any(axis=(1, 2, 3, 4))).tolist():
            centre, width = self._builder.build(gathered, region, influence)
            found = self._for_centre[region].solve(centre, self.effect[region], updates)
            information = centre.information
            if self.shared is None:
                # The equations add the common change to the surface, but the model multiplies the
                # two. Far from the average response, that difference would make the fit swing.
                common_factor = np.maximum(1 + found.common, _LEAST_SLOPE)
                common.effect[region] = (1 + common.effect[region]) * common_factor - 1
                base, wanted = 1, found.coefficients / common_factor
            else:
                self.shared[region] += found.common
                base, wanted = 1 + self.shared[region], found.coefficients
            rising = make_invertible(positions * (base + wanted), self.grid, information, positive)
            effect = rising / positions - base
            step = effect - self.effect[region]
            change += float((step * centre.times(step)).sum())
            self.effect[region], self.information[region] = effect, information
            self.solutions[region] = found
            # At first the pulls still hold the very effect that this surface has just taken out.
            if self.with_width and self._steps > 0:
                found = self._for_width[region].solve(width, self.log_width[region], width_updates)
                self.log_width[region] = _limited(found.coefficients)
                common.log_width[region] = _limited(common.log_width[region] + found.common)
        self._steps += 1
        return change


def _limited(log_width: Floats) -> Floats:
    return np.asarray(np.clip(log_width, -np.log(_WIDTH_FACTOR), np.log(_WIDTH_FACTOR)))
