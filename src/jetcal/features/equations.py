"""The normal equations of one surface, from the moments that a pass has gathered."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.influence import Influence
from jetcal.kernels import surface_moments as moments
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.distributions import ratio

# Quantities of a cell or an octave are drawn towards their usual value as if by this many jets,
# so that a few jets do not set their own weight.
_PRIOR_JETS_FOR_WEIGHTS, _PRIOR_JETS_FOR_SHAPE = 20, 200
# Far from the solution few jets lie where ψ has a slope, and a full Newton step would overshoot.
_LEAST_SLOPE_SHARE = 0.3


def empty_moments(grid: SurfaceGrid, regions: int) -> dict[str, Floats]:
    cells = (regions, grid.first.intervals + 1, grid.second.intervals + 1, grid.octaves)
    has_second = grid.second.intervals > 0
    return {
        "sums": np.zeros((*cells, moments.CELL_SUMS)),
        "geometry": np.zeros((*cells, 7 if has_second else 1, 7, moments.POWERS)),
        "scores": np.zeros((*cells, 4 if has_second else 1, 4, 8)),
    }


@dataclass(frozen=True)
class _AxisMaps:
    """Takes the moments of one axis, by interval and power, to its B-splines and their products.

    `products` has a row for each pair (`left`, `right`) of B-splines that overlap.
    """

    singles: Floats
    products: Floats
    left: Ints
    right: Ints

    @cached_property
    def first_pairs(self) -> Ints:
        """For each B-spline, the first pair in which it is the left one."""
        return np.flatnonzero(np.diff(self.left, prepend=-1))

    @classmethod
    def of(cls, terms: Floats, members: Ints) -> "_AxisMaps":
        intervals, size = np.arange(len(terms)), members.max() + 1
        keys = members[:, :, None] * size + members[:, None, :]
        pairs, pair_of = np.unique(keys, return_inverse=True)
        singles, products = np.zeros((size, len(terms), 4)), np.zeros((len(pairs), len(terms), 7))
        for m in range(4):
            singles[members[:, m], intervals] += terms[:, m]
            for n, power in itertools.product(range(4), repeat=2):
                rows = pair_of.reshape(keys.shape)[:, m, n]
                products[rows, intervals, power : power + 4] += terms[:, m] * terms[:, n, [power]]
        return cls(singles, products, pairs // size, pairs % size)


@dataclass(frozen=True)
class Equations:
    """A step δ in the coefficients should solve H δ = `scores`.

    H is the information: the covariance of the scores, and the inverse of that of δ. Its `entries`
    are indexed by one pair of overlapping B-splines for each axis, as listed in `maps`.
    """

    entries: Floats
    scores: Floats
    maps: Sequence[_AxisMaps]

    def times(self, coefficients: Floats) -> Floats:
        """H times an array of coefficients."""
        product = self.entries * coefficients[np.ix_(*(maps.right for maps in self.maps))]
        for axis, maps in enumerate(self.maps):
            product = np.add.reduceat(product, maps.first_pairs, axis=axis)
        return product

    def times_functions_of_x(self) -> Floats:
        """`times` for each B-spline in x, as a surface that is constant in the features."""
        in_a, in_b, in_x = self.maps
        summed = np.add.reduceat(
            np.add.reduceat(self.entries, in_a.first_pairs), in_b.first_pairs, 1
        )
        products = np.zeros((self.scores.shape[2], *self.scores.shape))
        products[in_x.right, :, :, in_x.left] = np.moveaxis(summed, 2, 0)
        return products

    @cached_property
    def information(self) -> Floats:
        """What the jets tell about each coefficient, if its neighbours move with it."""
        return np.asarray(self.times_functions_of_x().sum(axis=0))

    @cached_property
    def _entries_by_x(self) -> Floats:
        """Indexed by the pairs in x, in b and in a."""
        return np.ascontiguousarray(self.entries.T)

    def between(self, shapes: Sequence[Floats], chosen: Sequence[Ints]) -> Floats:
        """H between modes. Mode m is the product over the axes k of `shapes[k][:, chosen[k][m]]`.

        The two short axes are summed first, which is far quicker than forming the modes. For that
        the modes are sorted into groups with the same shapes in x and b. By symmetry, a group is
        needed only against itself and those after it.
        """
        in_a, in_b, in_x = self.maps
        order = np.lexsort((chosen[1], chosen[2]))
        of_a, of_b, of_x = (own[order] for own in chosen)
        shape_b = shapes[1][:, : of_b.max() + 1]
        shape_x = shapes[2][:, : of_x.max() + 1]
        modes_a = shapes[0].T[of_a]
        left_a = modes_a[:, in_a.left]
        right_a = modes_a[:, in_a.right]
        entries = self._entries_by_x
        starts = np.flatnonzero(np.diff(of_x * shape_b.shape[1] + of_b, prepend=-1)).tolist()
        matrix = np.empty((len(order), len(order)))
        for start, stop in itertools.pairwise([*starts, len(order)]):
            x = of_x[start]
            if start == 0 or x != of_x[start - 1]:
                both_x = shape_x[in_x.left, x] * shape_x[in_x.right, x:].T
                over_x = (both_x @ entries.reshape(len(entries), -1)).reshape(
                    -1, *entries.shape[1:]
                )
            both_b = shape_b[in_b.left, of_b[start]] * shape_b[in_b.right].T
            along_a = (both_b @ over_x)[of_x[start:] - x, of_b[start:]]
            along_a *= right_a[start:]
            block = left_a[start:stop] @ along_a.T
            matrix[start:stop, start:] = block
            matrix[start:, start:stop] = block.T
        as_given = np.argsort(order)
        return matrix[as_given][:, as_given]


class EquationBuilder:
    """Builds the equations for the regions of one grid."""

    def __init__(self, grid: SurfaceGrid) -> None:
        self._grid, octaves = grid, np.arange(grid.octaves)[:, None]
        in_x = np.tile(OCTAVE_PIECES, (grid.octaves, 1, 1)), octaves + np.arange(4)
        self._maps = [
            _AxisMaps.of(*pieces) for pieces in (grid.first.pieces, grid.second.pieces, in_x)
        ]

    def _contract(self, values: Floats, maps: Sequence[Floats]) -> Floats:
        """`values` are indexed by the intervals in a, b and x, and then by their powers."""
        values = values.transpose(0, 4, 1, 3, 2, 5)
        for matrix in maps:
            powers = min(values.shape[1], matrix.shape[2])
            values = np.tensordot(values[:, :powers], matrix[..., :powers], ([0, 1], [1, 2]))
        return values

    def _equations(self, geometry: Floats, scores: Floats, units: Floats) -> Equations:
        """`units` are those of the coefficients, along x."""
        entries = self._contract(geometry, [maps.products for maps in self._maps])
        entries *= units[self._maps[2].left] * units[self._maps[2].right]
        scores = self._contract(scores, [maps.singles for maps in self._maps]) * units
        return Equations(entries, scores, self._maps)

    def build(
        self, gathered: Mapping[str, Floats], region: int, influence: Influence
    ) -> tuple[Equations, Equations]:
        """The equations for f / x, and for the logarithm of the width.

        The scores of each cell are scaled so that their variance equals their derivative, whatever
        the weights and the shape of the response are. They can then be read as a likelihood.
        """
        sums = np.moveaxis(gathered["sums"][region], -1, 0)
        geometry, scores = gathered["geometry"][region], gathered["scores"][region]
        of_octave = sums.sum(axis=(1, 2), keepdims=True)
        per_jet = np.nan_to_num(ratio(of_octave, of_octave[moments.JETS]))
        steady = sums + _PRIOR_JETS_FOR_WEIGHTS * per_jet
        net_weight = np.maximum(steady[moments.W], 0)
        scale = np.nan_to_num(ratio(net_weight, steady[moments.W2]))
        net_share = np.nan_to_num(ratio(net_weight, steady[moments.ABS_W]))

        effective = np.nan_to_num(ratio(of_octave[moments.W] ** 2, of_octave[moments.W2]))
        trust = effective / (effective + _PRIOR_JETS_FOR_SHAPE)
        slope = np.nan_to_num(ratio(of_octave[moments.W_SLOPE], of_octave[moments.W]))
        slope = np.maximum(
            trust * slope + (1 - trust) * influence.slope, _LEAST_SLOPE_SHARE * influence.slope
        )
        variance = np.nan_to_num(ratio(of_octave[moments.W2_PSI2], of_octave[moments.W2]))
        variance = trust * variance + (1 - trust) * influence.variance

        def times(values: Floats, factors: Floats) -> Floats:
            return values * factors[..., None, None, None]

        positions = self._grid.positions
        centre = self._equations(
            times(geometry, scale * net_share * slope**2 / variance),
            times(scores[..., :4], scale * slope / variance),
            positions,
        )
        # Within a cell, the jets tell about the width at the places where they do about the centre.
        per_size = np.nan_to_num(ratio(sums[moments.ABS_W], geometry[..., 0, 0, 0]))
        width = self._equations(
            times(geometry, scale * net_share * per_size * influence.width_information),
            times(scores[..., 4:], scale),
            np.ones(len(positions)),
        )
        return centre, width
