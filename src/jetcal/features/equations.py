"""The normal equations of one surface, from the moments that a pass has gathered.

A jet has the pull t = (reco - centre) / width, and the estimator wants ψ(t) to average to zero.
Raising the surface's coefficients by δc lowers the pull by s b · δc, where b holds the B-splines at
the jet and s is its sensitivity. Newton's step for such an M-estimator (Huber, Robust Statistics,
chapter 7) solves H δc = g, with

    g = Σ w ψ(t) s b,   H = Σ w ψ'(t) s² b bᵀ.

Here ψ' is averaged over each doubling of x, and both sides are scaled so that H⁻¹ is the covariance
of δc.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jetcal.base.arrays import Floats, Ints, along_axes
from jetcal.calibration.surface import SurfaceGrid
from jetcal.features.influence import Influence
from jetcal.kernels import banded
from jetcal.kernels import surface_moments as kernels
from jetcal.kernels.surfaces import OCTAVE_PIECES
from jetcal.response.distributions import ratio

# Quantities of a cell or an octave are drawn towards their usual value as if by this many jets,
# so that a few jets do not set their own weight.
_PRIOR_JETS_FOR_WEIGHTS = 20
_PRIOR_JETS_FOR_SHAPE = 200
# Far from the solution few jets lie where ψ has a slope, and a full Newton step would overshoot.
_LEAST_SLOPE_SHARE = 0.3


class Moments(NamedTuple):
    """What `kernels.surface_moments` adds up for each cell of a surface."""

    sums: Floats
    geometry: Floats
    scores: Floats

    def with_geometry_of(self, sample: "Moments") -> "Moments":
        """How the jets lie within each cell, which takes long to sum, is taken from a sample.

        Where the sample has few of them, they are taken to lie more evenly.
        """
        in_sample = sample.sums[..., kernels.JETS]
        left_out = np.nan_to_num(1 - ratio(in_sample, self.sums[..., kernels.JETS]))
        evenly = _PRIOR_JETS_FOR_WEIGHTS * np.maximum(left_out, 0)
        per_jet = np.nan_to_num(ratio(self.sums[..., kernels.SIZE], in_sample + evenly))
        scale = np.nan_to_num(ratio(per_jet * in_sample, sample.sums[..., kernels.SIZE]))
        # The mean of t^n over an even spread is 1 / (n + 1).
        in_b, in_a, in_x = np.ix_(*(1 / np.arange(1, n + 1) for n in sample.geometry.shape[-3:]))
        geometry = sample.geometry * scale[..., None, None, None]
        geometry += np.multiply.outer(per_jet * evenly, in_b * in_a * in_x)
        return self._replace(geometry=geometry)


def _cells(grid: SurfaceGrid, regions: int) -> tuple[int, ...]:
    return regions, grid.first.intervals + 1, grid.second.intervals + 1, grid.octaves


def empty_scores(grid: SurfaceGrid, regions: int) -> Floats:
    return np.zeros((*_cells(grid, regions), 4 if grid.second.intervals else 1, 4, 8))


def empty_moments(grid: SurfaceGrid, regions: int, with_geometry: bool = True) -> Moments:
    cells = _cells(grid, regions)
    powers_in_b = 7 if grid.second.intervals else 1
    return Moments(
        sums=np.zeros((*cells, kernels.CELL_SUMS)),
        geometry=np.zeros((*cells, powers_in_b if with_geometry else 0, 7, kernels.POWERS)),
        scores=empty_scores(grid, regions),
    )


@dataclass(frozen=True)
class _AxisMaps:
    """Takes the moments of one axis, by interval and power, to its B-splines and their products.

    The products are those of a banded matrix, and are held as in `kernels.banded`.
    """

    singles: Floats
    products: Floats
    right: Ints

    @classmethod
    def of(cls, terms: Floats, members: Ints) -> "_AxisMaps":
        """B-spline `members[n, m]` is the cubic `terms[n, m]` in interval n."""
        size = members.max() + 1
        if size == 1:
            return cls(np.ones((1, 1, 1)), np.full((1, 1, 1), 0.5), np.zeros((1, 1), np.int64))
        interval = np.arange(len(terms))
        singles = np.zeros((len(terms), 4, size))
        products = np.zeros((len(terms), 7, 4, size))
        right = np.tile(np.arange(size), (4, 1))
        for m in range(4):
            singles[interval, :, members[:, m]] += terms[:, m]
        for m, n in itertools.combinations_with_replacement(range(4), 2):
            right[n - m, members[:, m]] = members[:, n]
            for power in range(4):
                product = terms[:, m] * terms[:, n, [power]] / (2 if m == n else 1)
                products[interval, power : power + 4, n - m, members[:, m]] += product
        return cls(singles, products.reshape(len(terms), 7, -1), right)

    def between(self, left: Floats, right: Floats) -> Floats:
        """Row n takes a matrix H, as it is held, to `left[n]` H `right[n]`."""
        both = left[:, None] * right[:, self.right] + right[:, None] * left[:, self.right]
        return np.asarray(both.reshape(len(left), -1))

    @cached_property
    def row_sums(self) -> Floats:
        """Takes a matrix, as it is held, to the sums of its rows."""
        identity = np.eye(self.right.shape[1])
        return self.between(identity, np.ones_like(identity)).T


def _unordered_pairs(shapes: Floats, maps: _AxisMaps) -> tuple[Floats, Ints]:
    """`maps.between` for any two of the `shapes`, and the table that says which row they have."""
    first, second = np.triu_indices(len(shapes))
    rows = np.empty((len(shapes),) * 2, np.int64)
    rows[first, second] = rows[second, first] = np.arange(len(first))
    return maps.between(shapes[first], shapes[second]), rows


@dataclass(frozen=True)
class Equations:
    """A step δ in the coefficients should solve H δ = `scores`.

    H is the information: the covariance of the scores, and the inverse of that of δ. Only B-splines
    that overlap have `entries`, so it is banded along each axis.

    `by_cell` is the factor on the sums of each cell in H, and `units` are those of the coefficients
    along x.
    """

    entries: Floats
    scores: Floats
    maps: Sequence[_AxisMaps]
    by_cell: Floats
    units: Floats

    def times(self, coefficients: Floats) -> Floats:
        """H times an array of coefficients."""
        in_a, in_b, in_x = self.maps
        entries = self.entries.reshape(*in_a.right.shape, *in_b.right.shape, *in_x.right.shape)
        product = np.zeros(coefficients.shape)
        banded.add_product(entries, in_a.right, in_b.right, coefficients, product)
        return product

    def scores_after(self, moved: Floats) -> Floats:
        """The scores once other surfaces have moved the jets; see `SampleResiduals.moved`."""
        singles = [maps.singles for maps in self.maps]
        return self.scores - _contract(moved, self.by_cell, singles) * self.units

    @cached_property
    def times_functions_of_x(self) -> Floats:
        """`times` of each B-spline in x, taken as flat in the features. Its number comes last."""
        in_a, in_b, in_x = self.maps
        size = len(self.units)
        identity = np.eye(size)
        to_matrix = in_x.between(np.repeat(identity, size, axis=0), np.tile(identity, (size, 1)))
        products = along_axes(self.entries, [in_a.row_sums, in_b.row_sums, to_matrix.T])
        return products.reshape(*self.scores.shape, size)

    @cached_property
    def information(self) -> Floats:
        """What the jets tell about each coefficient, if its neighbours move with it."""
        return np.asarray(self.times_functions_of_x.sum(axis=-1))

    @cached_property
    def _entries_by_x(self) -> Floats:
        """Indexed by the entries in x, in b and in a."""
        return np.ascontiguousarray(self.entries.T)

    def between(self, shapes: Sequence[Floats], chosen: Sequence[Ints]) -> Floats:
        """H between modes. Mode m is the product over the axes k of `shapes[k][:, chosen[k][m]]`.

        The two short axes are summed first, which is far quicker than forming the modes. That
        leaves a banded matrix along a for any two shapes in x and any two in b. Modes with the same
        shapes in those are taken together, so that is quickest if they follow one another.
        """
        in_a, in_b, in_x = self.maps
        of_a, of_b, of_x = chosen
        both_b, row_b = _unordered_pairs(shapes[1].T[: of_b.max() + 1], in_b)
        both_x, row_x = _unordered_pairs(shapes[2].T[: of_x.max() + 1], in_x)
        entries = self._entries_by_x
        over_x = (both_x @ entries.reshape(len(entries), -1)).reshape(-1, *entries.shape[1:])
        halves = (both_b @ over_x).reshape(-1, *in_a.right.shape)

        modes_a = shapes[0].T[of_a]
        shifted = modes_a.take(in_a.right, axis=1)
        products = np.empty_like(modes_a)
        half = np.empty((len(of_a), len(of_a)))
        starts = np.flatnonzero(np.diff(of_x * len(row_b) + of_b, prepend=-1)).tolist()
        for start, stop in itertools.pairwise([*starts, len(of_a)]):
            partners = row_x[of_x[start]][of_x] * len(both_b) + row_b[of_b[start]][of_b]
            banded.half_products(halves, partners, shifted, products)
            np.matmul(modes_a[start:stop], products.T, out=half[start:stop])
        return half + half.T


def _contract(moments: Floats, by_cell: Floats, maps: Sequence[Floats]) -> Floats:
    """`moments` are indexed by the intervals in a, b and x, then by the powers in b, a and x."""
    cells_a, cells_b, octaves = by_cell.shape
    scaled = np.empty([size for each in maps for size in each.shape[:2]])
    wanted = moments[..., : maps[2].shape[1]].transpose(0, 4, 1, 3, 2, 5)
    np.multiply(wanted, by_cell.reshape(cells_a, 1, cells_b, 1, octaves, 1), out=scaled)
    matrices = [each.reshape(-1, each.shape[2]) for each in maps]
    return along_axes(scaled.reshape([len(matrix) for matrix in matrices]), matrices)


class EquationBuilder:
    """Builds the equations for one region of a grid.

    The scores of each cell are scaled so that their variance equals their derivative, whatever the
    weights and the shape of the response are. They can then be read as a likelihood.
    """

    def __init__(self, grid: SurfaceGrid) -> None:
        self._grid = grid
        terms_x = np.tile(OCTAVE_PIECES, (grid.octaves, 1, 1))
        members_x = np.arange(grid.octaves)[:, None] + np.arange(4)
        pieces = (grid.first.pieces, grid.second.pieces, (terms_x, members_x))
        self._maps = [_AxisMaps.of(*each) for each in pieces]

    def _entries(self, geometry: Floats, by_cell: Floats, units: Floats) -> Floats:
        entries = _contract(geometry, by_cell, [maps.products for maps in self._maps])
        entries *= (units * units[self._maps[2].right]).ravel()
        return entries

    def _scores(self, scores: Floats, by_cell: Floats, units: Floats) -> Floats:
        return _contract(scores, by_cell, [maps.singles for maps in self._maps]) * units

    def for_centre(self, moments: Moments, influence: Influence) -> Equations:
        """Those of f / x. The `moments` are those of the region."""
        per_weight, per_size = _weight_scales(moments.sums)
        slope, variance = _slope_and_variance(moments.sums, influence)
        by_cell = per_size * slope**2 / variance
        units = self._grid.positions
        return Equations(
            entries=self._entries(moments.geometry, by_cell, units),
            scores=self._scores(moments.scores[..., :4], per_weight * slope / variance, units),
            maps=self._maps,
            by_cell=by_cell,
            units=units,
        )

    def for_width(self, moments: Moments, influence: Influence) -> Equations:
        """Those of the logarithm of the width."""
        per_weight, per_size = _weight_scales(moments.sums)
        by_cell = per_size * influence.width_information
        # Within a cell, the jets tell about the width at the places where they do about the centre.
        sizes = moments.sums[..., kernels.ABS_W]
        without_sensitivity = np.nan_to_num(ratio(sizes, moments.sums[..., kernels.SIZE]))
        units = np.ones(self._grid.shape[2])
        return Equations(
            entries=self._entries(moments.geometry, by_cell * without_sensitivity, units),
            scores=self._scores(moments.scores[..., 4:], per_weight, units),
            maps=self._maps,
            by_cell=by_cell,
            units=units,
        )


def _weight_scales(sums: Floats) -> tuple[Floats, Floats]:
    """For each cell, the factors that make Σw and Σ|w| its effective number of jets."""
    of_octave = sums.sum(axis=(0, 1))
    per_jet = np.nan_to_num(ratio(of_octave, of_octave[:, [kernels.JETS]]))
    steady = sums + _PRIOR_JETS_FOR_WEIGHTS * per_jet
    net_weight = np.maximum(steady[..., kernels.W], 0)
    per_weight = np.nan_to_num(ratio(net_weight, steady[..., kernels.W2]))
    return per_weight, per_weight * np.nan_to_num(ratio(net_weight, steady[..., kernels.ABS_W]))


def _slope_and_variance(sums: Floats, influence: Influence) -> tuple[Floats, Floats]:
    """The means of dψ/dt and of ψ² in each octave."""
    of_octave = sums.sum(axis=(0, 1)).T
    weights = of_octave[kernels.W]
    squares = of_octave[kernels.W2]
    effective = np.nan_to_num(ratio(weights**2, squares))
    trust = effective / (effective + _PRIOR_JETS_FOR_SHAPE)
    own_slope = np.nan_to_num(ratio(of_octave[kernels.W_SLOPE], weights))
    own_variance = np.nan_to_num(ratio(of_octave[kernels.W2_PSI2], squares))
    slope = trust * own_slope + (1 - trust) * influence.slope
    variance = trust * own_variance + (1 - trust) * influence.variance
    return np.maximum(slope, _LEAST_SLOPE_SHARE * influence.slope), variance
