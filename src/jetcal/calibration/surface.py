"""A spline f(x, a, b) in a value x and up to two features, for each region."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jetcal.base.arrays import Floats, Variables, flat_floats
from jetcal.calibration.feature_axis import NO_FEATURE, FeatureAxis
from jetcal.kernels.locate import Indices
from jetcal.kernels.surfaces import (
    OCTAVE_PIECES,
    Places,
    Spline,
    evaluate_surface,
    invert_surface,
    room_for_a_block,
)


@dataclass(frozen=True, eq=False)
class SurfaceGrid:
    """The knots: `octaves` doublings of x from `start`, and an axis for each of two features."""

    start: float
    octaves: int
    first: FeatureAxis = NO_FEATURE
    second: FeatureAxis = NO_FEATURE

    @property
    def axes(self) -> tuple[FeatureAxis, FeatureAxis]:
        return self.first, self.second

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes if axis.name)

    @property
    def stop(self) -> float:
        return self.start * 2.0**self.octaves

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the coefficients of one region."""
        return self.first.size, self.second.size, self.octaves + 3

    @property
    def positions(self) -> Floats:
        """The x that each coefficient stands for: with these coefficients, f = x."""
        return np.asarray(self.start * 7 / 12 * 2.0 ** np.arange(self.octaves + 3))

    def unroll(self, coefficients: Floats) -> Floats:
        """Coefficients in the order that the kernels take; see `FeatureAxis.unrolled`."""
        second = self.second.unrolled[1] if self.second.intervals else [0]
        return np.ascontiguousarray(coefficients[:, self.first.unrolled[1]][:, :, second])

    def places(self, variables: Variables, region: Indices) -> Places:
        jets = len(region)
        a = self.first.places(variables, jets)
        # The kernels never read the places along no feature.
        b = self.second.places(variables, jets) if self.second.intervals else a
        return Places(a, b, region)


@dataclass(frozen=True, eq=False)
class Surface:
    """`coefficients` are indexed by region, by the two features and by x.

    Beyond the knots in x, ``linear`` extrapolation keeps the slope and ``constant`` keeps f / x.
    """

    grid: SurfaceGrid
    coefficients: Floats
    extrapolation: str = "linear"

    @cached_property
    def _spline(self) -> Spline:
        grid = self.grid
        return Spline(
            coefficients=grid.unroll(self.coefficients),
            terms_a=grid.first.unrolled[0],
            terms_b=grid.second.unrolled[0],
            start=float(grid.start),
            is_linear=self.extrapolation == "linear",
        )

    def __call__(self, x: Floats, variables: Variables, region: Indices) -> tuple[Floats, Floats]:
        """f and df/dx for each jet. `region` must name a row of the coefficients."""
        return self.at(x, self.grid.places(variables, region))

    def at(self, x: Floats, places: Places) -> tuple[Floats, Floats]:
        """The same, for jets whose places are known."""
        values = np.empty(len(x))
        slopes = np.empty(len(x))
        evaluate_surface(self._spline, flat_floats(x), places, room_for_a_block(), values, slopes)
        return values, slopes

    def inverse(self, y: Floats, variables: Variables, region: Indices, out: Floats) -> Floats:
        """Fill `out` with the x at which f is y, and return it."""
        return self.inverse_at(y, self.grid.places(variables, region), out)

    def inverse_at(self, y: Floats, places: Places, out: Floats) -> Floats:
        invert_surface(self._spline, flat_floats(y), places, room_for_a_block(), out)
        return out

    def at_first(self, value: float) -> "Surface":
        """With the first feature fixed at this value, which makes it four times as quick."""
        grid = self.grid
        held = np.clip([value], grid.first.breaks[0], grid.first.breaks[-1])
        coefficients = np.einsum("a,rabx->rbx", grid.first.basis(held)[0], self.coefficients)
        fixed = SurfaceGrid(grid.start, grid.octaves, grid.second)
        return Surface(fixed, coefficients[:, :, None], self.extrapolation)

    def inside(self, x: Floats, variables: Variables, region: Indices) -> Floats:
        """f with x held within the knots."""
        return self(np.clip(x, self.grid.start, self.grid.stop), variables, region)[0]

    @property
    def is_invertible(self) -> bool:
        """Whether f rises everywhere, which rising coefficients ensure."""
        at_start = self.coefficients[..., :4] @ OCTAVE_PIECES[:, 0]
        positive = self.extrapolation == "linear" or bool((at_start > 0).all())
        return positive and bool((np.diff(self.coefficients) > 0).all())
