"""Inverse curves tabulated for the kernels in `kernels.evaluate`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jetcal.base.arrays import Floats, Ints
from jetcal.base.errors import JetcalError
from jetcal.calibration.curve import Curve
from jetcal.kernels.bits import MANTISSA_BITS, geometric_grid

_NODES = np.array([0, 0.25, 0.75, 1])
_TO_CUBIC = np.linalg.inv(np.vander(_NODES, increasing=True)).T


@dataclass(frozen=True)
class InverseCubics:
    """Piece k covers the raw values from `starts[k]` over `widths[k]`, both as columns.

    `terms[k]` is the cubic in the share of that width, from 0 to 1, which meets the function
    `inverse` at four nodes.
    """

    inverse: Callable[[Floats], Floats]
    starts: Floats
    widths: Floats
    terms: Floats

    @classmethod
    def fitted(
        cls, inverse: Callable[[Floats], Floats], starts: Floats, widths: Floats
    ) -> "InverseCubics":
        starts = starts[:, None]
        widths = widths[:, None]
        return cls(inverse, starts, widths, inverse(starts + widths * _NODES) @ _TO_CUBIC)

    def check(self, shares: Floats) -> tuple[Floats, Floats, Floats]:
        """At these shares of each piece: the raw value, its exact inverse and the error."""
        reco = self.starts + self.widths * shares
        exact = self.inverse(reco)
        return reco, exact, np.abs(self.terms @ np.vander(shares, 4, increasing=True).T - exact)


TOLERANCE = 2e-8

_CHECKS = np.array([0.1, 0.5, 0.9])
# A straight piece would multiply an infinite y by its zero terms, which gives NaN.
_KEEP_INFINITY = (0.0, 1.0, 1.0, 1.0)
_MOST_PIECES = 2**18


@dataclass(frozen=True)
class InverseLookup:
    """A row of `limits` and of `layout` for each curve, and the cubic pieces of them all."""

    limits: Floats
    layout: Ints
    pieces: Floats

    @classmethod
    def joined(cls, tables: Sequence["InverseLookup"]) -> "InverseLookup":
        starts = np.cumsum([0, *(len(table.pieces) // 4 for table in tables)])[:-1]
        layouts = [t.layout + np.array([0, s, s]) for t, s in zip(tables, starts, strict=True)]
        return cls(
            np.concatenate([np.zeros((0, 3)), *(table.limits for table in tables)]),
            np.concatenate([np.zeros((0, 3), np.int64), *layouts]),
            np.concatenate([np.zeros(0), *(table.pieces for table in tables)]),
        )


def proportional_lookup(factor: float) -> InverseLookup:
    """z = factor × y everywhere."""
    pieces = factor * np.array([0, 1, 0, 0, 0, 1, 0, 0, *_KEEP_INFINITY])
    limits = np.array([[np.inf, -np.inf, 1.0]])
    return InverseLookup(limits, np.zeros((1, 3), np.int64), pieces)


def inverse_lookup(curve: Curve) -> InverseLookup:
    """Cubic pieces of the inverse, made finer until they hold `TOLERANCE` of x."""
    low, high = curve.y_range
    # The grid is geometric in y - low + pivot, so pieces are finest where x is smallest.
    natural = max(abs(curve.x_range[0]), 1e-4 * np.ptp(curve.x_range)) * curve(curve.x_range[0], 1)
    pivot = 2.0 ** math.floor(math.log2(np.clip(natural, 1e-9 * (high - low), high - low)))
    smallest = np.diff(curve.breaks).min()
    for shift in range(MANTISSA_BITS - 3, 0, -1):
        grid = geometric_grid(pivot, (high - low) + pivot, shift)
        if len(grid) > _MOST_PIECES:
            break
        starts = np.minimum(grid[:-1] - pivot + low, high)
        inverse = InverseCubics.fitted(
            curve.inverse, starts, np.minimum(np.diff(grid), high - starts)
        )
        cubics = inverse.terms
        widths = inverse.widths
        _, exact, error = inverse.check(_CHECKS)
        if (error <= TOLERANCE * np.maximum(np.abs(exact), smallest)).all():
            # The last piece may be a sliver, whose higher terms would be rounding noise.
            sliver = widths < 1e-9 * np.diff(grid)[:, None]
            scales = np.where(sliver, np.inf, widths) ** np.arange(4)
            outer = np.zeros((2, 4))
            outer[:, 0] = -curve.intercepts / curve.slopes
            outer[:, 1] = 1 / curve.slopes
            first_step = int(np.float64(pivot).view(np.int64)) >> shift
            layout = np.array([[shift, -first_step, len(cubics)]], dtype=np.int64)
            pieces = np.concatenate([cubics / scales, outer, [_KEEP_INFINITY]]).ravel()
            return InverseLookup(np.array([[low, high, pivot]]), layout, pieces)
    flattest = curve.breaks[np.argmin(curve(curve.breaks, 1))]
    raise JetcalError(f"the curve is too flat near x = {flattest:.4g} to be inverted accurately")
